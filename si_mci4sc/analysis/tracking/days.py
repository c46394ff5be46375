"""One recording's units, in the form in which days are compared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.traces.faults import observed

RATE_KHZ = 20.0
BEFORE, LENGTH = 18, 56  # samples around a spike's extreme, which any sorter's templates hold
_KEPT = 24  # channels, the largest
_FINE = 8  # steps in a sample, at which the extreme is sought
_TROUGH_SHARE = 0.6  # of the peak, from which a spike is timed at its trough
_TAPERED = 0.25  # share of the window
_BETWEEN_SEGMENTS_S = 1e4


@dataclass(frozen=True)
class Day:
    """Units with their waveforms and their spikes."""

    positions: Floats  # (channels, 2 or 3), in µm
    channels: Ints  # (units, c): the largest first
    waveforms: Floats  # (units, c, LENGTH)
    trains: Sequence[Floats]  # in seconds and in order. Segments lie far apart
    seconds: float
    precisions: Floats  # the share of each unit's spikes that are one cell's, as far as its sorter says
    sizes: Sequence[Floats] | None  # of each spike, on any scale

    @classmethod
    def of(
        cls,
        positions: Floats,
        templates: Floats,
        times_ms: Floats,
        trains: Sequence[Floats],
        seconds: float,
        precisions: Floats,
        sizes: Sequence[Floats] | None = None,
    ) -> "Day":
        """From band-passed (units, samples, channels) templates."""
        channels = np.argsort(-np.ptp(templates, axis=1), axis=1, kind="stable")[:, :_KEPT]
        pairs = zip(templates, channels, strict=True)
        waveforms = np.reshape([_centred(one[:, own].T, times_ms) for one, own in pairs], (*channels.shape, LENGTH))
        return cls(positions, channels, waveforms, trains, seconds, precisions, sizes)

    @classmethod
    def of_results(cls, positions: Floats, results: Results, lengths: Ints) -> "Day":
        """From one of our sorters, on segments of so many samples."""
        spikes, rate, count = results.spikes, results.sampling_frequency, len(results.unit_ids)
        (trains, rows), precisions = by_unit(spikes, count, rate, lengths), np.ones(count)
        if "confidence" in (spikes.dtype.names or ()):  # old folders lack it, and the published variant's is NaN
            confidences = np.nan_to_num(spikes["confidence"], nan=1.0)
            precisions = np.array([confidences[own].sum() / max(len(own), 1) for own in rows], float)
        templates, sizes = results.templates[:count], [spikes["amplitude"][own] for own in rows]
        seconds = np.diff(observed(results.masked, list(lengths), len(positions))[:, 1:]).sum() / rate
        return cls.of(positions, templates, results.template_times_ms, trains, seconds, precisions, sizes)

    def __len__(self) -> int:
        return len(self.trains)

    def select(self, rows: Ints) -> "Day":
        """With some of its units."""
        trains, sizes = [self.trains[row] for row in rows], self.sizes and [self.sizes[row] for row in rows]
        channels, waveforms = self.channels[rows], self.waveforms[rows]
        return Day(self.positions, channels, waveforms, trains, self.seconds, self.precisions[rows], sizes)

    def footprint(self, unit: int) -> Floats:
        """The norm of its waveform on every channel."""
        sizes = np.linalg.norm(self.waveforms[unit], axis=1)
        return np.asarray(np.bincount(self.channels[unit], sizes, len(self.positions)), float)

    def waveform(self, unit: int, channels: Ints) -> Floats:
        """On any channels."""
        return np.asarray((channels[:, None] == self.channels[unit]) @ self.waveforms[unit])


def by_unit(spikes: np.ndarray, count: int, rate: float, lengths: Ints) -> tuple[list[Floats], list[Ints]]:
    """The trains of a `Day` from a table of spikes and the lengths of its segments, and the rows of each train."""
    origins = np.cumsum(np.append(0, lengths / rate + _BETWEEN_SEGMENTS_S))
    times = origins[spikes["segment_index"]] + spikes["sample_index"] / rate
    rows = [own[np.argsort(times[own], kind="stable")] for own in rows_by_label(spikes["unit_index"], count)]
    return [times[own] for own in rows], rows


def _centred(waveform: Floats, times_ms: Floats) -> Floats:
    """On the common grid, around the extreme of its first channel."""
    step, samples = times_ms[1] - times_ms[0], waveform.shape[1]
    fine = fft.irfft(fft.rfft(waveform[0]), _FINE * samples)
    extreme = (fine.argmin() if -fine.min() > _TROUGH_SHARE * fine.max() else fine.argmax()) / _FINE
    points = extreme + (np.arange(LENGTH) - BEFORE) / (RATE_KHZ * step)
    weights = np.sinc(points - np.arange(samples)[:, None]) * signal.windows.tukey(LENGTH, _TAPERED)
    return np.asarray(waveform @ weights)
