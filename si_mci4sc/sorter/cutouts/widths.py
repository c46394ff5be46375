"""The widths of a mean cut-out. Many rigs store spikes upside down, and a cut-out may end before its spike does."""

import numpy as np
from scipy.interpolate import CubicSpline

from si_mci4sc.base.arrays import Floats

_FINER = 20  # points for each sample
_LEADING = 2 / 3  # of the largest phase: the first that is so large is the spike's trough, whatever its sign


def spike_widths(mean: Floats, rate: float) -> tuple[float, float]:
    """Measure the seconds from a (wires, samples) mean's trough to its next peak, and the trough's width at half depth.

    Both are of the largest wire, and are NaN where they reach beyond the cut-out.
    """
    wire = mean[np.ptp(mean, axis=1).argmax()]
    wave = CubicSpline(range(len(wire)), wire)(np.arange(_FINER * (len(wire) - 1) + 1) / _FINER)
    first = int(np.argmax(np.abs(wave) >= _LEADING * np.abs(wave).max()))
    wave *= -np.sign(wave[first])
    trough = first + int(wave[first : first + np.append(wave[first:] > 0, True).argmax()].argmin())
    peak, shallow = trough + int(wave[trough:].argmax()), np.flatnonzero(wave > wave[trough] / 2)
    before, after = shallow[shallow < trough], shallow[shallow > trough]
    duration = peak - trough if 0 < trough < peak < len(wave) - _FINER else np.nan
    half_width = after[0] - before[-1] - 1 if len(before) and len(after) else np.nan
    return float(duration / _FINER / rate), float(half_width / _FINER / rate)
