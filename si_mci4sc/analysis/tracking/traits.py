"""The few numbers by which a cell is known again: where it is, the shape of its spike, and how it fires."""

from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from si_mci4sc.analysis.tracking.days import BEFORE, LENGTH, RATE_KHZ, Day
from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.traces.geometry import pitch


class Trait(NamedTuple):
    """A first guess at how it changes in one cell between days. The data soon outweigh it."""

    change: float  # the scale of that change; for a place, in pitches of the contacts
    counting: float  # the variance that a single spike would add
    moves: bool  # whether it changes more when the electrode has moved
    cut_off: float = 0.0  # its further change at the end of a shank, which sees part of a cell, for a move of one pitch


TRAITS = {
    "x": Trait(0.1, 0.1, True),
    "y": Trait(0.1, 0.1, True, 0.5),
    "spread": Trait(0.1, 0.1, True, 0.2),  # log of the number of channels that share its energy
    "size": Trait(0.3, 0.1, True, 0.2),  # log
    "frequency": Trait(0.06, 0.03, True),  # the mean log frequency of its energy
    "skew": Trait(0.04, 0.03, True),  # how much higher its peaks are than its troughs are deep
    "lean": Trait(0.06, 0.03, True),  # and how much steeper it falls than it rises
    "duration": Trait(0.04, 0.03, False),  # log of the time from the extreme to the rebound
    "variety": Trait(0.3, 1.0, True),  # log of how much its shape differs between channels
    "rate": Trait(0.3, 1.0, False),  # log
    "bursts": Trait(0.04, 0.25, False),  # the root of the share of its intervals that are short, less a Poisson train's
    "runs": Trait(0.04, 0.25, False),  # and of those that are a little longer
    "irregularity": Trait(0.08, 1.0, False),  # the SD of the log intervals between its bursts
    "coupling": Trait(0.08, 3.0, False),  # by what share its rate rises with one SD of the other units' activity
    "fatigue": Trait(0.02, 0.3, False),  # by what share a spike is smaller just after another
}
PLACE, Y = slice(0, 2), 1
_SHAPED_ON = 4  # channels
_RIM = 0.3  # of the largest channel: weights vanish here, so that a centre does not jump when that channel changes
_FINE = 8  # steps in a sample
_LOWEST_KHZ = 0.1
_BURST_S, _RUN_S, _LONGEST_S = 0.012, 0.05, 1e3  # intervals: in a burst, in a run, and across two segments
_RECOVERY_S = 0.025  # in which a spike regains its size, roughly
_LEAST_VARIETY = 0.02  # which noise gives any template
_BIN_S = 0.1  # in which units are seen to fire together
_RING_UM = 12.0  # the radius on which channels that share a position are laid out
_END_UM = 40.0  # within which of a shank's end a cell's waveform is cut off
_SHANK_UM = 100.0  # contacts that are further apart see no cell in common


class Layout(NamedTuple):
    """The contacts of a probe."""

    places: Floats  # (channels, 2): no two are the same
    shanks: Ints  # of each channel. Each shank or group moves on its own
    pitch: float

    @classmethod
    def of(cls, positions: Floats) -> "Layout":
        """From the positions that the sorter had."""
        places, kinds = positions[:, :2].astype(float), np.unique(positions[:, :2], axis=0, return_inverse=True)[1]
        for kind in np.flatnonzero(np.bincount(kinds.ravel()) > 1):
            rows = np.flatnonzero(kinds == kind)
            angles = 2 * np.pi * np.arange(len(rows)) / len(rows)
            places[rows] += _RING_UM * np.column_stack([np.cos(angles), np.sin(angles)])
        shanks = connected_components(cdist(places, places) <= _SHANK_UM, directed=False)[1]
        return cls(places, shanks, min(pitch(places), _SHANK_UM) or _RING_UM)

    def nearness_to_ends(self, channels: Ints) -> Floats:
        """From 1 for a channel at an end of its shank to 0 far from both."""
        depths = np.where(self.shanks[channels, None] == self.shanks, self.places[:, Y], np.nan)
        own = self.places[channels, Y]
        return np.asarray(np.exp(-np.minimum(own - np.nanmin(depths, 1), np.nanmax(depths, 1) - own) / _END_UM))


def traits_of(day: Day, layout: Layout) -> Floats:
    """(units, TRAITS), of units that all have spikes and a waveform. What cannot be measured is NaN."""
    shanks = layout.shanks[day.channels]
    sizes = np.linalg.norm(day.waveforms, axis=2) * (shanks == shanks[:, :1])
    weights, energies = np.maximum(sizes - _RIM * sizes.max(1, keepdims=True), 0), sizes**2
    centres = np.einsum("uc,ucd->ud", weights, layout.places[day.channels]) / weights.sum(1, keepdims=True)
    spreads = energies.sum(1) ** 2 / (energies**2).sum(1)
    shapes = [_shape(waveform[:_SHAPED_ON]) for waveform in day.waveforms]
    firing = [_firing(train, day.seconds) for train in day.trains]
    fatigue = list(map(_fatigue, day.trains, day.sizes)) if day.sizes else np.full(len(day), np.nan)
    extent = np.log(spreads), np.log(energies.sum(1)) / 2
    return np.column_stack([centres, *extent, shapes, firing, _couplings(day), fatigue])


def _shape(waveform: Floats) -> list[float]:
    """Its frequency, skew, lean, duration and variety."""
    spectra = fft.rfft(waveform, 4 * LENGTH)
    power = (np.abs(spectra) ** 2).sum(0)
    frequency = power @ np.log(fft.rfftfreq(4 * LENGTH, 1 / RATE_KHZ) + _LOWEST_KHZ) / power.sum()
    analytic = fft.ifft(spectra, 4 * LENGTH)  # its third moment needs no alignment, and so does not jump
    third = (np.abs(analytic) ** 2 * analytic).sum() / (np.abs(analytic) ** 3).sum()
    strengths, shapes = np.linalg.svd(waveform, full_matrices=False)[1:]
    after = fft.irfft(fft.rfft(shapes[0]), _FINE * LENGTH)[_FINE * BEFORE :]
    lobe = np.maximum(-np.sign(after[0]) * after / np.abs(after).max(), 0) ** 3 + 1e-12
    duration = np.log(lobe @ np.arange(1, len(lobe) + 1) / lobe.sum())
    return [frequency, third.real, third.imag, duration, np.log(strengths[1:].sum() / strengths[0] + _LEAST_VARIETY)]


def _firing(train: Floats, seconds: float) -> list[float]:
    """Its rate, bursts, runs and irregularity."""
    intervals = np.diff(train)
    intervals = intervals[(intervals > 0) & (intervals < _LONGEST_S)]
    counts = np.histogram(intervals, [0, _BURST_S, _RUN_S])[0]
    by_chance = -np.diff(np.exp(-len(train) / seconds * np.array([0, _BURST_S, _RUN_S])))
    shares = np.sqrt((counts + 3 / 8) / len(train)) - np.sqrt(by_chance)  # Anscombe's roots, whose variance is even
    pauses = intervals[intervals > _BURST_S]
    return [np.log(len(train) / seconds), *shares, np.log(pauses).std() if len(pauses) else 0.0]


def _fatigue(train: Floats, sizes: Floats) -> float:
    """The slope of its spikes' sizes against how recently it fired, or 0 if it never fired twice in short order."""
    recency = np.exp(-np.diff(train, prepend=-np.inf) / _RECOVERY_S)
    recency -= recency.mean()
    return float(-recency @ np.clip(np.nan_to_num(sizes / (np.median(sizes) or 1)), 0, 2) / (recency @ recency + 0.5))


def _couplings(day: Day) -> Floats:
    """After Okun et al. (2015), Diverse coupling of neurons to populations in sensory cortex."""
    sizes, total = np.array([len(train) for train in day.trains]), max(day.seconds / _BIN_S, 1)
    owners, weights = np.repeat(np.arange(len(day)), sizes), 1 / np.sqrt(sizes)  # so that no busy cell prevails
    bins = np.unique(np.concatenate(day.trains) // _BIN_S, return_inverse=True)[1]
    counts = sparse.csr_array((weights[owners], (owners, bins)))  # bins without a spike are left out, and count 0
    everyone, own = counts.sum(0), (counts * counts).sum(1)
    together, means = counts @ everyone, (everyone.sum() - counts.sum(1)) / total
    variances = (everyone @ everyone - 2 * together + own) / total - means**2
    return np.asarray(((together - own) / counts.sum(1) - means) / np.sqrt(np.maximum(variances, 1e-9)))
