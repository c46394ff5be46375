"""What a cut-out shows of the whitened trace.

Its samples are decorrelated exactly, by the covariance that the whitener implies for so brief a stretch. A whitened
waveform then has a linear image among them, at any lag. What lies beyond the cut-out is unknown, and not made up.
"""

from dataclasses import dataclass

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.table.features import LAG_STEPS, components

REACH = 10  # working samples by which a spike may lie off the usual peak
_FREQUENCIES = 256
_SEEN = 0.5  # of a direction's size, that must lie within the window and its band


@dataclass(frozen=True)
class View:
    """Of one electrode's live wires."""

    channels: Ints
    whitening: Floats  # (wires * samples, k): from a cut-out to its points, whose noise has variance 1
    images: Floats  # (lags, wires, components, k): of each feature, in steps of 1 / LAG_STEPS from -REACH on
    noise_covariance: Floats  # (wires, wires)

    @classmethod
    def of(cls, channels: Ints, response: Floats, times: Floats, window: Window) -> "View":
        """For a (wires, wires, frequencies) whitener, and samples at such working `times` after the usual peak."""
        nyquist, wires = 0.5 / (times[1] - times[0]), len(channels)
        frequencies = (np.arange(_FREQUENCIES) + 0.5) * nyquist / _FREQUENCIES  # in cycles for each working sample
        known = np.linspace(0, 0.5, response.shape[2])
        at = np.minimum(frequencies, min(0.5, nyquist))
        roots = np.linalg.inv(
            np.apply_along_axis(lambda row: np.interp(at, known, row), 2, response).transpose(2, 0, 1)
        )

        def transform(spectra: Floats, lags: Floats) -> Floats:
            waves = np.cos(2 * np.pi * lags[:, None] * frequencies) * 2 * nyquist / _FREQUENCIES
            return np.asarray(np.tensordot(waves, spectra, 1))

        by_lag, samples = transform(roots @ roots.swapaxes(1, 2), times - times[0]), np.arange(len(times))
        covariance = by_lag[np.abs(samples[:, None] - samples)].transpose(2, 0, 3, 1).reshape(wires * len(times), -1)
        values, vectors = np.linalg.eigh(covariance)
        whitening = vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1]))

        steps = np.arange((window.length + 2 * REACH) * LAG_STEPS)
        lags = (steps[:, None] / LAG_STEPS - window.before - REACH - times).ravel()
        fine = np.arange(lags.min(), lags.max() + 0.04, 0.02)
        table = transform(roots * (frequencies < 0.5)[:, None, None], fine)[
            np.round((lags - fine[0]) / 0.02).astype(int)
        ]
        cross = table.reshape(len(steps), len(times), wires, wires).transpose(0, 3, 2, 1).reshape(len(steps), wires, -1)
        cross = cross @ whitening  # between the whitened trace and the points
        _, sizes, directions = np.linalg.svd(cross[::LAG_STEPS].reshape(-1, len(whitening)), full_matrices=False)
        kept = directions[sizes > _SEEN].T
        cross = (cross @ kept).astype(np.float32)
        starts = np.arange(2 * REACH * LAG_STEPS + 1)[:, None] + LAG_STEPS * np.arange(window.length)
        images = components(window) @ cross[starts].swapaxes(1, 2)
        return cls(channels, (whitening @ kept).astype(np.float32), images, by_lag[0])

    def points(self, waveforms: Floats) -> Floats:
        """(n, k), of (n, wires, samples) cut-outs."""
        return np.asarray(waveforms.reshape(len(waveforms), -1) @ self.whitening)

    def at(self, lags: Floats | Ints) -> Ints:
        """The indices of some lags among the images."""
        return np.asarray(np.round((np.clip(lags, -REACH, REACH) + REACH) * LAG_STEPS), np.int64)

    def features(self, points: Floats, lags: Floats) -> Floats:
        """(n, wires, components) of points, each centred on its own lag."""
        out, steps = np.empty((len(points), *self.images.shape[1:3]), np.float32), self.at(lags)
        for step in np.unique(steps):
            out[steps == step] = np.tensordot(points[steps == step], self.images[step], (1, 2))
        return out
