"""How a waveform is stored: as weights of shared temporal components, on the channels around its largest."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, lanczos, rows_by_label
from si_mci4sc.base.vectors import LANES
from si_mci4sc.sorter.matching.templates import Window, derivative
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.source import Source

TAPS, PHASES = 8, 16  # of the interpolation between samples
QUARTET = 4  # channels that are projected at once, on as many components
LONGEST_LAG, LAG_STEPS = 24, 8  # samples by which a stored waveform can be moved, and steps in each
# Up to each rank among the nearest channels, so many components for each sample of the window. A half holds 99.9 % of
# a spike, and a sixth 98 %.
_GRADES = (4, 1 / 2), (12, 1 / 3), (32, 1 / 6), (64, 1 / 12)
MOST_SLOTS = _GRADES[-1][0]
_RISE, _FALL, _SMOOTH = 10, 14, 2.5  # samples over which any spike grows, fades and stays correlated
_LINKED = 0.025  # of a channel's own gain in the whitener: a neighbour's is about a third of this by chance


@cache
def components(window: Window) -> Floats:
    """(components, samples): orthonormal waveforms that span any brief, smooth one, the most useful first."""
    lags = np.arange(window.length) - window.before
    envelope = 1 / (1 + np.abs(lags / np.where(lags < 0, _RISE, _FALL)) ** 1.5)
    vectors = np.linalg.eigh(np.outer(envelope, envelope) / (1 + ((lags[:, None] - lags) / _SMOOTH) ** 2))[1]
    vectors = vectors.T[::-1][: _count(window, _GRADES[0][1])]
    return np.ascontiguousarray(vectors * np.sign(vectors[:, window.before, None]), np.float32)


def _count(window: Window, share: float) -> int:
    return LANES * max(round(share * window.length / LANES), 1)


@cache
def projectors(window: Window) -> Floats:
    """(phase, TAPS + samples, component): from samples that start TAPS / 2 - 1 before a window, to its weights."""
    sinc, out = lanczos(TAPS, PHASES), np.zeros((PHASES, window.length + TAPS, len(components(window))))
    for tap in range(TAPS):
        out[:, tap : tap + window.length] += (sinc[:, tap] / sinc.sum(1))[:, None, None] * components(window).T
    return out.astype(np.float32)


@cache
def shifters(window: Window) -> Floats:
    """(lag, component, component): from weights to those of a window that starts later, from -LONGEST_LAG on."""
    lags, samples = np.arange(-LONGEST_LAG * LAG_STEPS, LONGEST_LAG * LAG_STEPS + 1), np.arange(window.length)
    sincs = np.sinc(np.arange(1 - window.length, window.length) - lags[:, None] / LAG_STEPS).astype(np.float32)
    moves = sincs[:, samples[:, None] - samples + window.length - 1]
    return np.ascontiguousarray(components(window) @ moves @ components(window).T)


@cache
def slopes(window: Window) -> Floats:
    """(component, component): from weights to those of the waveform's derivative."""
    return np.asarray(derivative(components(window)) @ components(window).T)


@dataclass(frozen=True)
class Layout:
    """What each feature of a row is, given the row's channel."""

    window: Window
    channels: Ints  # (channels, slots): those on which a spike is seen, nearest first, and then -1
    starts: Ints  # (slots + 1,): the first feature of each slot
    dead_ms: float = 0.0  # after a row, within which its electrode can have no other

    @classmethod
    def of(
        cls, source: Source, whitener: Conditioner, window: Window, radius_um: float, spans: Iterable[Ints] = ()
    ) -> "Layout":
        """Lay out spikes that are seen within a radius, and from the first channel of each span on all of it."""
        is_seen = _reach(source, whitener, radius_um)
        for span in spans:
            is_seen[span[0], span] = True
        return cls.among(window, source.nearest(source.channels), is_seen, source.nearest(1).shape[1])

    @classmethod
    def among(cls, window: Window, nearest: Ints, is_seen: Bools, together: int = 1) -> "Layout":
        """From all channels by their distance from each, and whether it is seen there. So many share one position."""
        seen = [row[own[row]][:MOST_SLOTS] for row, own in zip(nearest, is_seen, strict=True)]
        channels = np.full((len(seen), QUARTET * -(-max(map(len, seen)) // QUARTET)), -1)
        for row, own in zip(channels, seen, strict=True):
            row[: len(own)] = own
        firsts = np.arange(channels.shape[1]) // QUARTET * QUARTET
        grades = np.searchsorted([rank for rank, _ in _GRADES], firsts * (firsts >= together), "right")
        return cls(window, channels, np.cumsum([0, *(_count(window, _GRADES[grade][1]) for grade in grades)]))

    @cached_property
    def slots(self) -> Ints:
        """(channels, channels): the slot of the second in a row of the first, or -1."""
        slots, (home, slot) = np.full((len(self.channels),) * 2, -1), np.nonzero(self.channels >= 0)
        slots[home, self.channels[home, slot]] = slot
        return slots

    @cached_property
    def counts(self) -> Ints:
        """(channels, channels): how many components of the second a row of the first holds."""
        return np.asarray(np.append(np.diff(self.starts), 0)[self.slots])

    @property
    def components(self) -> Floats:
        """(components, samples)."""
        return components(self.window)

    def around(self, channel: int) -> Ints:
        """The channels that a spike can reach from one, nearest first."""
        return np.asarray(self.channels[channel][self.channels[channel] >= 0])

    def taken_from(self, part: "Layout", places: Ints, homes: Ints, features: Ints) -> Ints:
        """Convert the features that rows have at some homes of a part, whose channels have some `places` here."""
        late, out = self.window.before - part.window.before, np.zeros((len(homes), self.starts[-1]), np.int16)
        change = part.components @ self.components[:, late : late + part.window.length].T
        for home, rows in enumerate(rows_by_label(homes, 0)):
            own, new = features[rows], np.zeros((len(rows), self.starts[-1]), np.float32)
            for old, slot in enumerate(self.slots[places[home], places[part.around(home)]] if len(rows) else ()):
                if slot >= 0:
                    theirs, mine = (
                        own[:, slice(*part.starts[old : old + 2])],
                        new[:, slice(*self.starts[slot : slot + 2])],
                    )
                    mine[:] = theirs @ change[: theirs.shape[1], : mine.shape[1]]
            out[rows] = np.clip(np.rint(new), -(2**15), 2**15 - 1)
        return out


def _reach(source: Source, whitener: Conditioner, radius_um: float) -> Bools:
    """(channels, channels): whether a spike on one is seen on another.

    Whitening links electrodes that lie far apart only if they share some noise. Otherwise what happens on both at once
    is two cells.
    """
    rows, neighbours, response = np.arange(source.channels)[:, None], whitener.neighbours, whitener.response
    gains = np.abs(response[:, :, 1 : response.shape[2] // 4].mean(2))  # where spikes are large
    is_near = source.distances <= radius_um
    enters = is_near[rows, neighbours] | (gains > _LINKED * gains[:, :1])
    return np.column_stack([is_near[:, row[used]].any(1) for row, used in zip(neighbours, enters, strict=True)])
