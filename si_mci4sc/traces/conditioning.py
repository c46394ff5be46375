"""Band-pass, resample and whiten a chunk in one pass through the frequency domain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints, fade
from si_mci4sc.base.kernels import kernel
from si_mci4sc.traces.chunks import BLOCK, BLOCKS_PER_CHUNK, CHUNK, HOP, MARGIN, Chunk, Grid
from si_mci4sc.traces.faults import FAULT, TONE
from si_mci4sc.traces.source import Source
from si_mci4sc.traces.tones import may_hold_tones, tones_in

_BATCH = 4  # channels transformed at once: one SIMD vector, and within the cache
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
        scale = (self.pass_band / self.grid.ratio).astype(np.float32)
        return np.ascontiguousarray(fft.rfft(self._impulse, BLOCK).real * scale)

    @cached_property
    def _waveform_gains(self) -> Floats:
        return np.ascontiguousarray(fft.rfft(self._impulse, WAVEFORM_BLOCK).real)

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

    def _undone(self, waveforms: Floats, channels: Ints) -> np.ndarray:
        matrices = self.matrices(channels)
        dead = np.flatnonzero(~matrices.any((0, 2)))
        matrices[:, dead, dead] = 1
        return np.linalg.solve(matrices, fft.rfft(waveforms, WAVEFORM_BLOCK).T).T

    def apply(self, source: Source, chunk: Chunk) -> Floats:
        """The chunk as (channels, CHUNK) float32, zero where nothing was recorded or a fault is masked."""
        margin = self.grid.margin
        block, hop = BLOCK // MARGIN * margin, HOP // MARGIN * margin
        first = (chunk.start // MARGIN - 1) * margin
        raw, faults = source.mended(chunk.segment, first, first + BLOCKS_PER_CHUNK * hop + 2 * margin)
        centred = np.empty((8 * _BATCH, len(raw)), np.float32)
        spectra = np.empty((source.channels, BLOCKS_PER_CHUNK, 2 * (min(block, BLOCK) // 2 + 1)), np.float32)
        for row in range(0, source.channels, len(centred)):
            _transpose_centred(raw, row, centred[: source.channels - row])
            for c in range(0, min(len(centred), source.channels - row), _BATCH):
                blocks = sliding_window_view(centred[c : min(c + _BATCH, source.channels - row)], block, 1)[:, ::hop]
                spectra[row + c : row + c + _BATCH] = fft.rfft(blocks).view(np.float32)[:, :, : spectra.shape[2]]
        if self.aligns and source.delays is not None:
            _align(spectra.view(np.complex64), source.delays, block)
        traces = np.empty((source.channels, CHUNK), np.float32)
        has_tones = np.zeros(source.channels, bool)
        mixed = np.zeros((_BATCH, BLOCKS_PER_CHUNK, BLOCK // 2 + 1), np.complex64)
        for row in range(0, source.channels, _BATCH):
            rows = slice(row, row + _BATCH)
            part = mixed[: len(traces[rows])]
            _mix(spectra, self.neighbours[rows], self._gains[rows], part.view(np.float32))
            traces[rows].reshape(len(part), BLOCKS_PER_CHUNK, HOP)[:] = fft.irfft(part)[:, :, MARGIN:-MARGIN]
            if self.drops_tones:
                has_tones[rows] = may_hold_tones(part)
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


def _align(spectra: np.ndarray, delays: Floats, block: int) -> None:
    """Turn (channels, blocks, frequencies) spectra into those of channels that were sampled all at once."""
    distinct, kinds = np.unique(delays, return_inverse=True)
    turns = np.exp(-2j * np.pi * np.outer(distinct, np.arange(spectra.shape[2]) / block)).astype(np.complex64)
    spectra *= turns[kinds, None]


@kernel
def _transpose_centred(raw: Floats, first: int, out: Floats) -> None:
    """Transpose some channels, less their first sample: an offset then costs no precision."""
    for start in range(0, len(raw), 64):
        rows = raw[start : start + 64]
        for c in range(len(out)):
            row, offset = out[c, start:], raw[0, first + c]
            for t in range(len(rows)):
                row[t] = rows[t, first + c] - offset


@kernel
def _mix(spectra: Floats, neighbours: Ints, gains: Floats, out: Floats) -> None:
    """out[c, f] = sum over k of gains[c, k, f] * spectra[neighbours[c, k], f], complex as float pairs."""
    count, whole = min(spectra.shape[2], out.shape[2]) // 2, neighbours.shape[1] // 4 * 4
    for channel in range(len(out)):
        for block in range(out.shape[1]):
            total = out[channel, block]
            for f in range(2 * count):
                total[f] = 0
            for k in range(0, whole, 4):  # four at once, so that the total is read and written less often
                near, own = neighbours[channel, k:], gains[channel, k:]
                a, b, c, d = own[0], own[1], own[2], own[3]
                w, x = spectra[near[0], block], spectra[near[1], block]
                y, z = spectra[near[2], block], spectra[near[3], block]
                for f in range(count):
                    re, im = 2 * f, 2 * f + 1
                    real = a[f] * w[re] + b[f] * x[re] + c[f] * y[re] + d[f] * z[re]
                    imaginary = a[f] * w[im] + b[f] * x[im] + c[f] * y[im] + d[f] * z[im]
                    total[re] += real
                    total[im] += imaginary
            for k in range(whole, neighbours.shape[1]):
                gain, spectrum = gains[channel, k], spectra[neighbours[channel, k], block]
                for f in range(count):
                    total[2 * f] += gain[f] * spectrum[2 * f]
                    total[2 * f + 1] += gain[f] * spectrum[2 * f + 1]
