"""Whether undoing a motion explains held-out spikes better than leaving the traces as they are.

The same spikes are scored both ways, by the matcher's likelihood. Its term for firing, the log rate of a spike's
template, falls by log 2 for a cell that is learned in two pieces. The whole falls if two cells have become one. But
interpolation itself moves the whole by several nats either way, with no effect on which cell a spike is given to. So
the whole is weighed down, and no one spike counts for more than a bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, middle, sweeps_at
from si_mci4sc.base.trains import pairs_between
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.peeling import match, surprise
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.traces.noise_bursts import bin_powers
from si_mci4sc.sorter.traces.source import Source

_CHANNELS, _BEFORE, _LENGTH = 8, 8, 24  # on which a spike is scored, and its samples
_SAME_TIME = 8  # samples, within which a matched spike is a part of it
_LEAST_NOISE = 0.05  # the variance of a channel that has anything in it
_BOUND = 3.0  # nats, for one spike
_WEIGHTS = 1.0, 0.25  # of the firing, and of the whole
_UNMATCHED = 20.0  # minus the log of a rate below any template's
_SURE = 2.0  # standard errors, by which a gain must be above 0


class Gain(NamedTuple):
    """The log likelihood that a held-out spike gains on average, in nats."""

    mean: float
    error: float

    @classmethod
    def between(cls, without: Sequence[Floats], undone: Sequence[Floats]) -> "Gain":
        """Compare the `costs` of some chunks. A chunk's spikes share the error of its motion, and count as one draw."""
        gains = [np.clip(a - b, -_BOUND, _BOUND) @ _WEIGHTS for a, b in zip(without, undone, strict=True)]
        sums, counts = np.array([[np.nansum(own), np.isfinite(own).sum()] for own in gains]).T
        mean = sums.sum() / (count := max(counts.sum(), 1))
        return cls(float(mean), float(np.linalg.norm(sums - mean * counts) / count))

    @property
    def is_proven(self) -> bool:
        """Whether it is clearly above 0."""
        return self.mean > _SURE * self.error


def _as_noise(source: Source, traces: Floats, samples: Ints, channels: Ints) -> Floats:
    """Return minus the log likelihood of some events as a raised noise, but for a constant."""
    near, noise = source.nearest(_CHANNELS)[channels, :_CHANNELS], middle(bin_powers(traces))
    powers = (sweeps_at(traces, near, samples - _BEFORE, _LENGTH) ** 2).mean(2)
    powers = np.where(noise[near] > _LEAST_NOISE, powers / np.maximum(noise[near], _LEAST_NOISE), 1)
    return np.asarray(near.shape[1] * _LENGTH / 2 * np.log(np.maximum(powers.mean(1), _LEAST_NOISE)))


def costs(
    source: Source, bank: Bank, window: Window, traces: tuple[Floats, Floats], samples: Ints, homes: Ints
) -> Floats:
    """Return minus the (events, 2) log likelihoods of some events in time order: of their firing, and in all.

    The `traces` and the (2, events) `homes`, on which the events are largest, are those before and after any motion is
    undone. An event that no matched spike explains is scored as a raised noise in the first.
    """
    found = np.column_stack([np.full(len(samples), _UNMATCHED), _as_noise(source, traces[0], samples, homes[0])])
    if not len(bank.rank):
        return found
    spikes = match(bank, traces[1])
    spike, event = pairs_between(spikes.start + float(window.before), samples.astype(float), _SAME_TIME)
    templates = spikes.template[spike]
    is_part = (source.nearest(_CHANNELS)[homes[1, event], :_CHANNELS] == bank.channels[templates, :1]).any(1)
    order = np.flatnonzero(is_part)[np.argsort(-bank.size[templates[is_part]], kind="stable")]
    matched, largest = np.unique(event[order], return_index=True)
    priors = np.bincount(event[order], surprise(bank, spikes)[spike[order]], len(samples)) / 2
    found[matched, 0] = -np.log(bank.rates[templates[order[largest]]])
    found[matched, 1] = np.minimum(found[:, 1], priors + _as_noise(source, traces[1], samples, homes[1]))[matched]
    return found
