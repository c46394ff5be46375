"""What a template's waveform shows by itself."""

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats
from si_mci4sc.sorter.matching.templates import Template, profiles_of
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.units.missed import FAINT

STRONGEST = 8  # channels, which suffice to undo the whitening of the first
_TROUGH_SHARE = 0.6  # of the peak, from which a spike is timed at its trough, as most users expect


def band_passed(whitener: Conditioner, template: Template) -> Floats:
    """Return a template's waveform before whitening, on its strongest channels."""
    return whitener.undo(template.shape[:STRONGEST], template.channels[:STRONGEST])


def extremum(waveform: Floats, before: int) -> float:
    """Return how many samples after its whitened peak a waveform is at its extreme. A trough is preferred."""
    fine = fft.irfft(fft.rfft(waveform[0]), 4 * waveform.shape[1])
    return float((fine.argmin() if -fine.min() > _TROUGH_SHARE * fine.max() else fine.argmax()) / 4 - before)


def overlaps(templates: list[Template]) -> Floats:
    """Return for each two templates the cosine of their sizes on all channels."""
    profiles = profiles_of(templates)
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    return np.asarray(profiles @ profiles.T)


def faint_rates(templates: list[Template], overlaps: Floats) -> Floats:
    """Return for each template the rate of the faint ones at its place, which tells how dense the tissue is."""
    return np.asarray((overlaps**4 - np.eye(len(templates))) @ [one.rate * (one.norm < FAINT) for one in templates])


def spread_over_channels(template: Template) -> float:
    """Return the number of equal channels that would be as spread out as a template is."""
    energies = (template.shape.astype(float) ** 2).sum(1)
    return float(energies.sum() ** 2 / (energies @ energies))


def amplitude_sd(template: Template) -> float:
    """Return how much a template's spikes vary in size, as a share of it."""
    return float(np.sqrt(template.covariance[0, 0]) / template.norm)


def shape_sd(template: Template) -> float:
    """Return how much a template's spikes vary beside their size and their timing, as a share of their size."""
    others = np.linalg.svd(np.array([template.mean, template.delay]))[2][2:]
    return float(np.sqrt(np.trace(others @ template.covariance @ others.T)) / template.norm)
