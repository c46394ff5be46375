"""Measure the noise between spikes, and design the filter that whitens it in time and space.

After Pouzat, Mazor and Laurent (2002), but frequency by frequency: noise is often shared
between channels at low frequencies and private at high ones.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, Ints, spread, unmasked
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.traces.chunks import BLOCK, WORKING_RATE, Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.source import Source

WINDOW = 128  # working samples in one spectrum
NEIGHBOURS = 16  # channels that enter one whitened channel
_CHUNKS = 12  # of about a second each
_SPIKE_BAND_HZ = 2500.0
_QUIET_SD = 3.5  # a window with a larger sample holds a spike
_LEAST_QUIET = 0.1  # share of the windows that is used however busy the recording
_MOST_QUIET = 1200  # windows
_SPECTRUM_FLOOR = 0.01  # of the mid-band power: a band that the user filtered out stays out
_RIDGE = 0.01  # referenced or copied channels have a singular covariance
_NOISE_FREE, _NOMINAL_NOISE = 1e-6, 0.05  # of the mean power: so little noise is taken to be this much
_STOP_BAND = 1e-3  # of the pass band's power: the least that is divided by
_IN_BAND = 0.8  # of it, from which a frequency counts as passed
_FIRST_QUIET, _REFINEMENTS = 0.3, 4  # the share of windows that gives a first SD, and how often that is bettered
_MIDDLE = slice(3 * WINDOW // 8, 5 * WINDOW // 8)  # the quarter that is farthest from unseen spikes
_TAPER = np.sqrt(8 / 3 / WINDOW, dtype=np.float32) * np.hanning(WINDOW + 1)[:-1].astype(np.float32)


Residuals = Callable[[Conditioner, list[Chunk]], Floats]  # some chunks through a filter, less their known spikes


def measure_noise(
    source: Source, band: tuple[float, float], workers: Workers, residuals: Residuals | None = None
) -> tuple[Conditioner, Floats]:
    """The whitener, and the covariance of the band-passed noise. It is measured between spikes, or in `residuals`.

    Whitened noise has unit spectral density in the band, and is private to each channel.
    """
    band_pass = Conditioner.band_pass(Grid(source.rate), band, np.ones(source.channels))
    windows = cut_windows(source, band_pass, workers, _CHUNKS // 2, residuals)
    covariance = noise_covariance(source, windows, workers)
    passed = _seen_through_window(band_pass.pass_band**2)

    # First each channel alone, so that spikes stand out and spectra are nearly flat.
    density, mean_power = map(np.array, zip(*workers.map(_median_spectrum, list(windows)), strict=True))
    is_noise_free = (np.median(density, axis=1) < _NOISE_FREE * mean_power)[:, None]
    density += is_noise_free * _NOMINAL_NOISE * mean_power[:, None] * (passed + _STOP_BAND)
    reference = np.median(density[:, passed > _IN_BAND * passed.max()][:, : WINDOW // 6], axis=1, keepdims=True)
    density /= passed + _STOP_BAND
    live = reference > 0
    gains = np.where(live, density + _SPECTRUM_FLOOR * reference, np.inf) ** -0.5
    flattener = replace(band_pass, response=gains[:, None], drops_tones=True)
    expected = passed * density * gains**2

    del windows
    peaks, spectra = _peaks_and_spectra(cut_windows(source, flattener, workers, _CHUNKS, residuals), workers)
    neighbours = source.nearest(NEIGHBOURS)

    def row(channels: Ints) -> Floats:
        quiet = np.flatnonzero(_quiet(peaks[channels].max(0)))
        quiet = quiet[spread(len(quiet), _MOST_QUIET)]
        local = np.stack([np.take(spectra[channel], quiet, axis=1) for channel in channels], 1).view(np.float32)
        nominal = (is_noise_free * expected)[channels].T[:, None] * np.eye(len(channels))
        cross_spectra = local @ local.swapaxes(1, 2) / len(quiet) + nominal
        return np.asarray(_whitening_row(cross_spectra, expected[channels].T) * gains[channels])

    response = np.array(workers.map(row, list(neighbours))) * live[:, None]
    return replace(flattener, neighbours=neighbours, response=response.astype(np.float32)), covariance


def noise_covariance(source: Source, windows: Floats, workers: Workers) -> Floats:
    """(channels, channels) covariance of the windows that hold no spike (Camarda's eq. 4.3)."""
    peaks = np.array(workers.map(_peak, list(windows)))
    quiet = np.array([_quiet(peaks[near].max(0)) for near in source.nearest(NEIGHBOURS)], np.float32)
    kept = (windows[:, :, _MIDDLE] * quiet[:, :, None]).reshape(source.channels, -1)
    return np.asarray(kept @ kept.T / (WINDOW // 4 * np.maximum(quiet @ quiet.T, 1)))


def cut_windows(
    source: Source, conditioner: Conditioner, workers: Workers, most: int = _CHUNKS, residuals: Residuals | None = None
) -> Floats:
    """(channels, windows, WINDOW) filtered samples from all over the recording."""
    chunks = conditioner.grid.chunks_to_learn_from(source)
    chunks = [chunks[index] for index in spread(len(chunks), most)]
    given = residuals(conditioner, chunks) if residuals else None

    spans = [conditioner.grid.recorded(source, chunk) for chunk in chunks]
    ends = np.cumsum([0, *(max((stop - start) // WINDOW, 1) for start, stop in spans)])
    windows = np.empty((source.channels, ends[-1], WINDOW), np.float32)

    def cut(index: int) -> None:
        own, traces = (
            windows[:, ends[index] : ends[index + 1]],
            conditioner.apply(source, chunks[index]) if given is None else given[index],
        )
        own[:] = traces[:, spans[index][0] :][:, : own[0].size].reshape(own.shape)

    workers.map(cut, range(len(chunks)))
    return np.ascontiguousarray(unmasked(windows.swapaxes(0, 1)).swapaxes(0, 1))


def _peaks_and_spectra(windows: Floats, workers: Workers) -> tuple[Floats, list[np.ndarray]]:
    """Return the `_peak` of each channel's windows, and each channel's (frequencies, windows) spectra."""
    spectra = workers.map(lambda own: np.ascontiguousarray(fft.rfft(own * _TAPER).T), list(windows))
    return np.array(workers.map(_peak, list(windows))), spectra


def _median_spectrum(windows: Floats) -> tuple[Floats, float]:
    """Power spectral density of one channel, little moved by spikes, and its mean with them."""
    power = np.abs(fft.rfft(windows * _TAPER)).astype(float) ** 2
    return np.median(power, axis=0) / np.log(2), float(power.mean())


def _seen_through_window(density: Floats) -> Floats:
    """What the spectrum of a window measures, given the true density at the frequencies of a block."""
    lags = fft.irfft(density) * fft.irfft(np.abs(fft.rfft(_TAPER, BLOCK)) ** 2)
    return np.asarray(np.maximum(fft.rfft(lags).real[:: BLOCK // WINDOW], 0))


def _peak(windows: Floats) -> Floats:
    """The largest sample of each window of one channel in the spike band, in SDs of the quiet windows."""
    low_pass = 1 / (1 + (fft.rfftfreq(WINDOW, 1 / WORKING_RATE) / _SPIKE_BAND_HZ) ** 4)
    smooth = fft.irfft(fft.rfft(windows * np.sqrt(_TAPER / _TAPER.max())) * low_pass.astype(np.float32))
    peaks = np.abs(smooth).max(1)
    power = (smooth[:, _MIDDLE] ** 2).mean(1)
    sd = max(np.sqrt(np.quantile(power, _FIRST_QUIET)), 1e-30)
    for _ in range(_REFINEMENTS):  # spikes raise the estimate and so hide among the noise: close in from below
        sd = max(np.sqrt(power[_quiet(peaks / sd)].mean()), 1e-30)
    return np.asarray(peaks / sd)


def _quiet(peaks: Floats) -> Bools:
    return np.asarray(peaks <= max(_QUIET_SD, float(np.quantile(peaks, _LEAST_QUIET))))


def _whitening_row(cross_spectra: Floats, expected: Floats) -> Floats:
    """First row of the inverse square root at each frequency, as (k, frequencies).

    `expected` (frequencies, k) is the power that white noise would show after the filters so
    far; measuring against it keeps this step from undoing the band-pass.
    """
    scale = (expected + _RIDGE) ** -0.5
    relative = (cross_spectra + _RIDGE * np.eye(expected.shape[1])) * scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(relative)
    weights = vectors[:, 0] / np.sqrt(values)
    return np.asarray(np.einsum("fj,fkj->kf", weights, vectors))
