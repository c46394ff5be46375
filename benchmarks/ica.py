"""What back-projection does to the SNR, what its fit costs, and what a second pass recovers."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import create_sorting_analyzer, set_global_job_kwargs

from benchmarks import sorters
from benchmarks.accuracy import scored
from benchmarks.cases import Cases
from benchmarks.processes import in_process
from benchmarks.study import DONE, Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc.methods.ica.fitting import fit_ica
from si_mci4sc.methods.ica.params import IcaParams
from si_mci4sc.methods.ica.peaks import filtered_sample
from si_mci4sc.methods.ica.snr import measure_snr
from si_mci4sc.plugin.extension import contents
from si_mci4sc.plugin.jobs import global_workers

CASES = "probe32", "mea100", "neuropixels128"
_RECOVERED = "mountainsort5", "lupin", "mci4sc"
_COLUMNS = {"": "first pass", sorters.RECOVERY: "with recovery", "+recovery-no-ica": "recovery without ICA"}


def _cases(scope: Scope) -> Sequence[str]:
    return scope.cases or (CASES[:1] if scope.quick else CASES)


def _fit(cases: Cases, case: str, seed: int, selection: str, jobs: int) -> dict[str, float]:
    source, spikes = contents(create_sorting_analyzer(*cases.load(case, seed)[::-1], sparse=False))
    params, start = IcaParams.model_validate({"selection": selection}), time.perf_counter()
    set_global_job_kwargs(n_jobs=jobs, progress_bar=False)
    with global_workers("ica") as workers:
        sample, scale = filtered_sample(source, params, workers)
        ica = fit_ica(sample, scale, params)
        row = {"seconds": time.perf_counter() - start}
        snr = measure_snr(sample, scale, ica, spikes)
    for name, (before, after) in (("channels", snr.channel_snr.T), ("units", snr.unit_snr.T)):
        row |= {f"{name} raised": (after > before).mean(), f"{name}' gain": np.nanmedian(after / before)}
    return {name: float(value) for name, value in row.items()}


def backprojection(lab: Lab, scope: Scope) -> list[Table]:
    """The fit on peaks, and on every sample."""

    def measure(case: str, selection: str) -> dict[str, Any]:
        lab.cases.load(case, seed)
        print(f"Fitting ICA on {case}, {selection}", flush=True)
        row, failure, _ = in_process(_fit, lab.cases, case, seed, selection, lab.jobs, limit=lab.limit)
        return {"case": case, "selection": selection} | (row or {"failure": failure})

    seed = scope.seeds[0]
    rows = [
        lab.folder.kept(f"ica/{case}-{seed}-{selection}", partial(measure, case, selection))
        for case in _cases(scope)
        for selection in ("balanced", "all_samples")
    ]
    method = (
        f"Seed {seed}. The share of channels and of true units whose SNR rises, and the median of the SNR after over "
        "the SNR before. The time includes reading and filtering."
    )
    return [Table("backprojection", "Back-projection", method, pd.DataFrame(rows))]


def recovery(lab: Lab, scope: Scope) -> list[Table]:
    """With and without ICA."""
    rows = []
    for sorter in scope.sorters or (_RECOVERED[-1:] if scope.quick else _RECOVERED):
        own = []
        for case in _cases(scope):
            row = {}
            for suffix, column in _COLUMNS.items():
                runs = [scored(lab, sorter + suffix, case, seed) for seed in scope.few]
                is_whole = all(run["status"] == DONE for run in runs)
                row[column] = np.mean([np.mean(run["accuracy"]) for run in runs]) if is_whole else np.nan
            own.append({"sorter": sorter, "case": case} | row)
        rows += [
            *own,
            {"sorter": sorter, "case": "mean"} | {c: np.mean([r[c] for r in own]) for c in _COLUMNS.values()},
        ]
    method = f"Accuracy on {named(scope.few)}, before and after recover_units with the same sorter and its defaults."
    return [Table("recovery", "Recovery", method, pd.DataFrame(rows))]
