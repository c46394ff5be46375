"""Fit a sorting's mean waveforms to each of its spikes, and take them out of the traces.

All is at the recording's own rate and in its own units, filtered or not. Fits are judged on
differences over a fraction of a millisecond, which slow noise and offsets hardly enter.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import signal

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.trains import Spikes, on_one_clock
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.traces.source import Source

_DIFFERENCE_MS, _SHIFT_MS = 0.2, 0.2
_CHUNK_SECONDS = 1.0
_AMPLITUDES = 0.0, 2.0
_SEEN = 0.002  # of the noise's power, from which a channel is part of a template
_LEAST_TIMED = 0.3  # amplitude, below which a spike says little of its delay
_AVERAGED = 1000  # spikes of a unit, about, at most


@dataclass(frozen=True)
class Subtraction:
    """Templates, and where and how large each spike is."""

    templates: list[Floats]  # (samples, c), each on a range of channels
    first_channels: Ints  # of those ranges
    segments: Ints  # of each spike, in time order, as are the rest
    starts: Ints  # its template's first sample
    units: Ints
    amplitudes: Floats
    delays: Floats  # the part of a sample by which it comes after its start

    @classmethod
    def of(cls, arrays: Any) -> "Subtraction":
        """From arrays or nested lists, by name."""
        rest = {part.name: np.asarray(arrays[part.name]) for part in fields(cls)[1:]}
        return cls([np.asarray(template, np.float32) for template in arrays["templates"]], **rest)

    @cached_property
    def bases(self) -> list[Floats]:
        """For each unit, (3, samples * c): its template and the first two derivatives."""
        slopes = [_derivative(template) for template in self.templates]
        return [np.stack([t, s, _derivative(s)]).reshape(3, -1) for t, s in zip(self.templates, slopes, strict=True)]

    @cached_property
    def _clock(self) -> Ints:
        return on_one_clock(self.segments, self.starts)

    def between(self, segment: int, first: int, last: int) -> range:
        """The spikes that start from one sample to before another."""
        return range(*np.searchsorted(self._clock, on_one_clock(segment, np.array([first, last]))))

    def waveform(self, unit: int, amplitude: float, delay: float) -> Floats:
        """Of one spike."""
        weights = np.array([amplitude, -amplitude * delay, amplitude * delay**2 / 2], np.float32)
        return np.asarray(weights @ self.bases[unit]).reshape(self.templates[unit].shape)

    def subtract(self, traces: Floats, segment: int, first: int) -> None:
        """From (samples, channels) traces that begin at sample `first`, in place."""
        length = len(self.templates[0]) if self.templates else 0
        for n in self.between(segment, first - length + 1, first + len(traces)):
            at, channel = self.starts[n] - first, self.first_channels[self.units[n]]
            spike = self.waveform(self.units[n], self.amplitudes[n], self.delays[n])[max(-at, 0) : len(traces) - at]
            traces[max(at, 0) : at + length, channel : channel + spike.shape[1]] -= spike


def _derivative(template: Floats) -> Floats:
    padded = np.pad(template, ((2, 2), (0, 0)))
    return np.asarray((8 * (padded[3:-1] - padded[1:-3]) - (padded[4:] - padded[:-4])) / 12)


def chunks_of(source: Source) -> list[tuple[int, int, int]]:
    """The segment, the first sample and the end of pieces that cover a recording, and a little before it."""
    step = round(_CHUNK_SECONDS * source.rate)
    return [
        (segment, first, first + step)
        for segment, length in enumerate(source.lengths)
        for first in range(-step // 2, length, step)
    ]


def fit_subtraction(source: Source, spikes: Spikes, ms_before: float, ms_after: float, workers: Workers) -> Subtraction:
    """Average, fit each spike, and mend the averages from what is left: overlaps and jitter blur them at first."""
    before, length = round(ms_before * source.rate / 1000), round((ms_before + ms_after) * source.rate / 1000)
    lag = max(round(_DIFFERENCE_MS * source.rate / 1000), 1)
    order = np.lexsort((spikes.samples, spikes.segments))
    count, blank = len(order), np.zeros((length, 0), np.float32)
    model = Subtraction(
        [blank] * spikes.units,
        np.zeros(spikes.units, np.int64),
        spikes.segments[order],
        spikes.samples[order] - before,
        spikes.labels[order],
        np.ones(count),
        np.zeros(count),
    )
    model = _averaged(source, model, lag)
    return _averaged(source, _fitted(source, model, lag, workers), lag)


def _averaged(source: Source, model: Subtraction, lag: int) -> Subtraction:
    """With the mean of what each unit's spikes leave added to its template, on the channels where it is seen."""
    if not model.templates:
        return model
    length, units = len(model.templates[0]), len(model.templates)
    totals, counts = np.zeros((units, length, source.channels)), np.zeros(units)
    chance = _AVERAGED / np.maximum(np.bincount(model.units, minlength=units), 1)
    is_used = np.random.default_rng(0).random(len(model.units)) < chance[model.units]
    variances = []
    for segment, first, last in chunks_of(source):
        rows = [n for n in model.between(segment, first, last) if is_used[n]]
        if rows:
            first, last = model.starts[rows[0]], model.starts[rows[-1]] + length
            traces = source.mended(segment, first, last)[0]
            if model.templates[0].size:
                model.subtract(traces, segment, first)
            variances.append(((traces[lag:length] - traces[: length - lag]) ** 2).mean(0))
            for n in rows:
                totals[model.units[n]] += traces[model.starts[n] - first :][:length]
                counts[model.units[n]] += 1
    noise = np.median(variances, axis=0) if variances else np.zeros(source.channels)
    taper, edge = signal.windows.tukey(length, 0.25)[:, None], max(length // 16, 1)
    templates, firsts = [], []
    for total, count, old, channel in zip(
        totals, np.maximum(counts, 1), model.templates, model.first_channels, strict=True
    ):
        mean = total / count
        mean = (mean - np.linspace(mean[:edge].mean(0), mean[-edge:].mean(0), length)) * taper
        mean[:, channel : channel + old.shape[1]] += old
        excess = ((mean[lag:] - mean[:-lag]) ** 2).mean(0) / np.maximum(noise, 1e-30) - 2 / count
        seen = np.flatnonzero((excess > _SEEN) | (excess == excess.max()))
        mean *= np.isin(np.arange(source.channels), seen)
        templates.append(mean[:, seen[0] : seen[-1] + 1].astype(np.float32))
        firsts.append(seen[0])
    return replace(model, templates=templates, first_channels=np.array(firsts))


def _fitted(source: Source, model: Subtraction, lag: int, workers: Workers) -> Subtraction:
    """With each spike's time and amplitude fitted in turn, while the others are subtracted."""
    if not model.templates:
        return model
    length, reach = len(model.templates[0]), round(_SHIFT_MS * source.rate / 1000)
    filters, searches = [], []
    for template, basis in zip(model.templates, model.bases, strict=True):
        padded = np.pad(basis[:2].reshape(2, *template.shape), ((0, 0), (lag, lag), (0, 0)))
        weights = 2 * padded[:, lag:-lag] - padded[:, : -2 * lag] - padded[:, 2 * lag :]
        flat, main = weights.reshape(2, -1), np.argsort(-(weights[0] * template).sum(0))[:4]
        filters.append((np.linalg.pinv(flat @ basis[:2].T) @ flat).astype(np.float32))
        shifted = [np.pad(weights[0][:, main], ((shift, 2 * reach - shift), (0, 0))) for shift in range(2 * reach + 1)]
        searches.append((main, np.reshape(shifted, (len(shifted), -1))))
    starts, amplitudes, delays = model.starts.copy(), model.amplitudes.copy(), model.delays.copy()

    def fit_chunk(chunk: tuple[int, int, int]) -> None:
        rows = model.between(*chunk)
        if not rows:
            return
        first = model.starts[rows[0]] - reach
        traces = source.mended(chunk[0], first, model.starts[rows[-1]] + length + reach)[0]
        model.subtract(traces, chunk[0], first)
        for n in rows:
            unit, at = model.units[n], model.starts[n] - first - reach
            channel, template = model.first_channels[unit], model.templates[unit]
            window = traces[at : at + length + 2 * reach, channel : channel + template.shape[1]]
            window[reach : reach + length] += template
            level, (main, search) = window[0], searches[unit]
            shift = int((search @ (window[:, main] - level[main]).ravel()).argmax())
            amplitude, slope = filters[unit] @ (window[shift : shift + length] - level).ravel()
            starts[n], amplitudes[n] = first + at + shift, min(max(amplitude, _AMPLITUDES[0]), _AMPLITUDES[1])
            delays[n] = min(max(-slope / max(amplitude, _LEAST_TIMED), -1), 1)
            window[shift : shift + length] -= model.waveform(unit, amplitudes[n], delays[n])

    workers.map(fit_chunk, chunks_of(source), "fitting spikes")
    order = np.lexsort((starts, model.segments))
    return replace(
        model, starts=starts[order], units=model.units[order], amplitudes=amplitudes[order], delays=delays[order]
    )
