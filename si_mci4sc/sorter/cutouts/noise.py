"""The noise of cut-outs, from what is left of them around the means of small clusters.

That holds the cells' own variation too, and the threshold pins some samples down. But noise is stationary and those are
not. So an autoregression is fitted, and fitted again with the directions tamed in which the rest departs from it.
"""

import numpy as np
from scipy import fft, linalg

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.learning.score import principal_axes

FREQUENCIES = 65  # of a whitener's response, from 0 to half the working rate
_PER_CLUSTER, _CLUSTERS, _AXES, _STEPS = 30, 8, 10, 8  # of k-means. Many clusters would take up the noise itself
_SMALLER, _CALMER = 0.6, 0.9  # the shares that are used: of the cut-outs by their clusters' size, and of those
_ORDER, _LONGEST_MS = 1 / 3, 0.6  # of the autoregression, as a share of a cut-out, and at most
_TAMED, _FITS = (0.9, 2.0), 6  # variances over the fitted noise's, to which any direction is held; and how often
_FLOOR, _SPIKE_BAND_HZ = 0.01, 4000.0  # of the usual power in that band: what the rig filtered out stays out
_FINE = 1024  # points of a spectrum


def whitening_response(waveforms: Floats, rate: float, working_rate: float) -> Floats:
    """(wires, wires, FREQUENCIES): the filter that whitens the noise of (n, wires, samples) cut-outs."""
    left = _residuals(waveforms)
    scales = np.sqrt((left**2).mean((0, 2))) + 1e-4 * np.sqrt((waveforms**2).mean())
    flat = (left / scales[:, None]).swapaxes(1, 2).reshape(len(left), -1).astype(float)
    covariance, wires = flat.T @ flat / len(flat), len(scales)
    values = np.linalg.eigvalsh(covariance)[::-1][
        : min(max(int(len(covariance) * 2 * _SPIKE_BAND_HZ / rate), 1), len(flat) // 2 + 1)
    ]
    covariance += max(_FLOOR * np.median(values), 1e-4) * np.eye(len(covariance))
    order, samples = max(int(min(_ORDER * left.shape[2], _LONGEST_MS * rate / 1000)), 1), left.shape[2]
    spectra = _spectra(covariance, wires, order)
    for _ in range(_FITS):
        lags = fft.irfft(spectra, axis=0)[np.abs(np.arange(samples)[:, None] - np.arange(samples))]
        fitted = lags.swapaxes(1, 2).reshape(covariance.shape)
        values, vectors = linalg.eigh(covariance, fitted)
        chance = (1 + np.sqrt(len(values) / len(flat))) ** 2
        axes = fitted @ vectors
        spectra = _spectra(axes * np.clip(values, _TAMED[0] / chance, _TAMED[1] * chance) @ axes.T, wires, order)
    places = np.minimum(np.linspace(0, working_rate / rate, FREQUENCIES) * (len(spectra) - 1), len(spectra) - 1)
    values, vectors = np.linalg.eigh(spectra[np.round(places).astype(int)] * working_rate / rate)
    return np.asarray((vectors / np.sqrt(values)[:, None] @ vectors.swapaxes(1, 2) / scales).transpose(1, 2, 0))


def _residuals(waveforms: Floats) -> Floats:
    """Of the smaller cut-outs, less those that hold a second spike."""
    flat = waveforms.reshape(len(waveforms), -1)
    level = (waveforms - waveforms.mean(2, keepdims=True)).reshape(
        flat.shape
    )  # or clusters would take up the slow noise
    labels = _k_means(level, int(np.clip(len(flat) // _PER_CLUSTER, 1, _CLUSTERS)))
    counts = np.bincount(labels)
    means = (labels == np.arange(len(counts))[:, None]).astype(np.float32) @ flat / np.maximum(counts, 1)[:, None]
    sizes = np.where(counts >= min(_PER_CLUSTER / 3, counts.max()), (means**2).sum(1), np.inf)[labels]
    rows = np.flatnonzero(sizes <= min(np.sort(sizes)[int(_SMALLER * len(sizes))], sizes[np.isfinite(sizes)].max()))
    left = (flat[rows] - means[labels[rows]]) / np.sqrt(1 - 1 / np.maximum(counts[labels[rows], None], 2))
    energies = (left**2).sum(1)
    return np.asarray(left[energies <= np.quantile(energies, _CALMER)].reshape(-1, *waveforms.shape[1:]))


def _k_means(flat: Floats, count: int) -> Ints:
    """On the principal components, from evenly spread cut-outs."""
    points = (flat - flat.mean(0)) @ principal_axes(flat - flat.mean(0), _AXES)[1].T
    centres = points[:: len(points) // count][:count]
    for _ in range(_STEPS):
        labels = (points @ centres.T - (centres**2).sum(1) / 2).argmax(1)
        members = (labels == np.unique(labels)[:, None]).astype(np.float32)
        centres = members @ points / members.sum(1, keepdims=True)
    return np.asarray(labels)


def _spectra(covariance: Floats, wires: int, order: int) -> Floats:
    """(frequencies, wires, wires): the real part of the cross-spectra of an autoregression on (samples * wires)."""
    size = (order + 1) * wires
    block = np.mean(
        [covariance[at : at + size, at : at + size] for at in range(0, len(covariance) - size + 1, wires)], 0
    )
    weights = np.linalg.solve(block[:-wires, :-wires], block[:-wires, -wires:]).T
    innovation = block[-wires:, -wires:] - weights @ block[:-wires, -wires:]
    taps = np.concatenate([np.eye(wires)[None], -weights.reshape(wires, order, wires).swapaxes(0, 1)[::-1]])
    transfer = np.linalg.inv(fft.rfft(taps, _FINE, axis=0))
    return np.asarray((transfer @ innovation @ transfer.conj().swapaxes(1, 2)).real)
