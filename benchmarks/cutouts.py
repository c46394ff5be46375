"""`sort_cutouts` beside Isosplit and a Gaussian mixture, and how its time grows."""

import time
import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, signal
from scipy.io import loadmat
from spikeinterface.core import BaseRecording, BaseSorting

from benchmarks import tissue
from benchmarks.cases import FAINT, TINY
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table, named
from si_mci4sc import sort_cutouts
from si_mci4sc.base.arrays import Floats, Ints, robust_sd

_THRESHOLD, _DEAD_MS, _PEAK_MS = 4.0, 1.0, 0.4
_TROUGH_MS = -0.2, 0.7  # after the crossing, within which a cell's trough makes a cut-out its own
_AT_CROSSING_MS, _AT_PEAK_MS = (0.25, 0.8), (0.5, 1.1)  # before and after
_SCORED, _RIGHT = 20, 0.8  # cut-outs of a cell, and the accuracy of a good unit
_MIXTURES = 2, 3, 5, 8, 12, 16, 22  # numbers of Gaussians that are tried
_COUNTS = 53_000, 250_000, 1_000_000


class Cut(NamedTuple):
    """Cut-outs, and the cell of each, or -1."""

    waveforms: Floats
    times: Floats
    rate: float
    cells: Ints


def cut_out(recording: BaseRecording, truth: BaseSorting, on_peak: bool = False, threshold: float = _THRESHOLD) -> Cut:
    """As a rig would, where any wire falls below the threshold. Of two cells in one cut-out, it is the larger's."""
    rate = recording.sampling_frequency
    filter_ = signal.butter(3, [300, 6000], "band", fs=rate, output="sos")
    traces, per_ms = signal.sosfiltfilt(filter_, recording.get_traces(), axis=0).astype(np.float32), rate / 1000
    lowest, kept = (traces / robust_sd(traces[::10], 0)).min(1), [-np.inf]
    for crossing in 1 + np.flatnonzero((lowest[1:] < -threshold) & (lowest[:-1] >= -threshold)):
        if crossing - kept[-1] >= _DEAD_MS * per_ms and 3 * per_ms < crossing < len(traces) - 3 * per_ms:
            kept.append(int(crossing))
    crossings = np.array(kept[1:], np.int64)
    peaks = crossings + lowest[crossings[:, None] + np.arange(round(_PEAK_MS * per_ms))].argmin(1)
    cells, trains = np.full(len(peaks), -1), [truth.get_unit_spike_train(unit) for unit in truth.unit_ids]
    # A cell may be stamped at a positive peak, or reach its trough long after it crosses.
    lags = np.arange(-round(per_ms), round(per_ms))
    means = np.array([lowest.take(train[:, None] + lags, mode="clip").sum(0) / max(len(train), 1) for train in trains])
    for cell in np.argsort(-means.min(1)):
        troughs = trains[cell] + lags[means[cell].argmin()]
        near = np.searchsorted(troughs, crossings[:, None] + per_ms * np.array(_TROUGH_MS))
        cells[near[:, 1] > near[:, 0]] = cell
    (before, after), at = (_AT_PEAK_MS, peaks) if on_peak else (_AT_CROSSING_MS, crossings)
    return Cut(traces[at[:, None] + np.arange(-round(before * per_ms), round(after * per_ms))], at / rate, rate, cells)


def agreements(cells: Ints, labels: Ints) -> Floats:
    """(cells, units): the cut-outs that they share, over those in either."""
    shared = np.zeros((cells.max() + 2, labels.max() + 2))
    np.add.at(shared, (cells + 1, labels + 1), 1)
    return np.asarray((shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1))[1:, 1:])


def accuracies(cells: Ints, labels: Ints) -> Floats:
    """Of each cell that crossed often enough, each with a unit of its own."""
    scores, best = agreements(cells, labels), np.zeros(cells.max() + 1)
    pairs = optimize.linear_sum_assignment(-scores)
    best[pairs[0]] = scores[pairs]
    return np.asarray(best[np.bincount(cells[cells >= 0]) >= _SCORED])


def _plain(waveforms: Floats) -> dict[str, Ints]:
    """On three principal components of each wire."""
    from sklearn.decomposition import PCA
    from sklearn.mixture import GaussianMixture

    points = np.hstack([PCA(3, random_state=0).fit_transform(wire.T.astype(float)) for wire in waveforms.T])
    mixtures = (GaussianMixture(count, random_state=0).fit(points) for count in _MIXTURES)
    found = {"Gaussian mixture": min(mixtures, key=lambda one: one.bic(points)).predict(points)}
    if find_spec("isosplit6"):
        from isosplit6 import isosplit6

        found["Isosplit"] = isosplit6(points) - 1
    return found


def _scored(name: str, cut: Cut, jobs: int, is_exhaustive: bool = True) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        found = sort_cutouts(*cut[:3], n_jobs=jobs)
        labels = {"mci4sc": found.labels} | _plain(cut.waveforms)
    row = {"case": name} | {method: float(accuracies(cut.cells, own).mean()) for method, own in labels.items()}
    right = agreements(cut.cells, found.labels).max(0)[found.quality == "good"] >= _RIGHT
    return row | ({"good units": len(right), "of them right": int(right.sum())} if is_exhaustive else {})


def _hc1(jobs: int) -> dict[str, Any]:
    data = loadmat(tissue.hc1_path())
    cut = Cut(data["ec_spikes"].T, data["ec_st"].ravel() / 1e4, 1e4, (data["label"].ravel() == 1) - 1)
    return _scored("hc1", cut, jobs, is_exhaustive=False)


def _timed(cut: Cut, count: int, jobs: int) -> dict[str, Any]:
    """The cut-outs are played again, each time with some noise of their own."""
    rows, rng = np.arange(count) % len(cut.times), np.random.default_rng(0)
    waveforms = cut.waveforms[rows] + rng.standard_normal((count, *cut.waveforms.shape[1:]), np.float32)
    times, start = cut.times[rows] + np.arange(count) // len(cut.times) * cut.times.max(), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        sort_cutouts(waveforms, times, cut.rate, n_jobs=jobs)
    return {"cut-outs": count, "seconds": time.perf_counter() - start}


def cutouts(lab: Lab, scope: Scope) -> list[Table]:
    """On a tetrode in tissue, and on hc-1 if its file is there."""
    case = TINY if scope.quick else FAINT

    def measure(seed: int, on_peak: bool) -> dict[str, Any]:
        name = f"{case}, aligned on the {'peak' if on_peak else 'crossing'}"
        return _scored(name, cut_out(*lab.cases.load(case, seed), on_peak), lab.jobs)

    runs = [(seed, on_peak) for on_peak in (False, True) for seed in scope.seeds]
    rows = pd.DataFrame([lab.folder.kept(f"cutouts/{case}-{one[0]}-{one[1]}", partial(measure, *one)) for one in runs])
    table = rows.groupby("case", sort=False).agg(
        {name: "sum" if rows[name].dtype == int else "mean" for name in rows.columns[1:]}
    )
    listed = table.reset_index().astype(object).to_dict("records")
    listed += [lab.folder.kept("cutouts/hc1", partial(_hc1, lab.jobs))] if tissue.hc1_path() else []
    cut = cut_out(*lab.cases.load(case, scope.seeds[0]))
    times = [
        lab.folder.kept(f"cutouts/time-{case}-{count}", partial(_timed, cut, count, lab.jobs))
        for count in ([2000] if scope.quick else _COUNTS)
    ]
    method = f"Mean accuracy on the spikes that crossed {_THRESHOLD:g} SDs, with {named(scope.seeds)}."
    method += f" A right unit is at least {_RIGHT} accurate."
    return [
        Table("cutouts", "Cut-outs", method, pd.DataFrame(listed, dtype=object)),
        Table("cutouts-time", "Time for cut-outs", f"On {lab.jobs} threads.", pd.DataFrame(times)),
    ]
