"""Accuracy, time and memory of mci4sc on real cells: on part of a probe, on a whole one, and for an hour."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import load

from benchmarks.cases import write
from benchmarks.processes import in_process
from benchmarks.real_cells import VARIABLE, library_folder, replayed
from benchmarks.scaling import timed_sort
from benchmarks.speed import band_pass_seconds
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.base.storage import scratch_folder

_SIZES, _QUICK = ((64, 300), (384, 300), (32, 3600)), (16, 20)  # channels and seconds
_CLEAR_SNR, _SLOW_HZ = 9.0, (0.15, 0.5)
_METHOD = (
    "mci4sc on real Neuropixels waveforms and trains. Cells with an SNR of 4 and 20 spikes are scored. "
    "The slow ones have an SNR over 9, and fire at 0.15 to 0.5 Hz."
)


def _measure(lab: Lab, library: Path, channels: int, seconds: int, seed: int) -> dict[str, Any]:
    _, truth = case = replayed(library, channels, seconds, seed)
    lab.compile("mci4sc")
    print(f"Running mci4sc on {seconds} s of real cells on {channels} channels", flush=True)
    with scratch_folder(lab.folder.path) as scratch:
        value, failure, heap = in_process(timed_sort, write(case, scratch), lab.jobs, limit=lab.limit)
        floor = band_pass_seconds(load(scratch / "recording"), lab.jobs)
    row: dict[str, Any] = {"channels": channels, "duration, s": seconds}
    if failure:
        return row | {"failure": failure}
    found, spent = value
    comparison, is_scored = compare(truth, found), truth.get_property("scored")
    accuracies = comparison.get_performance().accuracy.to_numpy(float)
    rates = truth.count_num_spikes_per_unit(outputs="array") / seconds
    slow = accuracies[is_scored & (truth.get_property("snr") > _CLEAR_SNR) & (np.digitize(rates, _SLOW_HZ) == 1)]
    good = found.unit_ids[found.get_property("quality") == "good"]
    row |= {"true_units": int(is_scored.sum()), "accuracy": float(accuracies[is_scored].mean())}
    row["accuracy of slow cells"] = float(slow.mean()) if len(slow) else None
    row["false_units"] = len(set(good) - set(comparison.hungarian_match_12))
    return row | {"seconds": spent, "band_passes": spent / floor, "heap_mb": heap}


def replay(lab: Lab, scope: Scope) -> list[Table]:
    """Run the usual sizes, or the one that is asked for. The largest takes 7 GB of disk, and its sample 5 more."""
    usual, seed = _QUICK if scope.quick else _SIZES[0], scope.seeds[0]
    asked = scope.channels or usual[0], round(scope.seconds or usual[1])
    sizes = [asked] if scope.quick or scope.channels or scope.seconds else _SIZES
    rows = [{"failure": f"Set {VARIABLE} to a folder of real cells."}]
    if library := library_folder():
        rows = [
            lab.folder.kept(
                f"replay/{size[0]}-{size[1]}-{lab.jobs}-{seed}", partial(_measure, lab, library, *size, seed)
            )
            for size in sizes
        ]
    return [Table("replay", "Real cells, replayed", _METHOD, pd.DataFrame(rows))]
