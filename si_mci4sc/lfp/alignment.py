"""Align sweeps on templates by a matched filter that knows the noise (section 2.2.2).

Field potentials have most of their noise at the lowest frequencies. Cosines nearly diagonalise
such noise, so each cosine coefficient of a sweep is divided by its SD.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.lfp.landmarks import refined

_FLOOR = 1e-6  # of the sweeps' mean square: noise-free data must not weigh its rounding errors
_SMOOTHED_OVER = 300  # values in the variance of each coefficient


def shifted(waveforms: Floats, delays: Floats | float) -> Floats:
    """(n, samples): each waveform, or the one, later by a delay in samples. The ends are held."""
    rows, delays = np.atleast_2d(waveforms), np.atleast_1d(delays)[:, None]
    points = np.clip(np.arange(rows.shape[1]) - delays, 0, rows.shape[1] - 1)
    left = np.minimum(points.astype(np.int64), rows.shape[1] - 2)
    lower, upper = (np.take_along_axis(rows, left + step, axis=1) for step in (0, 1))
    return np.asarray(lower + (points - left) * (upper - lower))


class Fit(NamedTuple):
    """For each sweep: its best template, how late and how large that is, and the filter's output in noise SDs."""

    template: Ints
    delay: Floats
    scale: Floats
    score: Floats

    def waveforms(self, templates: Floats) -> Floats:
        """What is explained of each sweep."""
        return self.scale[:, None] * shifted(templates[self.template], self.delay)


@dataclass(frozen=True)
class Noise:
    """The SD of each cosine coefficient in the pass band."""

    sd: Floats

    @classmethod
    def of(cls, residuals: Floats, sweeps: Floats, band: float) -> "Noise":
        """`band` is the share of the coefficients that passed the filter."""
        power = (fft.dct(residuals, norm="ortho")[:, : max(round(band * residuals.shape[1]), 8)] ** 2).mean(0)
        smooth = np.exp(
            ndimage.uniform_filter1d(
                np.log(power + 1e-300), 1 + _SMOOTHED_OVER // len(residuals) // 2 * 2, mode="nearest"
            )
        )
        return cls(np.sqrt(np.maximum(smooth, power / 2) + _FLOOR * (sweeps**2).mean()))

    def whiten(self, waveforms: Floats) -> Floats:
        """Coefficients in which noise has SD 1."""
        return np.asarray(fft.dct(waveforms, norm="ortho")[..., : len(self.sd)] / self.sd)

    def average(self, sweeps: Floats) -> Floats:
        """Their mean, less the frequencies at which it is only noise (a Wiener filter)."""
        mean = self.whiten(sweeps.mean(0))
        power = ndimage.gaussian_filter1d(mean**2, 8) * len(sweeps)
        return np.asarray(
            fft.idct(mean * self.sd * np.maximum(1 - 2 / np.maximum(power, 1e-30), 0), n=sweeps.shape[1], norm="ortho")
        )

    def fit(self, sweeps: Floats, templates: Floats, reach: int) -> Fit:
        """Try (k, samples) templates at every delay up to `reach` samples."""
        delays = np.arange(-reach, reach + 1.0)
        filters = np.array([self.whiten(shifted(template, delays)) for template in templates])
        norms = np.maximum(np.linalg.norm(filters, axis=2), 1e-30)
        scores = np.tensordot(self.whiten(sweeps), filters, (1, 2)) / norms
        template, lag = np.divmod(scores.reshape(len(sweeps), -1).argmax(1), len(delays))
        best = scores[np.arange(len(sweeps)), template]
        exact = np.array([refined(row, at) for row, at in zip(best, lag, strict=True)]) - reach
        return Fit(template, exact, best.max(1) / norms[template, lag], best.max(1))
