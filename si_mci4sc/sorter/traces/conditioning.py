"""Band-pass, resample and whiten a chunk in one pass through the frequency domain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, Ints, aligned, fade
from si_mci4sc.base.fourier import BLOCKS, new_sheet, new_spectra, plan_for, put, to_spectra, to_traces
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.vectors import LANES, copy_transposed, filled, load, onward, store
from si_mci4sc.sorter.traces.chunks import BLOCK, BLOCKS_PER_CHUNK, CHUNK, HOP, MARGIN, Chunk, Grid
from si_mci4sc.sorter.traces.faults import FAULT, TONE
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.traces.tones import may_hold_tones, tones_in

_BATCH, _TRANSPOSED = 8, 16  # channels that are mixed at once, and that are read at once: a cache line of them
_BAND = 8  # frequencies that are mixed at once, and stay in the cache
_BLOCK_STARTS = HOP * np.minimum(np.arange(BLOCKS), BLOCKS_PER_CHUNK - 1)  # spare lanes repeat the last block
_NYQUIST_FADE = 0.1  # share of the band over which it ends, since a sharp edge would ring
_LEAST_GAIN = 0.02  # of a band-pass that is undone: what it all but removed cannot be had back
_NOTABLE_TONE = 0.25  # of the noise's power, from which the user is told of it
_END_FADE = 10  # samples
WAVEFORM_BLOCK = 256  # holds the longest waveform


def band_gain(frequencies: Floats, low: float, high: float) -> Floats:
    """Gain of a zero-phase Butterworth band-pass: second order below, where ringing is long."""
    rising = (frequencies / low) ** 4
    return np.asarray(rising / (1 + rising) / (1 + (frequencies / high) ** 16))


@dataclass(frozen=True)
class Conditioner:
    """A zero-phase filter from each channel's neighbours to that channel."""

    grid: Grid
    band: tuple[float, float]  # edges of the pass band, in Hz
    neighbours: Ints  # (channels, k): those that enter each output channel
    response: Floats  # (channels, k, frequencies): their gains on top of the band-pass, from 0 to half the working rate
    drops_tones: bool = True  # as a whitener does, and a plain band-pass does not
    aligns: bool = True  # whether it undoes the source's delays, which a model from before format 4 must not

    @classmethod
    def band_pass(cls, grid: Grid, band: tuple[float, float], scales: Floats) -> "Conditioner":
        """The band-pass alone, times a scale for each channel."""
        return cls(grid, band, np.arange(len(scales))[:, None], np.ones(3) * scales[:, None, None], False)

    @cached_property
    def pass_band(self) -> Floats:
        """Gain of the band-pass at the frequencies of a block. It ends below both Nyquist limits."""
        frequencies = fft.rfftfreq(BLOCK, 1 / self.grid.rate)
        limit = min(self.grid.rate, self.grid.recording_rate) / 2
        return np.asarray(band_gain(frequencies, *self.band) * fade((1 - frequencies / limit) / _NYQUIST_FADE))

    @cached_property
    def _impulse(self) -> Floats:
        """The response as a short, even impulse response, folded onto the positive lags."""
        half = self.response.shape[2] - 1
        lags = np.arange(half)
        taper = fade(2 * (1 - lags / half)) * np.where(lags, 2, 1)
        return np.asarray(fft.irfft(self.response)[..., :half] * taper, np.float32)

    @cached_property
    def _gains(self) -> Floats:
        """(channels, frequencies, k), with the factors that the transforms leave."""
        scale = (self.pass_band / self.grid.ratio / (2 * BLOCK)).astype(np.float32)
        return np.ascontiguousarray((fft.rfft(self._impulse, BLOCK).real * scale).swapaxes(1, 2))

    @cached_property
    def _waveform_gains(self) -> Floats:
        return self.gains_for(WAVEFORM_BLOCK)

    def gains_for(self, size: int) -> Floats:
        """(channels, k, frequencies): the response as it is applied, for transforms of so many samples."""
        return np.ascontiguousarray(fft.rfft(self._impulse, size).real)

    def response_to(self, rows: Ints, names: Ints, neighbours: Ints) -> Floats:
        """Return the response of some rows to other (rows, k) neighbours, which are given by the channels' `names`."""
        is_same = neighbours[:, :, None] == names[self.neighbours[rows]][:, None]
        return np.asarray(np.einsum("rkj,rjf->rkf", is_same.astype(self.response.dtype), self.response[rows]))

    def among(self, channels: Ints, part: Source) -> "Conditioner":
        """Return the filter among some channels, which are those of `part`. What enters from the others is left out."""
        neighbours = part.nearest(self.neighbours.shape[1])
        response = self.response_to(channels, np.arange(len(self.neighbours)), channels[neighbours])
        return replace(self, neighbours=neighbours, response=response)

    def delays_of(self, source: Source) -> Floats:
        """Those that it undoes, in samples."""
        return source.delays if self.aligns and source.delays is not None else np.zeros(source.channels)

    @cached_property
    def channel_gains(self) -> Floats:
        """(channels,): about what each channel is multiplied by, in the spike band."""
        return np.asarray(np.median(self.response[:, 0, : self.response.shape[2] // 3], axis=1))

    def matrices(self, channels: Ints) -> Floats:
        """(frequencies, c, c): the response among some channels, for transforms of WAVEFORM_BLOCK samples."""
        among = np.zeros((WAVEFORM_BLOCK // 2 + 1, len(channels), len(channels)), np.float32)
        row, k, column = np.nonzero(self.neighbours[channels][:, :, None] == channels)
        among[:, row, column] = self._waveform_gains[channels[row], k].T
        return among

    def undo(self, waveform: Floats, channels: Ints) -> Floats:
        """The band-passed (c, samples) waveform, in the recording's units, that conditions to this one."""
        return np.asarray(fft.irfft(self._undone(waveform[None], channels)[0])[:, : waveform.shape[1]], np.float32)

    def convert(self, waveforms: Floats, channels: Ints, other: "Conditioner") -> Floats:
        """(n, c, samples) waveforms as another filter of single channels gives them, faded at both ends."""
        step, samples = BLOCK // WAVEFORM_BLOCK, np.arange(waveforms.shape[2])
        gains = other.pass_band[::step] / np.maximum(self.pass_band[::step], _LEAST_GAIN)
        gains = gains * np.einsum("fcc->cf", other.matrices(channels))
        taper = fade((np.minimum(samples, samples[::-1]) + 1) / _END_FADE)
        return np.asarray(fft.irfft(self._undone(waveforms, channels) * gains)[..., : len(taper)] * taper, np.float32)

    def exchange(self, waveform: Floats, channels: Ints, other: "Conditioner") -> Floats:
        """A (c, samples) waveform as another whitener of the same band gives it."""
        spectra = np.einsum("fcd,df->cf", other.matrices(channels), self._undone(waveform[None], channels)[0])
        return np.asarray(fft.irfft(spectra)[:, : waveform.shape[1]], np.float32)

    def _undone(self, waveforms: Floats, channels: Ints) -> np.ndarray:
        matrices = self.matrices(channels)
        dead = np.flatnonzero(~matrices.any((0, 2)))
        matrices[:, dead, dead] = 1
        return np.linalg.solve(matrices, fft.rfft(waveforms, WAVEFORM_BLOCK).T).T

    def apply(self, source: Source, chunk: Chunk) -> Floats:
        """The chunk as (channels, CHUNK) float32, zero where nothing was recorded or a fault is masked."""
        margin = self.grid.margin
        first = (chunk.start // MARGIN - 1) * margin
        raw, faults = source.mended(chunk.segment, first, first + (CHUNK // MARGIN + 2) * margin)
        spectra = _spectra_of(raw, margin)
        if self.aligns and source.delays is not None:
            _align(spectra, source.delays, BLOCK // MARGIN * margin)
        traces, has_tones = self._filtered(spectra)
        for some in np.array_split(np.flatnonzero(has_tones), source.channels // _BATCH + 1):
            if len(some):
                traces[some] -= (tones := tones_in(traces[some]))
                has_tones[some] = (tones**2).mean(1) > _NOTABLE_TONE
        start, stop = self.grid.recorded(source, chunk)
        traces[:, :start] = traces[:, stop:] = 0
        for fault in faults[faults["channels"] == source.channels]:
            start, stop = (max(round(fault[end] / self.grid.ratio) - chunk.start, 0) for end in ("start", "stop"))
            traces[:, start:stop] = 0
        if has_tones.any():
            span = np.clip(
                (chunk.start + np.array([MARGIN, CHUNK - MARGIN])) * self.grid.ratio, 0, source.lengths[chunk.segment]
            )
            faults = np.append(faults, np.array((chunk.segment, *span, TONE, has_tones.sum()), FAULT))
        if len(faults):
            source.faults[chunk.segment, chunk.start] = faults
        return traces

    def _filtered(self, spectra: Floats) -> tuple[Floats, Bools]:
        """The traces, and whether each may hold a tone."""
        plan, channels = plan_for(BLOCK), len(spectra)
        traces, has_tones, sheet = aligned((channels, CHUNK)), np.zeros(channels, bool), new_sheet(plan)
        mixed = new_spectra(_BATCH, BLOCK // 2)
        mixed[:, spectra.shape[1] - 1 :] = 0
        for row in range(0, channels, _BATCH):
            rows, part = slice(row, row + _BATCH), mixed[: channels - row]
            _mix(spectra, self.neighbours[rows], self._gains[rows], part)
            to_traces(plan, part, MARGIN, HOP, sheet, traces[rows], _BLOCK_STARTS)
            if self.drops_tones:
                has_tones[rows] = may_hold_tones(part)
        return traces, has_tones


def _spectra_of(raw: Floats, margin: int) -> Floats:
    """Of the blocks of (samples, channels) traces, in which a MARGIN has so many samples."""
    plan, starts, channels = plan_for(BLOCK // MARGIN * margin), _BLOCK_STARTS // MARGIN * margin, raw.shape[1]
    spectra, sheet = new_spectra(channels, min(len(plan.rows), BLOCK) // 2), new_sheet(plan)
    centred, lanes = aligned((min(_TRANSPOSED, channels), len(raw))), np.arange(LANES)
    for row in range(0, channels, len(centred)):
        part = centred[: channels - row]
        _transpose_centred(raw, row, part, lanes * channels, lanes * len(raw))
        to_spectra(plan, part, starts, sheet, spectra[row : row + len(part)])
    return spectra


def _align(spectra: Floats, delays: Floats, block: int) -> None:
    """Turn spectra into those of channels that were sampled all at once."""
    distinct, kinds = np.unique(delays, return_inverse=True)
    angles = -2 * np.pi * np.outer(distinct, np.arange(spectra.shape[1]) / block)
    _turn(spectra, kinds, np.cos(angles, dtype=np.float32), np.sin(angles, dtype=np.float32))


@kernel
def _turn(spectra: Floats, kinds: Ints, cosines: Floats, sines: Floats) -> None:
    for c in range(len(spectra)):
        for f in range(spectra.shape[1] - 1):
            cosine, sine = cosines[kinds[c], f], sines[kinds[c], f]
            for lane in range(0, BLOCKS, LANES):
                real, imaginary = load(spectra, (c, f, 0, lane)), load(spectra, (c, f, 1, lane))
                store(spectra, (c, f, 0, lane), real * cosine - imaginary * sine)
                store(spectra, (c, f, 1, lane), real * sine + imaginary * cosine)


@kernel
def _transpose_centred(raw: Floats, first: int, out: Floats, rows: Ints, columns: Ints) -> None:
    """Transpose some channels, less their first sample: an offset then costs no precision."""
    channels, samples = out.shape
    tiled, whole = channels // LANES * LANES, samples // LANES * LANES
    for t in range(0, whole, LANES):
        for c in range(0, tiled, LANES):
            copy_transposed(raw, rows, t * raw.shape[1] + first + c, out, columns, c * samples + t)
    for c in range(channels):
        row, column, offset = out[c], np.uint64(first + c), raw[0, first + c]
        for t in range(np.uint64(whole if c < tiled else 0), np.uint64(samples)):
            row[t] = raw[t, column]
        for t in range(len(row)):
            row[t] -= offset


@kernel
def _mix(spectra: Floats, neighbours: Ints, gains: Floats, out: Floats) -> None:
    """out[c, f] = sum over k of gains[c, f, k] * spectra[neighbours[c, k], f]."""
    frequencies = spectra.shape[1] - 1
    for low in range(0, frequencies, _BAND):
        for c in range(len(out)):
            near = onward(neighbours, (c, 0))
            for f in range(low, min(low + _BAND, frequencies)):
                ar = br = ai = bi = filled(0)
                own = onward(gains, (c, f, 0))
                for k in range(neighbours.shape[1]):
                    gain, heard = filled(own[k]), onward(spectra, (near[k], f, 0, 0))
                    ar, br = ar + gain * load(heard, 0), br + gain * load(heard, LANES)
                    ai, bi = ai + gain * load(heard, 2 * LANES), bi + gain * load(heard, 3 * LANES)
                put(out, c, f, ar, br, ai, bi)
