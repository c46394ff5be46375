"""A model's whitener as a filter that hardly looks ahead, and its templates as that filter shows them.

The whitener is zero-phase. The minimum-phase filter with the same gains differs from it by an all-pass, which leaves
noise white and keeps every product between two waveforms. So the templates go through that all-pass, and nothing is
learned again.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from si_mci4sc.base.arrays import Floats, fade
from si_mci4sc.base.vectors import LANES
from si_mci4sc.sorter.matching.templates import Template, Window
from si_mci4sc.sorter.traces.chunks import BLOCK, MARGIN
from si_mci4sc.sorter.traces.conditioning import Conditioner, band_gain

AHEAD, TAPS = 10, 64  # working samples that the whitener reads beyond the one that it gives, and in all
PHASES = MARGIN  # between two samples of the recording: every working sample falls on one
_SIZE = 512  # of the transforms
_FADED_AHEAD, _FADED_BEHIND = 5, 24  # taps
_REACH_MS, _LEAST_REACH = 0.35, 4  # that the resampler reads either side, and in samples
_KAISER = 5.0  # of its window: what lies well beyond the cut-off falls by 50 dB
_EARLIER, _LATER = 8, 24  # working samples that a template's window loses at its start, and gains at its end


class CausalFilter(NamedTuple):
    """A high-pass at the recording's rate, a resampler, and then the rest of the whitener."""

    section: Floats  # gain, a1 and a2 of a Butterworth high-pass. Applied twice, it has the pass band's lower edge
    resampler: Floats  # (PHASES, taps), filled up with zeros to whole vectors
    reach: int  # samples that it reads either side
    taps: Floats  # (channels, k, TAPS), from the oldest sample to the newest
    all_pass: np.ndarray  # (frequencies,): from the model's whitened traces to these


def causal_filter(whitener: Conditioner) -> CausalFilter:
    """That whitens as this does."""
    grid, frequencies = whitener.grid, fft.rfftfreq(_SIZE, 1 / whitener.grid.rate)
    numerator, denominator = signal.butter(2, whitener.band[0], "highpass", fs=grid.recording_rate)
    high_pass = signal.freqz(numerator, denominator, frequencies, fs=grid.recording_rate)[1] ** 2
    low_pass = whitener.pass_band[:: BLOCK // _SIZE][1:] / band_gain(frequencies[1:], whitener.band[0], np.inf)

    reach = max(round(_REACH_MS * grid.recording_rate / 1000), _LEAST_REACH)
    resampler, passed = _resampler(reach, min(1 / grid.ratio, 1), frequencies / grid.recording_rate)
    low_pass = np.append(1, low_pass) / np.maximum(passed, 0.5)  # so short a resampler droops before its cut-off

    gains = whitener.gains_for(_SIZE)
    own = gains[whitener.channel_gains > 0, 0]
    turn = _minimum_phase(np.log(np.maximum(own, 0.01 * own.max(1, keepdims=True))).mean(0))
    lags = np.arange(TAPS)[::-1] - AHEAD
    taper = fade((lags + AHEAD + 1) / _FADED_AHEAD) * fade((TAPS - AHEAD - lags) / _FADED_BEHIND)
    taps = fft.irfft(gains * (low_pass * turn).astype(np.complex64))[..., lags] * taper
    return CausalFilter(
        np.array([numerator[0], *denominator[1:]]),
        resampler,
        reach,
        np.ascontiguousarray(taps, np.float32),
        turn * np.exp(1j * np.angle(high_pass)),
    )


def _minimum_phase(log_gains: Floats) -> np.ndarray:
    """The turn of each frequency, by folding the cepstrum onto its positive lags."""
    cepstrum = fft.irfft(log_gains)
    cepstrum[1 : _SIZE // 2] *= 2
    cepstrum[_SIZE // 2 + 1 :] = 0
    return np.asarray(np.exp(1j * fft.rfft(cepstrum).imag))


def _resampler(reach: int, cut_off: float, frequencies: Floats) -> tuple[Floats, Floats]:
    """A windowed sinc that passes a share of the recording's band, and its gain at some cycles per sample."""
    offsets = np.arange(2 * reach) - (reach - 1) - np.arange(PHASES)[:, None] / PHASES
    weights = np.sinc(cut_off * offsets) * np.i0(_KAISER * np.sqrt(1 - (offsets / reach) ** 2))
    weights /= weights.sum(1, keepdims=True)
    gains = np.cos(2 * np.pi * np.outer(frequencies, offsets[::LANES])) @ weights[::LANES].ravel() * LANES / PHASES
    return np.pad(weights, ((0, 0), (0, -2 * reach % LANES))).astype(np.float32), gains


def causal_window(window: Window) -> Window:
    """What rang before a spike now rings after it."""
    earlier = _EARLIER * (window.before >= 4 * _EARLIER)
    return Window(window.before - earlier, window.length - earlier + _LATER)


def causal_template(template: Template, window: Window, all_pass: np.ndarray) -> Template:
    """In the `causal_window`. What that cuts off leaves its waveforms not quite orthonormal, so they are made so."""
    new = causal_window(window)
    turned = fft.irfft(fft.rfft(template.basis, _SIZE) * all_pass)[..., window.before - new.before :][..., : new.length]
    return template.through(turned)
