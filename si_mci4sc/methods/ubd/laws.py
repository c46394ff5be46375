"""The laws of a unit's intervals, less its refractory period. Times are in working samples."""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats

NAMES = GAUSSIAN, GAMMA, LOGNORMAL = "gaussian", "gamma", "lognormal"
STRAY = 0.01  # share of intervals that follow no law but Poisson's: a pause must not be filled with spikes
_LEAST_INTERVALS = 10
# Conjugate priors that say next to nothing (eq. 5.8): normal for the mean, inverse gamma for the variance.
MEAN_PRIOR = 2e3, 2e5**2
VARIANCE_PRIOR = 0.01, 100.0


class Law(NamedTuple):
    """A family, with the mean and the variance of its intervals."""

    name: str
    mean: float
    variance: float

    @classmethod
    def poisson(cls, rate: float) -> "Law":
        """Of a cell whose past says nothing."""
        return cls(GAMMA, 1 / rate, 1 / rate**2)

    @property
    def terms(self) -> Floats:
        """-2 log density is the product of these with 1, s, s², log s and log² s."""
        mean, variance = self.mean, self.variance
        if self.name == GAUSSIAN:  # eq. 5.5
            return np.array(
                [np.log(2 * np.pi * variance) + mean**2 / variance, -2 * mean / variance, 1 / variance, 0, 0]
            )
        if self.name == GAMMA:
            shape, scale = mean**2 / variance, variance / mean
            return np.array([2 * special.gammaln(shape) + 2 * shape * np.log(scale), 2 / scale, 0, 2 - 2 * shape, 0])
        width = np.log1p(variance / mean**2)
        centre = np.log(mean) - width / 2
        return np.array([np.log(2 * np.pi * width) + centre**2 / width, 0, 0, 2 - 2 * centre / width, 1 / width])

    def costs(self, intervals: Floats) -> Floats:
        """-2 log density of each."""
        logs = np.log(intervals)
        return np.asarray(self.terms @ [np.ones_like(logs), intervals, intervals**2, logs, logs**2])

    @property
    def prior_cost(self) -> float:
        """-2 log prior of the mean and the variance, less a constant. All families share it."""
        (centre, spread), (alpha, beta) = MEAN_PRIOR, VARIANCE_PRIOR
        return float(
            (self.mean - centre) ** 2 / spread + 2 * (alpha + 1) * np.log(self.variance) + 2 * beta / self.variance
        )


def best_mean(intervals: Floats, variance: float, prior: tuple[float, float] = MEAN_PRIOR) -> float:
    """Eq. 5.13."""
    return float((prior[0] / prior[1] + intervals.sum() / variance) / (1 / prior[1] + len(intervals) / variance))


def best_variance(intervals: Floats, mean: float, prior: tuple[float, float] = VARIANCE_PRIOR) -> float:
    """Eq. 5.15."""
    return float((prior[1] + ((intervals - mean) ** 2).sum() / 2) / (prior[0] + 1 + len(intervals) / 2))


def _fit(name: str, intervals: Floats, regularity_limit: float) -> Law:
    mean, logs = float(intervals.mean()), np.log(intervals)
    if name == GAUSSIAN:
        variance = best_variance(intervals, mean)
        for _ in range(3):
            mean = best_mean(intervals, variance)
            variance = min(best_variance(intervals, mean), (regularity_limit * mean) ** 2)
        return Law(name, mean, variance)
    if name == GAMMA:
        gap = max(np.log(mean) - logs.mean(), 1e-6)
        return Law(name, mean, mean**2 * 12 * gap / (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)))  # Minka's estimate
    width = max(float(logs.var()), 1e-6)
    mean = float(np.exp(logs.mean() + width / 2))
    return Law(name, mean, mean**2 * np.expm1(width))


def stray_costs(intervals: Floats, rate: float) -> Floats:
    """The most that each interval costs, whatever the law."""
    return np.asarray(2 * rate * intervals - 2 * np.log(STRAY * rate))


def total_cost(law: Law, intervals: Floats, rate: float) -> float:
    """-2 log posterior of a law, less a constant."""
    return float(np.minimum(law.costs(intervals), stray_costs(intervals, rate)).sum()) + law.prior_cost


def best_law(intervals: Floats, rate: float, regularity_limit: float, current: Law) -> Law:
    """The law with the most evidence, or `current` if none has more. All have two parameters, so fit decides."""
    if len(intervals) < _LEAST_INTERVALS:
        return current
    laws, stray = [current], stray_costs(intervals, rate)
    central = intervals[np.abs(intervals / np.median(intervals) - 1) <= 0.5]
    for name in NAMES:
        for kept in (intervals, central):
            for _ in range(3):
                if len(kept) >= _LEAST_INTERVALS:
                    laws.append(_fit(name, kept, regularity_limit))
                    kept = intervals[laws[-1].costs(intervals) <= stray]
    return min(laws, key=lambda law: total_cost(law, intervals, rate))
