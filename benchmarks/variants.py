"""The default and the published variant of mci4sc, on recordings that obey Camarda's model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from spikeinterface.sorters import run_sorter

from benchmarks.cases import Pair
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.simulation import WIRE, simulate, tetrode_cells, wire_cells

_CASES: dict[str, Callable[..., Pair]] = {
    "wire": partial(simulate, wire_cells(15), WIRE),
    "tetrode": partial(simulate, tetrode_cells(10)),
    "tetrode-noisy": partial(simulate, tetrode_cells(10), noise=20),
    "tetrode-collisions": partial(simulate, tetrode_cells(40)),
    "tetrode-bursts": partial(simulate, [replace(cell, bursts=True) for cell in tetrode_cells(15)]),
}


def _accuracies(case: str, seconds: int, seed: int) -> list[float]:
    (recording, truth), found = _CASES[case](seconds=seconds, seed=seed), []
    for params in ({}, {"variant": "published"}, {"variant": "published", "num_units": len(truth.unit_ids)}):
        with scratch_folder() as scratch:
            sorting = run_sorter("mci4sc", recording, folder=scratch / "run", **params)
            is_empty = not len(sorting.unit_ids)
            found.append(0.0 if is_empty else float(compare(truth, sorting).get_performance().accuracy.mean()))
    return found


def variants(lab: Lab, scope: Scope) -> list[Table]:
    """The section's table."""
    seconds, rows = 10 if scope.quick else 60, []
    for case in _CASES:
        runs = [
            lab.folder.kept(f"variants/{case}-{seconds}-{seed}", partial(_accuracies, case, seconds, seed))
            for seed in scope.seeds
        ]
        rows.append([case, *np.mean(runs, axis=0)])
    columns = ["point sources on", "default", "published", "published, number of units given"]
    method = f"Accuracy on {seconds} s of point sources, which obey Camarda's model; {named(scope.seeds)}."
    return [Table("variants", "The two variants", method, pd.DataFrame(rows, columns=columns))]
