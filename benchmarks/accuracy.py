"""Sorters against the truth. The tables and plots hold every run that the folder has."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from spikeinterface.comparison import compare_two_sorters

from benchmarks import scores, sorters
from benchmarks.cases import CASES, is_exhaustive
from benchmarks.study import DONE, Lab
from benchmarks.tables import Scope, Table
from si_mci4sc.analysis.hybrid.scores import WITHIN_MS, in_step
from si_mci4sc.base.arrays import Floats
from si_mci4sc.views.report.page import Section
from si_mci4sc.views.report.svg import Plot, colour

WELL_SORTED = 0.8
_RATIOS = ["accuracy", "precision", "recall"]
_COUNTS = ["true_units", "well_sorted", "false_units", "merged_units", "split_units"]
_SNR_BINS = 5


class _Curves(NamedTuple):
    """Of one sorter on one case, as rows of x and y."""

    sorter: str
    colour: str
    width: float
    by_snr: Floats
    by_lag: Floats


def scored(lab: Lab, sorter: str, case: str, seed: int) -> dict[str, Any]:
    """Run a sorter if it has not run, and compare it with the truth."""
    outcome, name = lab.run(sorter, case, seed), f"scores/{case}-{seed}/{sorter}"
    row: dict[str, Any] = {"case": case, "seed": seed, "sorter": sorter} | outcome._asdict()
    if (earlier := lab.folder.get(name)) and earlier["status"] == DONE:
        return dict(earlier)
    if outcome.status == DONE:
        recording, truth = lab.cases.load(case, seed)
        cells = lab.folder.kept(f"cells/{case}-{seed}", partial(scores.describe_cells, recording, truth))
        row |= scores.score(recording, truth, lab.sorting(sorter, case, seed), cells["channel"]) | {"snr": cells["snr"]}
        row |= {} if is_exhaustive(case) else {"false_units": None}
    lab.folder.put(name, row)
    return row


def measure(lab: Lab, scope: Scope, cases: Sequence[str], names: Sequence[str]) -> None:
    """Our three sorters get every seed, and the others the few."""
    for seed, case, sorter in itertools.product(scope.seeds, cases, names):
        if seed in lab.cases.seeds(case, scope.seeds if sorter in sorters.OURS else scope.few):
            scored(lab, sorter, case, seed)


def _rank(known: Sequence[str], name: str) -> tuple[int, str]:
    return known.index(name) if name in known else len(known), name


def every_run(lab: Lab) -> list[dict[str, Any]]:
    """By case, sorter and seed."""
    return sorted(
        lab.folder.under("scores"),
        key=lambda run: (_rank(list(CASES), run["case"]), _rank(sorters.DEFAULT, run["sorter"]), run["seed"]),
    )


def _summary(run: dict[str, Any]) -> dict[str, Any]:
    row = {name: run[name] for name in ("case", "sorter", "seed", "status")}
    if run["status"] == DONE:
        found, close = np.array(run["collisions"])[:, scores.LAG_EDGES_MS[1:] <= 1].sum(1)
        row |= {name: np.mean(run[name]) for name in _RATIOS} | {"collision_recall": found / close if close else None}
        row |= {"true_units": len(run["accuracy"]), "well_sorted": sum(a >= WELL_SORTED for a in run["accuracy"])}
        row |= {name: run[name] for name in (*_COUNTS[2:], "found_units", "seconds", "heap_mb")}
    return row | {"reason": run["reason"]}


def _agreement(lab: Lab, done: pd.DataFrame) -> pd.DataFrame:
    def share(case: str, seed: int, pair: tuple[str, str]) -> float | None:
        truth = lab.cases.load(case, seed)[1]
        a, b = (in_step(truth, lab.sorting(name, case, seed)) for name in pair)
        if not (len(a.unit_ids) and len(b.unit_ids)):
            return 0.0 if len(a.unit_ids) + len(b.unit_ids) else None
        matches = compare_two_sorters(a, b, delta_time=WITHIN_MS).hungarian_match_12
        return 2 * sum(unit in b.unit_ids.tolist() for unit in matches) / (len(a.unit_ids) + len(b.unit_ids))

    rows = []
    for (case, seed), part in done.groupby(["case", "seed"], sort=False):
        for pair in itertools.combinations([name for name in part.sorter if name == sorters.first_pass(name)], 2):
            value = lab.folder.kept(f"agreement/{case}-{seed}/{' '.join(pair)}", partial(share, case, seed, pair))
            rows += [(*pair, value), (*pair[::-1], value)]
    pairs = pd.DataFrame(rows, columns=["sorter", "other", "share"]).astype({"share": float})
    return _pivot(pairs, "share", "sorter", "other")


def _pivot(runs: pd.DataFrame, values: str, index: str = "case", columns: str = "sorter") -> pd.DataFrame:
    means = runs.groupby([index, columns])[values].mean().unstack()
    names = sorted(means.columns, key=partial(_rank, sorters.DEFAULT))
    return means.reindex(index=names if index == "sorter" else runs[index].unique(), columns=names).reset_index()


def tables(lab: Lab, runs: Sequence[dict[str, Any]]) -> list[Table]:
    """From the overview down to each run."""
    each = pd.DataFrame(map(_summary, runs))
    numbers = [*_RATIOS, "collision_recall", *_COUNTS, "seconds", "heap_mb"]
    done, missing = each[each.status == DONE].reindex(columns=["case", "sorter", "seed", *numbers]), each.status != DONE
    done, found = done.astype(dict.fromkeys(numbers, float)), []
    if len(done):
        groups = done.groupby(["case", "sorter"], sort=False)
        details = groups.size().to_frame("seeds")
        for name in numbers:
            details[name] = groups[name].mean()
            if name in _RATIOS:
                details[f"{name}_SD"] = groups[name].std()
        found = [
            Table(
                "accuracy",
                "Accuracy",
                f"Hits / (hits + misses + false spikes) within {WITHIN_MS} ms, once a unit's constant lag is "
                "removed. It is the mean over all true cells, and then over seeds; a cell that is not found counts 0. "
                "A dash was not measured.",
                _pivot(done, "accuracy"),
            ),
            Table(
                "seconds",
                "Time",
                "Seconds inside the sorter. Our kernels are compiled beforehand. Recovery includes its first pass.",
                _pivot(done, "seconds"),
            ),
            Table(
                "details",
                "Each sorter on each case",
                f"Means and SDs over seeds. A well sorted cell has an accuracy of {WELL_SORTED} or more. A false unit "
                "matches no cell and is not marked mua, a merged one resembles several, and a split one is a further "
                "part of a cell. Collision recall is of spikes within 1 ms of a neighbour's. The heap is the peak of "
                "resident memory that no file backs, summed over the sorter's processes.",
                details.reset_index(),
            ),
        ]
    if missing.any():
        causes = each[missing].groupby(["sorter", "status", "reason"], sort=False).case
        rows = causes.agg(lambda cases: ", ".join(dict.fromkeys(cases))).rename("cases").reset_index()
        found.append(Table("unfinished", "Failed or not run", "These have no figure anywhere in this report.", rows))
    if done.duplicated(["case", "seed"]).any() and len(agreement := _agreement(lab, done)):
        method = "The share of two sorters' units that match one of the other's, over the recordings that both sorted."
        found.append(Table("agreement", "Agreement between sorters", method, agreement))
    return [*found, Table("runs", "Every run", "One row for each sorter, case and seed.", each)]


def _curves(runs: Sequence[dict[str, Any]]) -> Iterator[tuple[str, list[_Curves]]]:
    """For each case, on the seeds that most sorters finished."""
    done = [run for run in runs if run["status"] == DONE and run["sorter"] == sorters.first_pass(run["sorter"])]
    names = sorted({run["sorter"] for run in done}, key=partial(_rank, sorters.DEFAULT))
    middles = (scores.LAG_EDGES_MS[1:] + scores.LAG_EDGES_MS[:-1]) / 2
    for case, of_case in itertools.groupby(done, lambda run: run["case"]):
        group, curves = list(of_case), []
        seeds = pd.Series([run["seed"] for run in group]).mode().tolist()
        for index, name in enumerate(names):
            if not (own := [run for run in group if run["sorter"] == name and run["seed"] in seeds]):
                continue
            cells = np.concatenate([np.column_stack([run["snr"], run["accuracy"]]) for run in own])
            bins = np.array_split(cells[cells[:, 0].argsort()], min(_SNR_BINS, len(cells)))
            hits, spikes = np.sum([run["collisions"] for run in own], axis=0)
            by_lag = np.array([middles[spikes > 0], hits[spikes > 0] / spikes[spikes > 0]])
            by_snr = np.array([part.mean(0) for part in bins]).T
            curves.append(_Curves(name, colour(index), 3 if name == "mci4sc" else 1.3, by_snr, by_lag))
        yield case, curves


def plots(runs: Sequence[dict[str, Any]]) -> list[Section]:
    """Two for each case."""
    by_snr, by_lag = [], []
    for case, curves in _curves(runs):
        by_snr.append(Plot(case, "SNR", "accuracy", 360, 220, y_range=(-0.03, 1.03)))
        by_lag.append(Plot(case, "lag, ms", "recall", 360, 220, (0, scores.LAG_EDGES_MS[-1]), (-0.03, 1.03)))
        for one in curves:
            for plot, (x, y) in ((by_snr[-1], one.by_snr), (by_lag[-1], one.by_lag)):
                plot.lines(x, y, one.colour, one.width, one.sorter)
    return [
        Section(
            "Accuracy against SNR",
            f"True cells in up to {_SNR_BINS} equal groups, by their band-passed peak over the noise.",
            plots=by_snr,
        ),
        Section(
            "Collision recall against lag",
            "The share of true spikes found, by their distance in time from the nearest spike of a cell within 60 µm.",
            plots=by_lag,
        ),
    ] * bool(by_snr)


def draw_collisions(runs: Sequence[dict[str, Any]], path: Path) -> None:
    """Collision recall on the first three cases that several sorters finished, as a picture."""
    if not (cases := [(case, curves) for case, curves in _curves(runs) if len(curves) > 1][:3]):
        return
    figure, lines = Figure((2 + 3 * len(cases), 2.8), layout="constrained"), {}
    for axes, (case, curves) in zip(figure.subplots(1, len(cases), sharey=True, squeeze=False)[0], cases, strict=True):
        for one in curves:
            (lines[one.sorter],) = axes.plot(*one.by_lag, color=one.colour, linewidth=one.width, label=one.sorter)
        axes.set(title=case, xlabel="lag from a neighbour's spike, ms", ylim=(0, 1.03))
    figure.axes[0].set_ylabel("recall")
    figure.legend(handles=lines.values(), loc="outside right upper")
    figure.savefig(path, dpi=100)
