"""The noise of the moment, as each template's matched filter sees it.

Whitening makes the variance of every filter 1 in the usual noise. Where the residual shows more, a spike must explain
that many times more, and its amplitude is held that much nearer the usual one. So a burst of noise is left in the
residual, and not fitted as a heap of spikes. Variances are geometric means, which a few spikes hardly move.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, Scalar
from si_mci4sc.base.kernels import inner_kernel, kernel
from si_mci4sc.base.vectors import LANES, filled, larger, largest, load, logarithm, onward, store, total
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.traces.noise_bursts import BIN

_LONG, _SHORT = 16, 2  # bins either side: about 50 ms for a burst of noise, and 8 ms for a lone artefact
_LONG_SLACK, _SHORT_SLACK = 1.0, 4.0  # what chance and faint cells add to a variance over so long
_MEAN_PER_GEOMETRIC = 1.2  # of the power of noise in a bin
_NEW = 0.2  # relative change of a variance that is worth solving a stretch again
_REACHED, _PEAK_WIDTH = 48, 4  # samples: of the bins that a spike touches, and of its filter's peak
UNRULY = 4.0  # a burst of noise is far from Gaussian, so evidence against it counts up to this many times less
PEELED = 1.0, 1.0
UNPEELED = 0.2, 0.1  # the shares of a lasting and of a brief rise that count, while it may still be spikes


class LocalNoise(NamedTuple):
    """For each template and bin."""

    variance: Floats
    power: Floats  # of the bin alone, or 1 if that is less. Rows are filled up to whole vectors
    is_new: Bools  # whether the variance changed when it was last measured
    least: Floats  # (templates,): the variance throughout the chunk

    @classmethod
    def steady(cls, templates: int, samples: int, levels: Floats | float = 1.0) -> "LocalNoise":
        """One level of noise throughout, for all templates or for each."""
        shape, least = (templates, samples // BIN + 1), np.ones(templates, np.float32) * np.float32(levels)
        power = np.ones((templates, -(-shape[1] // LANES) * LANES), np.float32)
        return cls(np.repeat(least[:, None], shape[1], 1), power, np.zeros(shape, bool), least)


def own_power(bank: Bank) -> Floats:
    """By what factor each template's spikes raise its filter's geometric mean. A fast cell is no noise to itself."""
    filled_bins = np.minimum(_REACHED * np.exp(-bank.filter_prior[:, 2] / 2) * np.sqrt(1 + bank.filter_prior[:, 1]), 1)
    return np.asarray((1 + bank.size**2 * _PEAK_WIDTH / BIN) ** filled_bins)


def measure_local_noise(local_noise: LocalNoise, scores: Floats, changed: Ints, since: int, shares: Floats) -> bool:
    """Measure again from the scores of the bins that `changed` in a round or later. False if no variance is new.

    `shares` are (templates, 2), of a lasting and of a brief rise.
    """
    logs = np.zeros(local_noise.power.shape[1] + 2 * LANES, np.float32)
    local_noise.is_new[:] = False
    return _measure(local_noise, scores, changed, since, shares, logs)


@inner_kernel
def lasting_variance(log_power: Scalar, share: Scalar) -> float:
    """From the mean log power of the bins of about 50 ms, of which a share counts. It is under 1 in the usual noise."""
    return float(share * _MEAN_PER_GEOMETRIC * np.exp(log_power) - _LONG_SLACK)


@inner_kernel
def brief_variance(log_power: Scalar, share: Scalar) -> float:
    """The same for about 8 ms."""
    return float(share * _MEAN_PER_GEOMETRIC * np.exp(log_power) - _SHORT_SLACK)


@inner_kernel
def _stays_under(sums: Floats, bins: int, span: Scalar, limit: float) -> bool:
    """Whether no `span` bins in a row add up to more than a limit, by their running `sums`."""
    span, top = min(span, bins), filled(0)
    for b in range(0, bins + 1 - span, LANES):
        top = larger(top, load(sums, b + span) - load(sums, b))
    return bool(largest(top) <= limit)


@kernel
def _measure(
    local_noise: LocalNoise, scores: Floats, changed: Ints, since: int, all_shares: Floats, sums: Floats
) -> bool:
    bins, long_span, short_span = local_noise.variance.shape[1], np.int64(2 * _LONG + 1), np.int64(2 * _SHORT + 1)
    has_news = False
    for u in range(len(scores)):
        shares = onward(all_shares, (u, 0))
        least_long = long_span * np.log((1 + _LONG_SLACK) / _MEAN_PER_GEOMETRIC / shares[0])
        least_short = short_span * np.log((1 + _SHORT_SLACK) / _MEAN_PER_GEOMETRIC / shares[1])
        rounds, power, least = onward(changed, (u, 0)), onward(local_noise.power, (u, 0)), local_noise.least[u]
        variances, is_new, running = onward(local_noise.variance, (u, 0)), local_noise.is_new[u], onward(sums, 0)
        for b in range(bins):
            if rounds[b] >= since:
                energy = filled(0)
                for t in range(0, BIN, LANES):
                    energy += load(scores, (u, b * BIN + t)) * load(scores, (u, b * BIN + t))
                power[b] = max(total(energy) / np.float32(BIN), np.float32(1))
        for b in range(0, bins, LANES):
            store(sums, b + 1, logarithm(load(power, b)))
        is_calm, summed = True, np.float32(0)
        for b in range(bins):
            running[b + 1] = summed = summed + running[b + 1]
            is_calm &= variances[b] == least
        is_calm &= _stays_under(sums, bins, long_span, least_long) & _stays_under(sums, bins, short_span, least_short)
        for b in range(0 if is_calm else bins):
            start = max(min(b - _LONG, bins - long_span), 0)
            long = running[min(start + long_span, bins)] - running[start]
            short, variance = running[min(b + _SHORT + 1, bins)] - running[max(b - _SHORT, 0)], 1.0
            if long > least_long:
                variance = lasting_variance(long / long_span, shares[0])
            if short > least_short:
                variance = max(variance, brief_variance(short / short_span, shares[1]))
            variance = max(variance, least)
            is_new[b] = abs(variance - variances[b]) > _NEW * variance
            has_news |= is_new[b]
            if is_new[b] or variance == least:
                variances[b] = variance
    return has_news
