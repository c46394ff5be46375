"""Whether spikes are one cloud or two, by the likelihood of a model of real spikes.

A cell's spikes follow a t law, whose heavy tails hold overlaps and bad events. They vary by the noise, and in any one
direction by no more than a share of their size on top. Their mean may change slowly. A group that is wider than this,
or that has two modes, is better told by two such laws, though no valley may lie between them.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats
from si_mci4sc.learning.clustering import Axes

_FREEDOM = 20.0  # of the t law
_AMPLITUDE = 0.09  # of its size: by so much one cell's spikes may vary in amplitude, on top of their variability
_NOISE = 1.05  # variance of whitened noise along a spike's shape, where faint cells add to it
_LEAST_AXES, _MOST_AXES = 2, 6
_CLEAR_AXIS = 1.1  # times the largest variance that noise would show
_WORTH_HALVING, _TAIL = 1.2, 0.92  # the variance along an axis, and the quantile beyond which a small cloud may lie
_STEPS, _SETTLED = 30, 2e-4  # of EM, at most, and the gain for each spike at which it stops
_NEVER = -40.0  # log odds: smaller shares would be subnormal numbers, which are slow
_LEAST_GAIN = 0.002  # of log likelihood for each spike: thousands of spikes show flaws in any model
_LEAST_DISTANCE = 1.7  # in their own SDs: from here the parts are purer than the whole
_SAME_CELL, _DISTINCT = 0.1, 8.0  # of a spike's size, within which clouds are one unless this many SDs apart
_PER_TREND, _MOST_TRENDS = 60, 8  # spikes for each power of time that the mean may follow, and powers


class Cloud(NamedTuple):
    """Spikes on the few axes along which they differ, in noise SDs."""

    points: Floats  # (n, axes)
    trends: Floats  # (n, k): slow functions of time, each with a mean of 0
    size: float  # of their mean
    variability: float  # the share of that by which one cell's spikes may vary in any direction
    outward: Floats  # (axes,): the part of the direction of amplitude that lies along each

    @classmethod
    def of(cls, features: Axes, times: Floats, size: float, variability: float) -> "Cloud":
        """From many whitened features, of whose widest axes some are so by chance."""
        mean, centred, values, vectors = features
        count, ratio = len(centred), centred.shape[1] / len(centred)
        edge = (1 + np.sqrt(ratio)) ** 2
        # Spikes may lie in more noise than the stretches between them do. It widens many axes, and a second cell few.
        level = 1 + max(values[-_MOST_AXES - 1] - edge, 0)
        values, size = values / level, size / np.sqrt(level)
        axes = int(np.clip((values > _CLEAR_AXIS * edge).sum(), _LEAST_AXES, _MOST_AXES))
        # An axis that was chosen for its width has gathered some noise (Baik and Silverstein's law).
        seen = np.maximum(values[-axes:], edge)
        excess = seen - 1 - ratio
        signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2
        noise = seen - signal * (1 - ratio / signal**2) / (1 + ratio / signal)
        ranks = np.empty(count)
        ranks[np.argsort(times, kind="stable")] = 2 * (np.arange(count) + 0.5) / count - 1
        powers = np.polynomial.legendre.legvander(ranks, min(count // _PER_TREND, _MOST_TRENDS))[:, 1:]
        points, trends = centred @ vectors[:, -axes:] / np.sqrt(noise * level), powers - powers.mean(0)
        outward = mean @ vectors[:, -axes:] / max(float(np.linalg.norm(mean)), 1e-9)
        return cls(points, trends, size, variability, outward)

    def widest(self, directions: Floats) -> Floats:
        """The variance that one cell may have along each column of (..., axes, k) directions."""
        return np.asarray(_NOISE + self.size**2 * (self.variability**2 + (_AMPLITUDE * self.outward @ directions) ** 2))


def widest_sd(size: float, variability: float) -> float:
    """That one cell's spikes may have in any direction."""
    return float(np.sqrt(_NOISE + size**2 * (variability**2 + _AMPLITUDE**2)))


class Laws(NamedTuple):
    """A fitted mixture."""

    likelihoods: list[float]  # log, after each step
    shares: Floats  # (laws, n): the probability that each made a spike
    means: Floats  # (laws, axes)
    scatters: Floats  # (laws, axes, axes)


def fit_laws(cloud: Cloud, shares: Floats) -> Laws:
    """EM from (laws, n) first shares."""
    return fit_several(cloud, shares[None])[0]


def fit_several(cloud: Cloud, shares: Floats) -> list[Laws]:
    """EM from each of (starts, laws, n) first shares. They go side by side, since a step costs little but its calls."""
    count, axes = cloud.points.shape
    shrink = (_FREEDOM - 2) / _FREEDOM  # a t law's scatter over its variance
    # With a row for each axis or trend, so that all sums run along memory.
    seen, trends = (np.ascontiguousarray(columns.T, np.float32) for columns in (cloud.points, cloud.trends))
    weights = shares = shares.astype(np.float32)
    points: Floats = seen[None]
    going, likelihoods, fitted = np.arange(len(shares)), np.zeros((len(shares), _STEPS)), {}
    for step in range(_STEPS):
        sizes = shares.sum(2) + 1e-9
        means = weights @ points.mT / (weights.sum(2, keepdims=True) + 1e-9)
        if trends.size:
            pulled = trends * weights.sum(1, keepdims=True)
            slow = np.linalg.solve(pulled @ trends.T, pulled @ seen.T - trends @ weights.mT @ means)
            points = seen - slow.mT @ trends
        offsets = points[:, None] - means[..., None]
        scatters = (offsets * weights[:, :, None]) @ offsets.mT / sizes[..., None, None]
        values, vectors = np.linalg.eigh(scatters.astype(float))
        values = np.minimum(np.maximum(values, shrink), shrink * cloud.widest(vectors))
        standard = (vectors / np.sqrt(_FREEDOM * values)[:, :, None]).mT.astype(np.float32) @ offsets
        tails = 1 + np.einsum("skan,skan->skn", standard, standard)
        heights = (np.log(sizes / count) - np.log(values).sum(2) / 2).astype(np.float32)
        logs = heights[..., None] - (_FREEDOM + axes) / 2 * np.log(tails)
        top = logs.max(1, keepdims=True)
        shares = np.exp(np.maximum(logs - top, _NEVER))
        total = shares.sum(1, keepdims=True)
        shares /= total
        weights = shares * (1 + axes / _FREEDOM) / tails
        likelihoods[going, step] = (top + np.log(total)).sum((1, 2), dtype=float)
        gains = likelihoods[going, step] - likelihoods[going, step - 1]
        is_done = (step >= 2) & (gains < _SETTLED * count) | (step == _STEPS - 1)
        for row in np.flatnonzero(is_done):
            spreads = (vectors[row] * values[row, :, None] / shrink) @ vectors[row].mT
            fitted[going[row]] = Laws(likelihoods[going[row], : step + 1].tolist(), shares[row], means[row], spreads)
        if is_done.all():
            break
        if is_done.any():
            points = points[~is_done] if trends.size else points
            going, shares, weights = going[~is_done], shares[~is_done], weights[~is_done]
    return [fitted[start] for start in sorted(fitted)]


def likelier_as_two(cloud: Cloud, guesses: list[Bools], least: int) -> Bools | None:
    """The likeliest division from some guesses at it, or None if one cell is likelier. Each part has `least` spikes."""
    if not guesses:
        return None
    count, axes = cloud.points.shape
    alone = fit_laws(cloud, np.ones((1, count))).likelihoods[-1]
    needed, best = alone + max((axes + 1) * np.log(count), _LEAST_GAIN * count), None
    for laws in fit_several(cloud, np.array([[~guess, guess] for guess in guesses], np.float32)):
        second, line = laws.shares[1] > 0.5, laws.means[1] - laws.means[0]
        distance = np.sqrt(line @ np.linalg.solve(laws.scatters.mean(0), line))
        is_distinct = distance > (_LEAST_DISTANCE if line @ line > (_SAME_CELL * cloud.size) ** 2 else _DISTINCT)
        if laws.likelihoods[-1] > needed and is_distinct and least <= second.sum() <= count - least:
            needed, best = laws.likelihoods[-1], second
    return best


def halves(cloud: Cloud) -> list[Bools]:
    """Guesses at a division: across each of the two widest axes, if that is wider than noise, and at the far tail."""
    guesses = []
    for along in cloud.points.T[-2:]:
        if along.var() > _WORTH_HALVING:
            along = along * np.sign((along**3).sum())
            guesses += [along > 0, along > np.quantile(along, _TAIL)]
    return guesses
