"""The code as it is beside an earlier commit, and how well its good units recur."""

import io
import subprocess
import tarfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.comparison import compare_two_sorters
from spikeinterface.core import BaseSorting, NumpySorting, load
from spikeinterface.sorters import run_sorter

from benchmarks.cases import CROWDED, FAINT, FAINT_PROBE, TINY
from benchmarks.counting import timed_sort
from benchmarks.processes import in_process
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.sorter.traces.chunks import WORKING_RATE

ROOT = Path(__file__).parents[1]
_LATER = 1000  # samples
_AGREEMENT = 0.8


def unpacked(commit: str, cache: Path) -> Path:
    """A folder that holds the package as it was."""
    archive = subprocess.run(["git", "archive", commit, "si_mci4sc"], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        raise ValueError(f"This repository has no commit {commit}. Give --beside one that `git log` shows.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder := cache / "commits" / commit, filter="data")
    return folder


def release(lab: Lab, scope: Scope) -> list[Table]:
    """Each case is sorted by one and then by the other, so that both meet the same machine."""
    rows, seed = [], scope.seeds[0]
    packages = {scope.beside: unpacked(scope.beside, lab.cases.cache), "now": ROOT}

    def measure(case: str, package: Path) -> dict[str, Any]:
        recording, truth = lab.cases.load(case, seed)
        with scratch_folder(lab.folder.path) as scratch:
            arguments = package, Path(recording._kwargs["folder_path"]), scratch / "out", lab.jobs
            value, failure, heap = in_process(timed_sort, *arguments, limit=lab.limit)
            if failure:
                return {"failure": failure}
            accuracy = compare(truth, load(scratch / "out" / "sorter_output" / "sorting")).get_performance()["accuracy"]
        matchings = value[1] / (WORKING_RATE * recording.get_total_duration())
        return {"accuracy": float(accuracy.mean()), "seconds": value[0], "matchings": matchings, "heap, MB": heap}

    for case in [TINY] if scope.quick else [FAINT, FAINT_PROBE, CROWDED]:
        runs = {
            name: lab.folder.kept(f"release/{case}-{seed}-{name}", partial(measure, case, path))
            for name, path in packages.items()
        }
        then = runs[scope.beside].get("seconds", np.nan)
        rows += [
            {"case": case, "code": name, **run, "share of the time": run.get("seconds", np.nan) / then}
            for name, run in runs.items()
        ]
    method = f"mci4sc on {lab.jobs} threads. Matchings are how often a sample is matched, learning included."
    return [Table("release", "Beside an earlier commit", method, pd.DataFrame(rows))]


def recurring(first: BaseSorting, second: BaseSorting, later: int = 0) -> tuple[int, int]:
    """How many good units of a sorting are good in another too, which starts so many samples later; and of how many."""
    a, b = (
        NumpySorting.from_unit_dict(
            {
                unit: one.get_unit_spike_train(unit) + shift
                for unit in one.unit_ids[one.get_property("quality") == "good"]
            },
            one.sampling_frequency,
        )
        for one, shift in ((first, 0), (second, later))
    )
    if not (len(a.unit_ids) and len(b.unit_ids)):
        return 0, len(a.unit_ids)
    return int((compare_two_sorters(a, b).agreement_scores.max(axis=1) >= _AGREEMENT).sum()), len(a.unit_ids)


def stability(lab: Lab, scope: Scope) -> list[Table]:
    """Changes that should not matter, on a tetrode in tissue."""
    case = TINY if scope.quick else FAINT

    def measure(seed: int) -> list[dict[str, Any]]:
        recording = lab.cases.load(case, seed)[0]
        changes = {
            "another seed": (recording, 1, 0),
            "channels reordered": (recording.select_channels(recording.channel_ids[::-1]), 0, 0),
            "a later start": (recording.frame_slice(_LATER, None), 0, _LATER),
        }
        with scratch_folder(lab.folder.path) as scratch:
            sort = partial(run_sorter, "mci4sc", n_jobs=lab.jobs, progress_bar=False)
            first = sort(recording, scratch / "first")
            counts = {
                name: recurring(first, sort(one, scratch / name, seed=draw), later)
                for name, (one, draw, later) in changes.items()
            }
        return [{"change": name, "recur": again, "good units": good} for name, (again, good) in counts.items()]

    rows = [row for seed in scope.seeds for row in lab.folder.kept(f"stability/{case}-{seed}", partial(measure, seed))]
    table = pd.DataFrame(rows).groupby("change", sort=False, as_index=False).sum()
    method = f"Good units of {case} that are good again, with an agreement of {_AGREEMENT} or more."
    return [Table("stability", "Stability", method, table.assign(share=table["recur"] / table["good units"]))]
