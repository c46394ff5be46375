"""Single spikes against overlaps (Camarda's step A1)."""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats


def correlations(waveforms: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """How alike each channel is to the largest, and what noise alone would make of that.

    Parameters
    ----------
    waveforms : (events, channels, samples)
    covariance : (channels, channels)
        Of the noise.

    Returns
    -------
    measured, expected, sd : (events, channels)
        The zero-lag correlation (eq. 3.15), and its mean (eq. 4.2) and SD (eq. 4.4) for a single spike.
    """
    events, samples = np.arange(len(waveforms)), waveforms.shape[2]
    reference = np.abs(waveforms).max(2).argmax(1)
    variance, energy = np.diag(covariance), (waveforms.astype(float) ** 2).sum(2)
    signal = np.maximum(energy - samples * variance, 0)
    reference_signal = signal[events, reference][:, None]
    scale = np.maximum(np.sqrt(energy * energy[events, reference][:, None]), 1e-300)
    measured = np.einsum("ecs,es->ec", waveforms, waveforms[events, reference]) / scale
    # The thesis prints the covariance under the root, but it adds to the product of the amplitudes.
    expected = (np.sqrt(signal * reference_signal) + (samples - 1) * covariance[reference]) / scale
    sd = np.sqrt(variance[reference][:, None] * signal + variance * reference_signal) / scale
    return measured, expected, sd


def are_single(waveforms: Floats, covariance: Floats) -> Bools:
    """Whether each event has one shape on all channels (eq. 4.5)."""
    measured, expected, sd = correlations(waveforms, covariance)
    return np.asarray((measured >= expected - 3 * sd - 1e-6).all(1))
