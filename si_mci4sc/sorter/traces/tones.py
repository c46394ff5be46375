"""Take out tones that come and go, which no fixed filter can follow."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from si_mci4sc.base.arrays import Bools, Floats
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.vectors import LANES, above, filled, larger, load, root, store
from si_mci4sc.sorter.traces.noise_bursts import BIN, bin_powers

_GROUP = 32  # frequencies of a block, about 300 Hz, among which a line is looked for
_SUSPECT = 5.0  # times their mean amplitude: a weaker line hardly moves a matched filter
_STEP = 512  # samples between spectra, each of which spans two steps, or about 50 ms
_WINDOW = np.hanning(2 * _STEP + 1)[:-1].astype(np.float32)  # which adds up to 1 from step to step
_FLANK, _SKIRT = 15, 2  # frequencies either side of a line: those that give its floor, and those that it leaks into
_MEAN_PER_GEOMETRIC = 1.78  # of the power of noise at one frequency
_LINE = 12.0  # times the floor, which noise alone exceeds about once in 100,000 values
_SPIKE = 3.0  # times the median power of a step's bins
_TINY = 1e-20


def may_hold_tones(spectra: Floats) -> Bools:
    """For each channel of `base.fourier`'s spectra, whether any line stands far above its neighbours."""
    found = np.zeros(len(spectra), bool)
    _find_lines(spectra, np.zeros((2, spectra.shape[1] // _GROUP + 2, LANES), np.float32), found)
    return found


@kernel
def _find_lines(spectra: Floats, groups: Floats, found: Bools) -> None:
    """`groups` is room for the sum and the largest of each group's amplitudes, between two rows of zeros."""
    for c in range(len(spectra)):
        for lane in range(0, spectra.shape[3], LANES):
            for group in range(1, groups.shape[1] - 1):
                summed = top = filled(0)
                for f in range((group - 1) * _GROUP, group * _GROUP):
                    real, imaginary = load(spectra, (c, f, 0, lane)), load(spectra, (c, f, 1, lane))
                    amplitude = root(real * real + imaginary * imaginary)
                    summed, top = summed + amplitude, larger(top, amplitude)
                store(groups, (0, group, 0), summed)
                store(groups, (1, group, 0), top)
            for group in range(1, groups.shape[1] - 1):
                floor = filled(0)
                for near in range(group - 1, group + 2):  # or the band's edge would pass for a line
                    floor = larger(floor, load(groups, (0, near, 0)))
                found[c] |= above(load(groups, (1, group, 0)), floor * (_SUSPECT / _GROUP)) != 0


def tones_in(traces: Floats) -> Floats:
    """What lasting, narrow lines add to (channels, samples) traces, which are a whole number of steps long."""
    # Spikes are first cut down, since a regular train of them has lines too.
    powers = bin_powers(traces).reshape(len(traces), -1, _STEP // BIN) + _TINY
    scales = np.sqrt(np.minimum(_SPIKE * np.median(powers, 2, keepdims=True) / powers, 1))
    padded = np.pad(traces * np.repeat(scales.reshape(len(traces), -1), BIN, 1), ((0, 0), (_STEP, _STEP)))
    spectra = fft.rfft(sliding_window_view(padded, 2 * _STEP, 1)[:, ::_STEP] * _WINDOW)
    power = spectra.real**2 + spectra.imag**2 + _TINY
    flanks, reach = ndimage.uniform_filter1d(np.log(power), _FLANK), _FLANK // 2 + _SKIRT + 1
    flanks = np.pad(flanks, ((0, 0), (0, 0), (reach, reach)), "edge")
    floor = _MEAN_PER_GEOMETRIC * np.exp(np.maximum(flanks[..., : -2 * reach], flanks[..., 2 * reach :]))
    is_line = ndimage.maximum_filter1d(power > _LINE * floor, 2 * _SKIRT + 1)
    lines = fft.irfft(spectra * (is_line * np.maximum(1 - floor / power, 0)))
    return np.asarray(lines[:, :-1, _STEP:] + lines[:, 1:, :_STEP]).reshape(traces.shape)
