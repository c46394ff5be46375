"""The noise of the moment, as each template's matched filter sees it.

Whitening makes the variance of every filter 1 in the usual noise. Where the residual shows more, a spike must explain
that many times more, and its amplitude is held that much nearer the usual one. So a burst of noise is left in the
residual, and not fitted as a heap of spikes. Variances are geometric means, which a few spikes hardly move.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, Scalar
from si_mci4sc.base.kernels import inner_kernel, kernel
from si_mci4sc.traces.bursts import BIN

_LONG, _SHORT = 16, 2  # bins either side: about 50 ms for a burst of noise, and 8 ms for a lone artefact
_AROUND, _CALMER = 8, 5  # bins either side of a spike, and the rank of the one that stands for their noise
_LONG_SLACK, _SHORT_SLACK = 1.0, 4.0  # what chance and faint cells add to a variance over so long
_MEAN_PER_GEOMETRIC = 1.2  # of the power of noise in a bin
_NEW = 0.2  # relative change of a variance that is worth solving a stretch again
UNRULY = 4.0  # a burst of noise is far from Gaussian, so evidence against it counts up to this many times less
PEELED = 1.0, 1.0
UNPEELED = 0.2, 0.1  # the shares of a lasting and of a brief rise that count, while it may still be spikes


class Unrest(NamedTuple):
    """For each template and bin."""

    variance: Floats
    log_power: Floats  # of the bin alone, or 0 if that is less
    is_new: Bools  # whether the variance changed when it was last measured
    least: Floats  # (templates,): the variance throughout the chunk

    @classmethod
    def steady(cls, templates: int, samples: int, levels: Floats | float = 1.0) -> "Unrest":
        """One level of noise throughout, for all templates or for each."""
        shape, least = (templates, samples // BIN + 1), np.ones(templates, np.float32) * np.float32(levels)
        return cls(np.repeat(least[:, None], shape[1], 1), np.zeros(shape, np.float32), np.zeros(shape, bool), least)


def noise_around(unrest: Unrest, first_power: Floats, templates: Ints, starts: Ints) -> Floats:
    """The variance of some spikes' filters: in the calmer bins nearby before peeling, or on their calmer side after.

    Peeling can absorb noise, and a spike's own misfit raises the variance where it lies.
    """
    bins = np.clip(starts[:, None] // BIN + np.arange(-_AROUND, _AROUND + 1), 0, first_power.shape[1] - 1)
    before = np.exp(np.partition(first_power[templates[:, None], bins], _CALMER)[:, _CALMER])
    return np.asarray(np.maximum(before, unrest.variance[templates[:, None], bins[:, [2, -3]]].min(1)))


@inner_kernel
def _stays_under(sums: Floats, span: Scalar, limit: float) -> bool:
    """Whether no `span` bins in a row add up to more than a limit, by their running `sums`."""
    later, over = sums[min(span, len(sums) - 1) :], 0
    for b in range(len(later)):
        over += later[b] - sums[b] > limit
    return over == 0


@kernel
def measure_unrest(unrest: Unrest, scores: Floats, is_stale: Bools, shares: tuple[float, float], sums: Floats) -> None:
    """Measure again, from scores that have changed in some bins.

    The scores fill every bin, and `sums` is room for a value between all bins.
    """
    bins, long_span, short_span = unrest.variance.shape[1], np.int64(2 * _LONG + 1), np.int64(2 * _SHORT + 1)
    least_long = long_span * np.log((1 + _LONG_SLACK) / _MEAN_PER_GEOMETRIC / shares[0])
    least_short = short_span * np.log((1 + _SHORT_SLACK) / _MEAN_PER_GEOMETRIC / shares[1])
    for u in range(len(scores)):
        row, stale, log_power = scores[u], is_stale[u], unrest.log_power[u]
        variances, is_new, least = unrest.variance[u], unrest.is_new[u], unrest.least[u]
        total, is_calm = 0.0, True
        for b in range(bins):
            if stale[b]:
                first, power = np.uint64(b * BIN), np.float32(0)  # unsigned, or Numba would check each index's sign
                for t in range(np.uint64(BIN)):
                    power += row[first + t] * row[first + t]
                log_power[b] = np.log(power / np.float32(BIN)) if power > BIN else 0
            total += log_power[b]
            sums[b + 1], is_new[b] = total, False
            is_calm &= variances[b] == least
        if is_calm and _stays_under(sums, long_span, least_long) & _stays_under(sums, short_span, least_short):
            continue
        for b in range(bins):
            start = max(min(b - _LONG, bins - long_span), 0)
            long = sums[min(start + long_span, bins)] - sums[start]
            short, variance = sums[min(b + _SHORT + 1, bins)] - sums[max(b - _SHORT, 0)], 1.0
            if long > least_long:
                variance = shares[0] * _MEAN_PER_GEOMETRIC * np.exp(long / long_span) - _LONG_SLACK
            if short > least_short:
                variance = max(variance, shares[1] * _MEAN_PER_GEOMETRIC * np.exp(short / short_span) - _SHORT_SLACK)
            variance = max(variance, least)
            is_new[b] = abs(variance - variances[b]) > _NEW * variance
            if is_new[b] or variance == least:
                variances[b] = variance
