"""Amplitude ratios from wavelet packets (Camarda's step A2)."""

import numpy as np
import pywt

from si_mci4sc.base.arrays import Floats

_WAVELET, _LEVELS = "sym5", 4


def packet_coefficients(waveforms: Floats) -> Floats:
    """The coefficients of every node of the packet tree, root included, along the last axis (eq. 3.17)."""
    nodes = waveforms[..., None, :]
    levels = [waveforms]
    for _ in range(_LEVELS):
        nodes = np.concatenate(pywt.dwt(nodes, _WAVELET, "periodization"), axis=-2)
        levels.append(nodes.reshape(*waveforms.shape[:-1], nodes.shape[-2] * nodes.shape[-1]))
    return np.concatenate(levels, axis=-1)


def amplitude_ratios(waveforms: Floats) -> Floats:
    """(events, channels): each channel over the largest, at the largest coefficient (eq. 3.18 to 3.20)."""
    if not len(waveforms):
        return np.zeros(waveforms.shape[:2])
    coefficients, events = packet_coefficients(waveforms), np.arange(len(waveforms))
    reference, tile = np.divmod(np.abs(coefficients).reshape(len(events), -1).argmax(1), coefficients.shape[2])
    return np.asarray(coefficients[events, :, tile] / coefficients[events, reference, tile][:, None])
