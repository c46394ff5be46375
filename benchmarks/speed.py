"""Time against the peers and against a plain band-pass, and what the command adds to a sorting."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing import bandpass_filter

from benchmarks import accuracy
from benchmarks.cases import CROWDED, FAINT, FAINT_PROBE, TINY
from benchmarks.processes import in_process
from benchmarks.sorters import SPIKESIFT
from benchmarks.study import DONE, Lab
from benchmarks.tables import Scope, Table
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.cli import app

BAND_PASS = "band-pass"
_TIMED = {  # MountainSort5 would take most of an hour on the largest
    FAINT: ["mci4sc", "mountainsort5", SPIKESIFT],
    FAINT_PROBE: ["mci4sc", "mountainsort5", SPIKESIFT],
    CROWDED: ["mci4sc", SPIKESIFT],
}


def band_pass_seconds(recording: BaseRecording, jobs: int) -> float:
    """That SpikeInterface's filter takes to give a whole recording, a second at a time."""
    filtered, step = bandpass_filter(recording, dtype="float32"), round(recording.sampling_frequency)
    samples, start = recording.get_num_samples(), time.perf_counter()
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(lambda at: filtered.get_traces(0, at, min(at + step, samples)).size, range(0, samples, step)))
    return time.perf_counter() - start


def speed(lab: Lab, scope: Scope) -> list[Table]:
    """Also draws `speed.png`."""
    rows: list[dict[str, Any]] = []
    for case, names in ({TINY: ["mci4sc", SPIKESIFT]} if scope.quick else _TIMED).items():
        recording = lab.cases.load(case, seed := scope.seeds[0])[0]
        floor = lab.folder.kept(f"{BAND_PASS}/{case}-{seed}", partial(band_pass_seconds, recording, lab.jobs))
        runs = [accuracy.scored(lab, name, case, seed) for name in names]
        points = [(run["sorter"], pd.Series(run["accuracy"]).mean(), run["seconds"]) for run in runs if _is_done(run)]
        rows += [
            {"case": case, "sorter": name, "accuracy": right, "seconds": seconds, "band_passes": seconds / floor}
            for name, right, seconds in [*points, (BAND_PASS, 0.0, floor)]
        ]
    table = pd.DataFrame(rows)
    _draw(table, lab.folder.path / "speed.png")
    method = f"Seconds on {lab.jobs} threads, and as a multiple of those of SpikeInterface's band-pass alone."
    return [Table("speed", "Accuracy against time", method, table)]


def _is_done(run: dict[str, Any]) -> bool:
    return bool(run["status"] == DONE and run["seconds"] is not None)


def _draw(table: pd.DataFrame, path: Path) -> None:
    cases, names = table.groupby("case", sort=False), list(table.sorter.unique())
    figure = Figure((3.4 * len(cases), 3), layout="constrained")
    for axes, (case, runs) in zip(figure.subplots(1, len(cases), sharey=True, squeeze=False)[0], cases, strict=True):
        for run in runs.itertuples():
            axes.plot(run.seconds, run.accuracy, "o", color=f"C{names.index(run.sorter)}")
            offset = 0, -13 if run.sorter == BAND_PASS else 6
            axes.annotate(run.sorter, (run.seconds, run.accuracy), offset, textcoords="offset points", ha="center")
        limits = table.seconds.min() / 3, table.seconds.max() * 3
        axes.set(title=case, xlabel="seconds", xscale="log", xlim=limits, ylim=(-0.13, 1.12))
    figure.axes[0].set_ylabel("accuracy")
    figure.savefig(path, dpi=100)


def _run_command(recording: Path, output: Path, jobs: int) -> tuple[float, float]:
    from si_mci4sc.commands import sort

    run_sorter, sorting = sort.run_sorter, []  # type: ignore[attr-defined]

    def timed(*arguments: Any, **keywords: Any) -> Any:
        start, result = time.perf_counter(), run_sorter(*arguments, **keywords)
        sorting.append(time.perf_counter() - start)
        return result

    sort.run_sorter, start = timed, time.perf_counter()  # type: ignore[attr-defined]
    app(["sort", str(recording), "--output", str(output), "--jobs", str(jobs)], standalone_mode=False)
    return sorting[0], time.perf_counter() - start


def command(lab: Lab, scope: Scope) -> list[Table]:
    """`si-mci4sc sort`, against the sorting within it."""
    case, seed = TINY if scope.quick else FAINT_PROBE, scope.seeds[0]

    def measure() -> dict[str, Any]:
        lab.compile("mci4sc")
        recording = Path(lab.cases.load(case, seed)[0]._kwargs["folder_path"])
        with scratch_folder(lab.folder.path) as scratch:
            value, failure, _ = in_process(_run_command, recording, scratch / "out", lab.jobs, limit=lab.limit)
        if failure:
            return {"case": case, "failure": failure}
        return {"case": case, "sorting, s": value[0], "command, s": value[1], "ratio": value[1] / value[0]}

    rows = pd.DataFrame([lab.folder.kept(f"command/{case}-{seed}", measure)])
    return [Table("command", "The command", "With its tests, analyzer and report, against the sorting alone.", rows)]
