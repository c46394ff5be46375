"""How the time and the memory of mci4sc grow, on SpikeInterface's simulator."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting, NumpySorting, generate_ground_truth_recording, load
from spikeinterface.sorters import run_sorter

from benchmarks import tissue
from benchmarks.cases import Pair, write
from benchmarks.processes import in_process
from benchmarks.serial import find_spy, serial_shares
from benchmarks.speed import band_pass_seconds
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.base.storage import scratch_folder

_METHOD = "mci4sc on two columns of contacts 20 µm apart, at 30 kHz. A few cells lie below the noise, and count 0."


def linear_probe(channels: int, seconds: float, seed: int) -> Pair:
    """With 200 cells for 384 channels."""
    units = max(round(channels * 200 / 384), 1)
    rates = np.random.default_rng(seed).uniform(2, 12, units)
    recording, truth = generate_ground_truth_recording(
        durations=[seconds],
        sampling_frequency=30_000.0,
        num_channels=channels,
        num_units=units,
        generate_sorting_kwargs={"firing_rates": rates, "refractory_period_ms": 4.0},
        seed=seed,
    )
    return recording.astype("int16"), truth


def timed_sort(folder: Path, jobs: int) -> tuple[BaseSorting, float]:
    """Sort the recording of a folder, and return the sorting and the seconds that it took."""
    recording, start = load(folder / "recording"), time.perf_counter()
    sorting = run_sorter("mci4sc", recording, folder=folder / "sorted", n_jobs=jobs, progress_bar=False)
    return NumpySorting.from_sorting(sorting, with_metadata=True), time.perf_counter() - start


def _measure(lab: Lab, case: Pair, jobs: int) -> dict[str, Any]:
    channels, seconds = case[0].get_num_channels(), case[0].get_total_duration()
    lab.compile("mci4sc")
    print(f"Running mci4sc on {seconds:g} s of {channels} channels, with {jobs} threads", flush=True)
    with scratch_folder(lab.folder.path) as scratch:  # on disk, so that simulating is not timed
        value, failure, heap = in_process(timed_sort, write(case, scratch), jobs, limit=lab.limit)
        floor = band_pass_seconds(load(scratch / "recording"), jobs)
    row: dict[str, Any] = {"channels": channels, "duration, s": round(seconds), "threads": jobs}
    if failure:
        return row | {"failure": failure}
    accuracies = compare(case[1], value[0]).get_performance().accuracy
    row |= {"accuracy": float(accuracies.mean()), "true_units": len(accuracies)}
    row["false_units"] = len(value[0].unit_ids) - int((accuracies > 0).sum())
    return row | {"seconds": value[1], "band_passes": value[1] / floor, "heap_mb": heap}


def _table(lab: Lab, scope: Scope, name: str, sizes: list[tuple[int, float, int]]) -> list[Table]:
    def row(channels: int, seconds: float, jobs: int) -> Any:
        kept = f"scaling/{channels}-{seconds:g}-{jobs}-{scope.seeds[0]}"
        return lab.folder.kept(kept, lambda: _measure(lab, linear_probe(channels, seconds, scope.seeds[0]), jobs))

    return [Table(name, f"Scaling with {name}", _METHOD, pd.DataFrame([row(*size) for size in sizes]))]


def channels(lab: Lab, scope: Scope) -> list[Table]:
    """From 32 to 384."""
    seconds = scope.seconds or (10 if scope.quick else 120)
    return _table(
        lab, scope, "channels", [(n, seconds, lab.jobs) for n in ((16, 32) if scope.quick else (32, 128, 384))]
    )


def duration(lab: Lab, scope: Scope) -> list[Table]:
    """A recording, and one ten times as long."""
    seconds = scope.seconds or (10 if scope.quick else 60)
    return _table(lab, scope, "duration", [(scope.channels or 32, times * seconds, lab.jobs) for times in (1, 10)])


def threads(lab: Lab, scope: Scope) -> list[Table]:
    """One and two, and the share of the work that more would not shorten."""
    count, seconds = scope.channels or (32 if scope.quick else 128), scope.seconds or (10 if scope.quick else 60)
    tables = _table(lab, scope, "threads", [(count, seconds, jobs) for jobs in (1, 2)])

    def shares() -> dict[str, Any]:
        if not (spy := find_spy()):
            return {"failure": "py-spy is not installed. pip install py-spy."}
        with scratch_folder(lab.folder.path) as scratch:
            recording = write(linear_probe(count, seconds, scope.seeds[0]), scratch) / "recording"
            value, failure, _ = in_process(serial_shares, spy, recording, limit=lab.limit)
        return {"failure": failure} if failure else {"outside_tasks": value[0], "in_tasks_with_the_lock": value[1]}

    row = lab.folder.kept(f"serial/{count}-{seconds:g}-{scope.seeds[0]}", shares)
    method = "Shares of the run on one thread that no other thread could take over, as py-spy samples them."
    return [*tables, Table("serial", "Serial work", method, pd.DataFrame([row]))]


def neuropixels(lab: Lab, scope: Scope) -> list[Table]:
    """Ten minutes of a whole probe, with 500 cells that drift. The recording takes 14 GB of disk meanwhile."""
    count, seconds = scope.channels or (32 if scope.quick else 384), scope.seconds or (10 if scope.quick else 600)

    def measure() -> dict[str, Any]:
        recording, truth = tissue.crowded(scope.seeds[0], count, round(count * 500 / 384), seconds)
        return _measure(lab, (recording.astype("int16"), truth), lab.jobs)

    row = lab.folder.kept(f"neuropixels/{count}-{seconds:g}-{lab.jobs}-{scope.seeds[0]}", measure)
    method = "mci4sc on SpikeInterface's drifting cells of all sizes. Those below the noise count 0."
    return [Table("neuropixels", "A whole probe", method, pd.DataFrame([row]))]
