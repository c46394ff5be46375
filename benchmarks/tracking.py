"""Following cells over days, against SpikeInterface's comparison of templates and against UnitMatch."""

import itertools
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import comb
from spikeinterface.comparison import compare_templates
from spikeinterface.core import BaseSorting, SortingAnalyzer, create_sorting_analyzer
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sorters import run_sorter

from benchmarks import unitmatch
from benchmarks.cases import Pair
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc import track_units
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.storage import save_arrays, scratch_folder
from si_mci4sc.simulation import TETRODE, Cell, poisson_train, simulate
from si_mci4sc.sorter.engine.results import MODEL_FILE, Results, write_results
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.engine.spikes import SPIKE

Unit = tuple[int, Any]  # its day and its id
_WHOLE_PROBE = np.array([[25.0 * (site % 2), 20.0 * (site // 2)] for site in range(384)])
PROBE = _WHOLE_PROBE[:32]
_CASES = {"tetrode": (TETRODE, 14, 4.0), "probe32": (PROBE, 45, 15.0)}  # contacts, cells, and µm moved in a day
_DAYS, _PRESENT, _DAY_S = 4, 0.75, 600.0
_OWN_MOVE_UM, _SIZE_SD, _SHAPE_SD, _RATE_SD = 2.0, 0.2, 0.04, 0.3  # by which a cell changes between days
_WELL_SORTED = 0.8


def _cells(positions: Floats, count: int, rng: np.random.Generator) -> list[Cell]:
    low, high = positions.min(0), positions.max(0)
    return [
        Cell(
            tuple(rng.uniform([*low - 10, 15], [*high + 10, 35])),
            -rng.uniform(70, 250),
            rng.uniform(0.09, 0.2),
            rng.uniform(0.15, 0.5),
            min(rng.lognormal(1.7, 0.7), 30),
        )
        for _ in range(count)
    ]


def _changed(cell: Cell, move: float, rng: np.random.Generator) -> Cell:
    x, y, z = np.add(cell.position, (0, move, 0)) + rng.normal(0, _OWN_MOVE_UM, 3)
    size, width, rate = rng.lognormal(0, [_SIZE_SD, _SHAPE_SD, _RATE_SD])
    return replace(
        cell, position=(x, y, z), peak=cell.peak * size, width_ms=cell.width_ms * width, rate=cell.rate * rate
    )


def days_of(positions: Floats, count: int, moves: Sequence[float], seconds: float, seed: int) -> list[Pair]:
    """A recording for each move of the tissue along y. A cell has one id on all days, and is silent on some."""
    rng = np.random.default_rng(seed)
    cells, days = _cells(positions, count, rng), []
    for day, move in enumerate(moves):
        today = [_changed(cell, move, rng) for cell in cells]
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


def _write_day(folder: Path, cells: list[Cell], rng: np.random.Generator) -> None:
    """A sorter's folder with the true units, on a whole probe, without any traces."""
    times_ms, rate = np.arange(-40, 64) / 20, 30_000.0
    distances = cdist([cell.position for cell in cells], np.column_stack([_WHOLE_PROBE, np.zeros(len(_WHOLE_PROBE))]))
    gains = (distances.min(1, keepdims=True) / distances) ** 2
    waveforms = np.array([cell.peak * cell.waveform(times_ms) for cell in cells])
    templates = waveforms[:, :, None] * gains[:, None] + rng.normal(0, 0.3, (*waveforms.shape, gains.shape[1]))
    trains = [poisson_train(cell.rate, _DAY_S, rng) for cell in cells]
    spikes = np.zeros(sum(map(len, trains)), SPIKE)
    spikes["sample_index"], spikes["amplitude"], spikes["confidence"] = np.concatenate(trains) * rate, 1, 1
    spikes["unit_index"] = np.repeat(np.arange(len(cells)), list(map(len, trains)))
    spikes, units, none = spikes[np.argsort(spikes["sample_index"])], np.arange(len(cells)), np.zeros(0)
    folder.mkdir()
    save_arrays(folder / MODEL_FILE, {"positions": _WHOLE_PROBE})
    results = Results(
        spikes,
        gains.T,
        SparseTemplates.of(templates.astype(np.float32)),
        units,
        times_ms,
        none,
        none,
        none,
        none,
        rate,
        "uV",
    )
    write_results(folder, results)


def _many_days(lab: Lab, days: int, units: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    cells = _cells(_WHOLE_PROBE, round(units / _PRESENT), rng)
    present = np.array([rng.permutation(len(cells))[:units] for _ in range(days)])
    with scratch_folder(lab.folder.path) as scratch:
        folders = [scratch / str(day) for day in range(days)]
        for folder, own, move in zip(
            folders, present, np.cumsum(rng.normal(0, _CASES["probe32"][2], days)), strict=True
        ):
            _write_day(folder, [_changed(cells[cell], move, rng) for cell in own], rng)
        start, table = time.perf_counter(), track_units(folders).table.assign(true=present.ravel())
        seconds = time.perf_counter() - start
    right, said, true = (comb(table.value_counts(by), 2).sum() for by in (["cell_id", "true"], "cell_id", "true"))
    return {"days": days, "units": units, "precision": right / said, "recall": right / true, "seconds": seconds}


def tracking(lab: Lab, scope: Scope) -> list[Table]:
    """Each day is sorted alone by mci4sc."""
    seconds, rows = 15 if scope.quick else 60, []
    for case, seed in itertools.product(_CASES, scope.seeds):
        rows += lab.folder.kept(f"tracking/{case}-{seconds}-{seed}", partial(_measure, lab, case, seconds, seed))
    means = pd.DataFrame(rows).groupby(["case", "method"], sort=False).mean().reset_index()
    method = f"Four days of point sources, {named(scope.seeds)}: pairs of well sorted units of different days."
    days, units = (4, 30) if scope.quick else (30, 300)
    row = lab.folder.kept(
        f"tracking/{days}-{units}-{scope.seeds[0]}", partial(_many_days, lab, days, units, scope.seeds[0])
    )
    many = "True units on 384 channels, for ten minutes a day. The time includes reading the folders."
    return [
        Table("tracking", "Cells over days", method, means),
        Table("many_days", "Many days", many, pd.DataFrame([row])),
    ]
