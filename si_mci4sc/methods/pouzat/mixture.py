"""A mixture of Gaussians in whitened noise, fitted by EM (eq. 4 to 7) and sized by BIC."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread

RANKS = {"noise": 0, "amplitude": 1, "cluster": 3}  # directions in which a unit varies more than noise
OUTLIER = -1
_LEAST = 8  # events in a component
_MOST = 48  # components
_STEADY = 0.05  # of a spike's size
_SETTLED = 2e-3  # gain in log likelihood, for each event, at which EM stops
_CLOUD_NOISE, _CLOUD_SPREAD = 2.5, 0.01  # two spikes of a unit differ by 2 noise variances an axis, and 10 % in size
_SEEDED_FROM = 600  # events, at most


class Mixture(NamedTuple):
    """A fit. The last component is a broad one, for superpositions and outliers."""

    shares: Floats  # (components + 1, events): the probability that each made an event
    likelihoods: list[float]  # eq. 7 after each step, less a constant
    bic: float  # the last of them, less half the number of parameters times the log of the number of events

    @property
    def labels(self) -> Ints:
        """The likeliest component of each event, or OUTLIER."""
        best = self.shares.argmax(0)
        return np.where(best == len(self.shares) - 1, OUTLIER, best)


def fit_mixture(points: Floats, shares: Floats, covariance: str, broad: Floats, steps: int = 25) -> Mixture:
    """EM from first `shares`. `broad` is the log density of each point as an outlier."""
    count, dimensions = points.shape
    columns, energies, likelihoods = np.ascontiguousarray(points.T), (points**2).sum(1), list[float]()
    for _ in range(steps):
        sizes = shares.sum(1, keepdims=True) + 1e-9
        kept = np.append(sizes[:-1] >= _LEAST, True)
        shares, sizes = shares[kept], sizes[kept]
        means = shares[:-1] @ points / sizes[:-1]
        logs = np.empty_like(shares)
        logs[:-1], logs[-1] = means @ columns - (energies + (means**2).sum(1, keepdims=True)) / 2, broad
        for axes in _axes(points, shares[:-1], means, covariance):
            along = (axes @ columns - (means * axes).sum(1, keepdims=True)) ** 2
            variance = np.maximum(np.einsum("kn,kn->k", along, shares[:-1])[:, None] / sizes[:-1], 1)
            logs[:-1] += along * ((1 - 1 / variance) / 2) - np.log(variance) / 2
        logs += np.log(sizes / sizes.sum())
        top = logs.max(0)
        shares = np.exp(np.maximum(logs - top, -40))
        total = shares.sum(0)
        shares /= total
        likelihoods.append(float((top + np.log(total)).sum(dtype=float)))
        if kept.all() and len(likelihoods) > 1 and likelihoods[-1] < likelihoods[-2] + _SETTLED * count:
            break
    each = dimensions + 1 + RANKS[covariance] * (dimensions if covariance == "cluster" else 1)
    return Mixture(shares, likelihoods, likelihoods[-1] - len(means) * each * np.log(count) / 2)


def _axes(points: Floats, shares: Floats, means: Floats, covariance: str) -> list[Floats]:
    """For each direction of extra variance, a (components, dimensions) array of unit vectors."""
    if covariance == "noise" or not len(means):
        return []
    if covariance == "amplitude":
        return [means / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-9)]
    moments = np.array([(points.T * share) @ points / share.sum() for share in shares])
    vectors = np.linalg.eigh(moments - means[:, :, None] * means[:, None])[1]
    return list(vectors.transpose(2, 0, 1)[-RANKS[covariance] :])


def best_mixture(points: Floats, covariance: str) -> Mixture:
    """Add components, by halving those there are and among the outliers, and drop them, while BIC rises."""
    centred = points - points.mean(0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(points))
    values = 2 * np.maximum(values, 1) + 4
    broad = -(((centred @ vectors) ** 2 / values).sum(1) + np.log(values).sum()) / 2

    def fit(labels: Ints, rows: Ints | slice = slice(None), steps: int = 25) -> Mixture:
        shares = np.eye(max(labels.max(), 0) + 2, dtype=points.dtype)[:, labels]
        shares[-1] += 1e-3
        return fit_mixture(points[rows], shares, covariance, broad[rows], steps)

    def second_half(rows: Ints) -> Ints:
        if len(rows) < 3 * _LEAST:
            return rows[:0]
        mean = points[rows].mean(0)
        offsets = points[rows] - mean
        values, vectors = np.linalg.eigh(offsets.T @ offsets / len(rows))
        # Where the model allows for variation, this much is no sign of a second unit.
        allowed = (1 + np.sqrt(len(mean) / len(rows))) ** 2 + (_STEADY**2 * (mean @ mean) if RANKS[covariance] else 0)
        if values[-1] < allowed:
            return rows[:0]
        half = (offsets @ vectors[:, -1] > 0).astype(np.int64)
        halves = fit(half, rows, 10)
        return rows[halves.labels == 1] if halves.bic > fit(0 * half, rows, 2).bic else rows[:0]

    best = fit(np.zeros(len(points), np.int64))
    while (count := len(best.shares) - 1) < _MOST:
        labels = best.labels
        outliers = np.flatnonzero(labels == OUTLIER)
        added = [second_half(np.flatnonzero(labels == component)) for component in range(count)]
        added = [rows for rows in added if len(rows)] + [outliers[cloud] for cloud in _clouds(points[outliers])]
        for label, rows in enumerate(added, count):
            labels[rows] = label
        if not added or (trial := fit(labels)).bic <= best.bic + 1:
            break
        best = trial
        if len(best.shares) - 1 <= count:
            break
    while len(best.shares) > 2:
        fewer = fit_mixture(points, _without_least_needed(best.shares), covariance, broad)
        if fewer.bic <= best.bic:
            break
        best = fewer
    return best


def _clouds(points: Floats) -> list[Ints]:
    """Sets of points, the densest first, that are no further apart than the spikes of one unit."""
    some = spread(len(points), _SEEDED_FROM)
    energies = (points[some] ** 2).sum(1)
    distances = energies[:, None] + energies - 2 * points[some] @ points[some].T
    close = distances < _CLOUD_NOISE * points.shape[1] + _CLOUD_SPREAD * energies[:, None]
    clouds: list[Ints] = []
    while len(close) and len(clouds) < _MOST // 4 and close.sum(1).max() >= _LEAST:
        centre = close.sum(1).argmax()
        clouds.append(some[close[centre]])
        taken = close[close[centre]].any(0)
        close[taken] = close[:, taken] = False
    return clouds


def _without_least_needed(shares: Floats) -> Floats:
    """The shares after the component that others can best stand in for has been given to them."""
    weakest = int(np.log(np.maximum(1 - shares[:-1], 1e-12)).sum(1).argmax())
    rest = np.delete(shares, weakest, axis=0) + 1e-30
    return np.asarray(rest / rest.sum(0))
