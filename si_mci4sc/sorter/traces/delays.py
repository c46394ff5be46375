"""Whether channels that are said to be sampled in turn, as on Neuropixels, still lag each other.

A saved recording still lists the delays after CatGT or `phase_shift` has undone them, so the traces decide. They can
tell only while neighbours share some signal, and otherwise the delays do no harm either way.
"""

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints

_SURE = 3.0  # standard errors by which undoing the delays must make neighbours less alike, to be left undone


def still_lag(pieces: list[Floats], delays: Floats, neighbours: Ints) -> bool:
    """From (samples, channels) pieces, the stated delays in samples, and each channel's (channels, k) nearest."""
    gains = []
    for piece in pieces:
        if len(piece) < 3 or not np.isfinite(piece).all():
            continue
        changes = np.diff(piece, axis=0)  # so that slow waves, which hide a delay, do not count
        as_given = fft.rfft(changes / np.maximum(changes.std(0), 1e-30), axis=0)
        undone = as_given * np.exp(-2j * np.pi * np.outer(fft.rfftfreq(len(changes)), delays)).astype(np.complex64)
        gains.append(_likeness(undone, neighbours) - _likeness(as_given, neighbours))
    return len(gains) < 2 or bool(np.mean(gains) > -_SURE * np.std(gains) / np.sqrt(len(gains)))


def _likeness(spectra: np.ndarray, neighbours: Ints) -> float:
    return sum(float((spectra * spectra[:, others].conj()).real.sum(dtype=float)) for others in neighbours.T)
