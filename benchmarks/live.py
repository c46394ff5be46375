"""`LiveSorter` beside `model=` on the same samples, over an hour, and from an LSL source to an LSL reader."""

import subprocess
import sys
import threading
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from spikeinterface.core import BaseSorting, NumpySorting
from spikeinterface.sorters import run_sorter

from benchmarks.cases import CROWDED, FAINT, FAINT_PROBE, TINY
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc import LiveSorter
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.files.feeds.lsl_library import lsl

_LEARNED = 2 / 3
_BLOCKS = {FAINT: (1, 1), FAINT_PROBE: (1, 1), CROWDED: (5, 2)}  # their ms, and the threads
_HOUR_S, _PARTS, _STREAMED_S = 3600.0, 6, 20.0
_SOURCE, _SPIKES = "mci4sc-benchmark", "mci4sc-benchmark-spikes"


def _learned(lab: Lab, case: str, seed: int) -> tuple[Path, Any, BaseSorting]:
    """Return the folder of a sorting of a case's start, and the rest of its recording and of its truth."""
    (recording, truth), folder = lab.cases.load(case, seed), lab.folder.path / "live" / f"{case}-{seed}"
    cut, end = round(_LEARNED * recording.get_num_samples()), recording.get_num_samples()
    if not (folder / "sorter_output" / "results.json").exists():
        run_sorter("mci4sc", recording.frame_slice(0, cut), folder=folder, remove_existing_folder=True)
    return folder, recording.frame_slice(cut, end), truth.frame_slice(cut, end)


def _pushed(live: LiveSorter, traces: np.ndarray, size: int) -> tuple[np.ndarray, dict[str, float]]:
    """Push blocks of a size, and return their spikes and how long those and the calls took."""
    found, waits, seconds, per_ms = [], [], [], live.sampling_frequency / 1000
    with warnings.catch_warnings(action="ignore"):
        for first in range(0, len(traces), size):
            start, spikes = time.perf_counter(), live.push(traces[first : first + size])
            seconds.append(time.perf_counter() - start)
            if len(spikes):
                found.append(spikes)
                waits.append(live.num_samples - spikes["sample_index"])
    return np.concatenate(found), {
        "latency, ms, 99 %": float(np.quantile(np.concatenate(waits), 0.99)) / per_ms,
        "share of real time": 1000 * sum(seconds) * per_ms / len(traces),
        "a call, ms, 99 %": 1000 * float(np.quantile(seconds, 0.99)),
    }


def _beside_offline(lab: Lab, case: str, seed: int, ms: int, threads: int) -> dict[str, Any]:
    folder, rest, truth = _learned(lab, case, seed)
    live, rate = LiveSorter(folder, threads), rest.sampling_frequency
    spikes, times = _pushed(live, np.array(rest.get_traces()), ms * round(rate / 1000))
    with scratch_folder(lab.folder.path) as scratch:
        sortings = {
            "accuracy": NumpySorting.from_samples_and_labels(spikes["sample_index"], spikes["unit_index"], rate),
            "with model=": run_sorter("mci4sc", rest, folder=scratch / "out", model=folder).remove_empty_units(),
        }
        right = {name: float(compare(truth, one).get_performance().accuracy.mean()) for name, one in sortings.items()}
    return {"case": case, "block, ms": ms, "threads": threads} | right | times


def _for_long(lab: Lab, case: str, seed: int, seconds: float) -> list[dict[str, Any]]:
    """Push the rest of a case again and again."""
    folder, rest, _ = _learned(lab, case, seed)
    live, traces, rows = LiveSorter(folder), np.array(rest.get_traces()), []
    for part in range(1, _PARTS + 1):
        times = [_pushed(live, traces, round(rest.sampling_frequency / 1000))[1]]
        while live.num_samples < part * seconds / _PARTS * rest.sampling_frequency:
            times.append(_pushed(live, traces, round(rest.sampling_frequency / 1000))[1])
        row = {"minutes": live.num_samples / rest.sampling_frequency / 60} | dict(pd.DataFrame(times).mean())
        rows.append(row | {"resident, MB": psutil.Process().memory_info().rss >> 20})
    return rows


def _over_lsl(lab: Lab, case: str, seed: int) -> dict[str, Any]:
    """The command runs in a process of its own. This one sends each ms of samples once it has passed, and reads."""
    (folder, rest, _), pylsl = _learned(lab, case, seed), lsl()
    rate, delays, size = rest.sampling_frequency, list[float](), round(rest.sampling_frequency / 1000)
    traces = np.array(rest.get_traces()[: round(_STREAMED_S * rate)], np.float32)
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(_SOURCE, "EEG", traces.shape[1], rate, "float32", _SOURCE))
    with scratch_folder(lab.folder.path) as scratch:
        flags = "--model", folder, "--output", scratch / "out", "--outlet", _SPIKES, "--seconds", len(traces) / rate
        command = [sys.executable, "-c", "from si_mci4sc.cli import app; app()", "live", f"lsl:{_SOURCE}", *flags]
        command += ["--gain", rest.get_channel_gains()[0], "--max-latency", "inf"]  # so that the slowest count too
        with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as sorter:
            inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", _SPIKES, timeout=lab.limit)[0])
            inlet.open_stream(lab.limit)
            outlet.wait_for_consumers(lab.limit)
            began = pylsl.local_clock()

            def send() -> None:
                for first in range(0, len(traces), size):
                    time.sleep(max(began + (first + size - 1) / rate - pylsl.local_clock(), 0))
                    outlet.push_chunk(traces[first : first + size], began + (first + size - 1) / rate)

            threading.Thread(target=send, daemon=True).start()
            while sorter.poll() is None:
                if spike := inlet.pull_sample(0.1)[0]:
                    delays.append(1000 * (pylsl.local_clock() - began - spike[1] / rate))
    quantiles = dict(zip(("median, ms", "99 %, ms", "longest, ms"), np.quantile(delays, [0.5, 0.99, 1]), strict=True))
    return {"case": case, "spikes": len(delays)} | quantiles


def live(lab: Lab, scope: Scope) -> list[Table]:
    """`--seconds` shortens the hour."""
    cases, seed, kept = {TINY: (1, 1)} if scope.quick else _BLOCKS, scope.seeds[0], lab.folder.kept
    rows = [kept(f"live/{case}-{seed}", partial(_beside_offline, lab, case, seed, *own)) for case, own in cases.items()]
    first, seconds = next(iter(cases)), scope.seconds or (1 if scope.quick else _HOUR_S)
    long = kept(f"live/long-{first}-{seed}-{seconds:g}", partial(_for_long, lab, first, seed, seconds))
    wall = [kept(f"live/lsl-{case}-{seed}", partial(_over_lsl, lab, case, seed)) for case in list(cases)[:2]]
    method = "Learned on the first two thirds. Latency is from a trough to the end of the block that returns it."
    return [
        Table("live", "Live sorting", method, pd.DataFrame(rows)),
        Table("live-long", "Live, for long", f"The last third of {first}, again and again.", pd.DataFrame(long)),
        Table("live-lsl", "Live, over LSL", "From a trough to its reader, on the wall clock.", pd.DataFrame(wall)),
    ]
