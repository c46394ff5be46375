"""How well `si-mci4sc check` and Pouzat's estimate foretell a unit's true accuracy."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import FAINT, FAINT_PROBE, TINY
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc.analysis.hybrid.scores import best_agreements
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.cli import app
from si_mci4sc.commands.session import Session

_ESTIMATES = {"hybrid_accuracy": "check", "pouzat_expected_accuracy": "Pouzat"}
_MATCHED, _GOOD = 0.3, 0.8  # with less, a unit may be that of a cell that the truth does not list


def _units(lab: Lab, case: str, seed: int) -> dict[str, list[float]]:
    recording, truth = lab.cases.load(case, seed)
    with scratch_folder(lab.folder.path) as scratch:
        folder, jobs = str(scratch / "out"), ["--jobs", str(lab.jobs)]
        app(["sort", recording._kwargs["folder_path"], "--output", folder, *jobs], standalone_mode=False)
        app(["check", folder, *jobs], standalone_mode=False)
        table = pd.read_csv(Path(folder, "units.csv"))[list(_ESTIMATES)]
        return dict(table.assign(true=best_agreements(Session.of(Path(folder)).sorting(), truth)).to_dict("list"))


def hybrids(lab: Lab, scope: Scope) -> list[Table]:
    """On the two tissues."""
    rows = []
    for case in [TINY] if scope.quick else [FAINT, FAINT_PROBE]:
        kept = (lab.folder.kept(f"hybrids/{case}-{seed}", partial(_units, lab, case, seed)) for seed in scope.few)
        units = pd.concat(map(pd.DataFrame, kept)).dropna().query(f"true >= {_MATCHED}")
        for column, name in _ESTIMATES.items():
            errors, same_side = units[column] - units.true, (units[column] >= _GOOD) == (units.true >= _GOOD)
            rows.append({"case": case, "estimate": name, "units": len(units), "mean error": np.abs(errors).mean()})
            rows[-1] |= {
                "bias": errors.mean(),
                "correlation": units[column].corr(units.true),
                f"right side of {_GOOD}": same_side.mean(),
            }
    method = f"Of the units that are at least {_MATCHED} accurate, with {named(scope.few)}."
    return [Table("hybrids", "Foretelling accuracy", method, pd.DataFrame(rows))]
