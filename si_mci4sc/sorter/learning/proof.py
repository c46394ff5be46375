"""Whether undoing a motion explains held-out spikes better than leaving the traces as they are.

The same spikes are scored both ways. Each costs what the matcher minimises: the surprise of the spikes that explain it,
and what they leave of it, in a local noise that is fitted to that.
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
_SURE = 2.0  # standard errors, by which a gain must be above 0


class Gain(NamedTuple):
    """The log likelihood that a held-out spike gains on average, in nats."""

    mean: float
    error: float

    @classmethod
    def of(cls, by_chunk: Sequence[Floats]) -> "Gain":
        """Average the gains of spikes. Those of one chunk share the error of its motion, and are not independent."""
        sums, counts = np.array([[own.sum(), len(own)] for own in by_chunk]).T
        mean = sums.sum() / (count := max(counts.sum(), 1))
        return cls(float(mean), float(np.linalg.norm(sums - mean * counts) / count))

    @property
    def is_proven(self) -> bool:
        """Whether it is clearly above 0."""
        return self.mean > _SURE * self.error


def unexplained_costs(source: Source, traces: Floats, samples: Ints, channels: Ints) -> Floats:
    """Return minus the log likelihood of some events as a raised noise, but for a constant."""
    near, noise = source.nearest(_CHANNELS)[channels, :_CHANNELS], middle(bin_powers(traces))
    powers = (sweeps_at(traces, near, samples - _BEFORE, _LENGTH) ** 2).mean(2)
    powers = np.where(noise[near] > _LEAST_NOISE, powers / np.maximum(noise[near], _LEAST_NOISE), 1)
    return np.asarray(near.shape[1] * _LENGTH / 2 * np.log(np.maximum(powers.mean(1), _LEAST_NOISE)))


def matched_costs(source: Source, bank: Bank, window: Window, traces: Floats, samples: Ints, channels: Ints) -> Floats:
    """Match some traces, and return the cost of events in time order. It is infinite where no spike was matched."""
    if not len(bank.rank):
        return np.full(len(samples), np.inf)
    spikes = match(bank, traces)
    spike, event = pairs_between(spikes.start + float(window.before), samples.astype(float), _SAME_TIME)
    near = source.nearest(_CHANNELS)[channels[event], :_CHANNELS]
    is_part = (near == bank.channels[spikes.template[spike], :1]).any(1)
    spike, event = spike[is_part], event[is_part]
    priors = np.bincount(event, surprise(bank, spikes)[spike], len(samples)) / 2
    is_matched = np.bincount(event, minlength=len(samples)) > 0
    return np.where(is_matched, priors + unexplained_costs(source, traces, samples, channels), np.inf)
