"""Following cells over days, against SpikeInterface's comparison of templates and against UnitMatch."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.comparison import compare_templates
from spikeinterface.core import BaseSorting, SortingAnalyzer, create_sorting_analyzer
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sorters import run_sorter

from benchmarks import unitmatch
from benchmarks.cases import Pair
from benchmarks.scores import compare
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc import track_units
from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.simulation import TETRODE, Cell, poisson_train, simulate

Unit = tuple[int, Any]  # its day and its id
PROBE = np.array([[25.0 * (site % 2), 20.0 * (site // 2)] for site in range(32)])
_CASES = {"tetrode": (TETRODE, 14, 4.0), "probe32": (PROBE, 45, 15.0)}  # contacts, cells, and µm moved in a day
_DAYS, _PRESENT = 4, 0.75
_OWN_MOVE_UM, _SIZE_SD, _SHAPE_SD, _RATE_SD = 2.0, 0.2, 0.04, 0.3  # by which a cell changes between days
_WELL_SORTED = 0.8


def days_of(positions: Floats, count: int, moves: Sequence[float], seconds: float, seed: int) -> list[Pair]:
    """A recording for each move of the tissue along y. A cell has one id on all days, and is silent on some."""
    rng, low, high = np.random.default_rng(seed), positions.min(0), positions.max(0)
    cells = [
        Cell(
            tuple(rng.uniform([*low - 10, 15], [*high + 10, 35])),
            -rng.uniform(70, 250),
            rng.uniform(0.09, 0.2),
            rng.uniform(0.15, 0.5),
            min(rng.lognormal(1.7, 0.7), 30),
        )
        for _ in range(count)
    ]

    def changed(cell: Cell, move: float) -> Cell:
        x, y, z = np.add(cell.position, (0, move, 0)) + rng.normal(0, _OWN_MOVE_UM, 3)
        size, width, rate = rng.lognormal(0, [_SIZE_SD, _SHAPE_SD, _RATE_SD])
        return replace(
            cell, position=(x, y, z), peak=cell.peak * size, width_ms=cell.width_ms * width, rate=cell.rate * rate
        )

    days = []
    for day, move in enumerate(moves):
        today = [changed(cell, move) for cell in cells]
        trains = [poisson_train(cell.rate, seconds, rng)[: None if rng.random() < _PRESENT else 0] for cell in today]
        recording, truth = simulate(today, positions, seconds=seconds, trains=trains, seed=100 * seed + day)
        days.append((recording, truth.remove_empty_units()))
    return days


def precision_and_recall(cells: dict[Unit, Any], is_same: Callable[[Unit, Unit], bool]) -> dict[str, float]:
    """Over the pairs of units of different days, given each one's true cell."""
    pairs = [(cells[a] == cells[b], is_same(a, b)) for a, b in itertools.combinations(cells, 2) if a[0] != b[0]]
    true, said = np.array(pairs).T
    return {"precision": (true & said).sum() / max(said.sum(), 1), "recall": (true & said).sum() / true.sum()}


def _with_templates(day: Pair, sorting: BaseSorting) -> SortingAnalyzer:
    analyzer = create_sorting_analyzer(sorting, bandpass_filter(day[0]), sparse=False)
    analyzer.compute({"random_spikes": {"seed": 0}, "templates": {}})
    return analyzer


def _measure(lab: Lab, case: str, seconds: float, seed: int) -> list[dict[str, Any]]:
    positions, count, step = _CASES[case]
    days = days_of(
        positions, count, np.cumsum(np.random.default_rng(seed).normal(0, step, _DAYS)).tolist(), seconds, seed
    )
    with scratch_folder(lab.folder.path) as scratch:
        folders = [scratch / str(day) for day in range(_DAYS)]
        sortings = [run_sorter("mci4sc", day[0], folder=folder) for day, folder in zip(days, folders, strict=True)]
        ours = track_units(folders).table.set_index(["recording", "unit_id"]).cell_id
        analyzers, cells = list(map(_with_templates, days, sortings)), dict[Unit, Any]()
    for index, (day, analyzer) in enumerate(zip(days, analyzers, strict=True)):
        scores = compare(day[1], analyzer.sorting).agreement_scores
        cells |= {(index, unit): scores[unit].idxmax() for unit in scores if scores[unit].max() >= _WELL_SORTED}
    theirs = {
        (a, b): compare_templates(analyzers[a], analyzers[b]).hungarian_match_12
        for a, b in itertools.combinations(range(_DAYS), 2)
    }
    methods: dict[str, Callable[[Unit, Unit], bool]] = {
        "track_units": lambda a, b: bool(ours[a] == ours[b]),
        "compare_templates": lambda a, b: bool(theirs[a[0], b[0]][a[1]] == b[1]),
    }
    if os.environ.get(unitmatch.PYTHON):
        ids = unitmatch.cell_ids(analyzers)
        methods["UnitMatchPy"] = lambda a, b: ids[a] == ids[b]
    return [{"case": case, "method": name} | precision_and_recall(cells, method) for name, method in methods.items()]


def tracking(lab: Lab, scope: Scope) -> list[Table]:
    """Each day is sorted alone by mci4sc."""
    seconds, rows = 15 if scope.quick else 60, []
    for case, seed in itertools.product(_CASES, scope.seeds):
        rows += lab.folder.kept(f"tracking/{case}-{seconds}-{seed}", partial(_measure, lab, case, seconds, seed))
    means = pd.DataFrame(rows).groupby(["case", "method"], sort=False).mean().reset_index()
    method = f"Four days of point sources, {named(scope.seeds)}: pairs of well sorted units of different days."
    return [Table("tracking", "Cells over days", method, means)]
