"""How well `pouzat_tests` judges units: planted faults, and expected against true accuracy."""

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting, create_sorting_analyzer
from spikeinterface.preprocessing import bandpass_filter

from benchmarks.study import DONE, Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc.analysis.hybrid.scores import compare, trains_of
from si_mci4sc.base.arrays import Floats, Ints

PLANTED_IN = "tetrode", "tetrode-white", "probe32"
CASES = (*PLANTED_IN, "tetrode-noisy")
SORTERS = "mci4sc", "mountainsort5", "lupin"
_GOOD = 0.8
_RIVALS = {"snr": 1, "isi_violations_ratio": -1, "isolation_distance": 1, "d_prime": 1}  # and whether more is better


def judged(recording: BaseRecording, sorting: BaseSorting) -> pd.DataFrame:
    """The table of `pouzat_tests`."""
    analyzer = create_sorting_analyzer(sorting, recording, sparse=False, return_in_uV=False)
    analyzer.compute(["noise_model", "pouzat_tests"])
    return analyzer.get_extension("pouzat_tests").get_data()


def faults(recording: BaseRecording, truth: BaseSorting, seed: int) -> Iterator[tuple[str, str, list[Ints]]]:
    """Sortings in which every unit has one fault: its name, the right verdict, and the spike trains."""
    rng, trains = np.random.default_rng(seed), trains_of(truth)
    traces = bandpass_filter(recording, dtype="float32").get_traces()
    means = np.array([traces[train[5:-5, None] + np.arange(-20, 30)].mean(0) for train in trains])
    peaks = [np.abs(mean[20]).argmax() for mean in means]
    sizes = [traces[train, c] * np.sign(mean[20, c]) for train, mean, c in zip(trains, means, peaks, strict=True)]

    def joined(pairs: Any) -> list[Ints]:
        return [np.sort(np.concatenate([trains[a], trains[b]])) for a, b in pairs]

    def halved(keys: Sequence[Floats | Ints]) -> list[Ints]:
        return [
            train[(key > np.median(key)) == side] for train, key in zip(trains, keys, strict=True) for side in (0, 1)
        ]

    distances, alike = np.linalg.norm(means[:, None] - means, axis=(2, 3)) + np.diag([np.inf] * len(means)), []
    while np.isfinite(distances.min()):
        alike.append(list(divmod(int(distances.argmin()), len(distances))))
        distances[alike[-1]] = distances[:, alike[-1]] = np.inf
    yield "none", "single", trains
    yield "merged with the most alike", "mixed", joined(alike)
    yield "merged at random", "mixed", joined(rng.permutation(len(trains))[: len(trains) // 2 * 2].reshape(-1, 2))
    yield "split at random", "split", halved([rng.random(len(train)) for train in trains])
    yield "split by amplitude", "split", halved(sizes)
    yield "split in time", "split", halved(trains)
    larger = [train[size > np.quantile(size, 0.3)] for train, size in zip(trains, sizes, strict=True)]
    yield "smallest 30 % lost", "truncated", larger


def _planted(lab: Lab, case: str, seed: int) -> list[dict[str, Any]]:
    recording, truth = lab.cases.load(case, seed)
    return [
        {"fault": fault, "right verdict": right, "is_right": verdict == right}
        for fault, right, trains in faults(recording, truth, seed)
        for verdict in judged(
            recording, NumpySorting.from_unit_dict(dict(enumerate(trains)), truth.sampling_frequency)
        ).pouzat_verdict
    ]


def _units(lab: Lab, sorter: str, case: str, seed: int) -> list[dict[str, Any]]:
    (recording, truth), found = lab.cases.load(case, seed), lab.sorting(sorter, case, seed)
    with warnings.catch_warnings(action="ignore"):
        analyzer = create_sorting_analyzer(found, bandpass_filter(recording, dtype="float32"), return_in_uV=False)
        analyzer.compute("random_spikes", seed=0)
        analyzer.compute(["waveforms", "templates", "noise_levels"])
        analyzer.compute("principal_components", n_jobs=1)
        names = ["snr", "isi_violation", "mahalanobis", "d_prime"]
        table = (
            analyzer.compute("quality_metrics", metric_names=names, n_jobs=1).get_data()[list(_RIVALS)].astype(float)
        )
    table["expected"] = judged(recording, found).pouzat_expected_accuracy
    table["true"] = compare(truth, found).agreement_scores.max(axis=0)
    return [row | {"sorter": sorter} for row in table.to_dict("records")]


def _auc(values: Floats, is_good: np.ndarray) -> float:
    """The chance that a good unit outranks another. A missing value ranks last."""
    if is_good.all() or not is_good.any():
        return np.nan
    values = np.nan_to_num(values, nan=-np.inf)
    return float(stats.mannwhitneyu(values[is_good], values[~is_good]).statistic / (is_good.sum() * (~is_good).sum()))


def _seconds(lab: Lab, case: str, seed: int) -> float:
    judged(*lab.cases.load("tiny", 0))
    analyzer = create_sorting_analyzer(*lab.cases.load(case, seed)[::-1], sparse=False, return_in_uV=False)
    start = time.perf_counter()
    analyzer.compute(["noise_model", "pouzat_tests"])
    return time.perf_counter() - start


def calibration(lab: Lab, scope: Scope) -> list[Table]:
    """The section's tables."""
    seeds, quick = scope.few, scope.quick
    planted_in, cases = (PLANTED_IN[:1], CASES[:1]) if quick else (PLANTED_IN, CASES)
    planted = pd.DataFrame(
        row
        for case in planted_in
        for seed in seeds
        for row in lab.folder.kept(f"calibration/planted-{case}-{seed}", partial(_planted, lab, case, seed))
    )
    verdicts = planted.groupby(["fault", "right verdict"], sort=False).is_right.agg(units="size", share_right="mean")
    units = pd.DataFrame(
        row
        for case in cases
        for seed in seeds
        for sorter in SORTERS[: 2 if quick else None]
        if lab.run(sorter, case, seed).status == DONE
        for row in lab.folder.kept(f"calibration/{sorter}-{case}-{seed}", partial(_units, lab, sorter, case, seed))
    )
    rows = []
    for sorter, part in [*units.groupby("sorter", sort=False), ("all", units)]:
        is_good = (part.true > _GOOD).to_numpy()
        row = {"sorter": sorter, "units": len(part), "above 0.8": int(is_good.sum())}
        row["mean error"] = (part.expected.fillna(0) - part.true).abs().mean()
        signs = {"expected": 1} | _RIVALS
        rows.append(row | {f"AUC {name}": _auc(sign * part[name].to_numpy(), is_good) for name, sign in signs.items()})
    timed = "tetrode" if quick else "neuropixels128"
    seconds = lab.folder.kept(f"calibration/seconds-{timed}", partial(_seconds, lab, timed, seeds[0]))
    on = f"{named(seeds)} of"
    return [
        Table(
            "planted-faults",
            "Verdicts on planted faults",
            f"The true sortings of {on} {', '.join(planted_in)}, with one fault in every unit. "
            f"Both extensions together take {seconds:.1f} s on {timed}.",
            verdicts.reset_index(),
        ),
        Table(
            "expected-accuracy",
            "Expected against true accuracy",
            f"Every unit that the sorters report on {on} {', '.join(cases)}. The error is absolute, and a unit with "
            "too few spikes counts as expecting 0. AUC is for telling units above 0.8 from the rest, by the expected "
            "accuracy and by four of SpikeInterface's metrics.",
            pd.DataFrame(rows),
        ),
    ]
