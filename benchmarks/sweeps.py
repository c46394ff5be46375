"""`classify_sweeps` on simulated experiments: how right it is, and how fast."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks.study import Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc.lfp import classify_sweeps
from si_mci4sc.simulation import evoked_experiment

_METHODS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "contour": {"recognition": "contour"},
    "SOM": {"clustering": "som"},
    "agglomerative": {"clustering": "agglomerative"},
    "landmarks": {"features": "landmarks"},
    "landmarks, 3 clusters given": {"features": "landmarks", "num_clusters": 3},
}
_NOISE_LEVELS = 0.05, 0.15, 0.25


def _rightness(method: str, noise: float, seed: int) -> list[float]:
    recording, times, shapes, _ = evoked_experiment(noise=noise, seed=seed)
    table = classify_sweeps(recording, times, **_METHODS[method]).table
    return [(table.recognized == (shapes >= 0)).mean(), adjusted_rand_score(shapes, table.cluster)]


def _seconds(depths: int, seed: int) -> float:
    (recording, times, *_), start = evoked_experiment(100, depths, 20_000, seed=seed), time.perf_counter()
    classify_sweeps(recording, times, ms_before=150, ms_after=350)
    return time.perf_counter() - start


def sweeps(lab: Lab, scope: Scope) -> list[Table]:
    """The section's table."""
    rows, seed, depths = [], scope.seeds[0], 2 if scope.quick else 18
    for method in _METHODS:
        row: dict[str, Any] = {"method": method}
        for noise in _NOISE_LEVELS[1:2] if scope.quick else _NOISE_LEVELS:
            runs = [
                lab.folder.kept(f"sweeps/{method}-{noise}-{one}", partial(_rightness, method, noise, one))
                for one in scope.seeds
            ]
            row[f"right, {noise}"], row[f"ARI, {noise}"] = np.mean(runs, axis=0)
        rows.append(row)
    seconds = lab.folder.kept(f"sweeps/seconds-{depths}-{seed}", partial(_seconds, depths, seed))
    text = (
        "100 sweeps of three shapes, with 10 % failures, amplitudes that vary by 15 % and delays by 2 ms, in 1/f noise "
        f"whose SD is given as a share of the valley; {named(scope.seeds)}. Right is the share of sweeps that are "
        "rightly recognised or refused, and ARI the adjusted Rand index of the clusters, with failures as a fourth. "
        f"{depths} depths of 100 sweeps, 0.5 s long at 20 kHz, take {seconds:.1f} s."
    )
    return [Table("sweeps", "Single sweeps", text, pd.DataFrame(rows))]
