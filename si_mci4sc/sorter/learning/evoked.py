"""Take out of an artefact's template the spike that its stimulus evokes, which the template would else absorb."""

import numpy as np
from scipy import signal

from si_mci4sc.base.arrays import Bools
from si_mci4sc.sorter.matching.templates import Template, derivative, make_template

_OWN_PEAK = 16  # samples either side of an artefact's peak, in which no spike can be told from it
_HALF = 10  # samples either side of its peak, which hold a spike's steep part
_LEAST_EVOKED, _EVOKED_COSINE = 0.3, 0.7  # of a cell's template in an artefact's: its amplitude, and its likeness


def without_evoked_spikes(templates: list[Template], is_artefact: Bools, before: int) -> list[Template]:
    """Return the templates, each artefact's less the cell's spike that shows best in it."""
    cells = [template for template, flag in zip(templates, is_artefact, strict=True) if not flag]
    return [
        _without_evoked_spike(one, cells, before) if flag else one
        for one, flag in zip(templates, is_artefact, strict=True)
    ]


def _without_evoked_spike(artefact: Template, cells: list[Template], before: int) -> Template:
    shape, best, evoked = artefact.shape, 0.0, None
    for cell in cells:
        _, mine, its = np.intersect1d(artefact.channels, cell.channels, return_indices=True)
        if cell.channels[0] not in artefact.channels:
            continue
        # Slopes are compared, to which an artefact's slow tail adds little.
        steep = derivative(cell.shape[its])[:, max(before - _HALF, 0) : before + _HALF + 1]
        slopes = derivative(shape[mine])
        products = sum(np.correlate(row, taps, "same") for row, taps in zip(slopes, steep, strict=True))
        energies = signal.convolve((slopes**2).sum(0), np.ones(steep.shape[1]), "same")
        amplitudes, lags = products / (steep**2).sum(), np.arange(shape.shape[1]) - before
        fits = (
            (amplitudes > _LEAST_EVOKED) & (amplitudes < 1.2) & (products * amplitudes > _EVOKED_COSINE**2 * energies)
        )
        gains = np.where(fits & (lags > _OWN_PEAK), products * amplitudes, 0)
        if gains.max() > best:
            best, at = gains.max(), int(gains.argmax())
            evoked = np.zeros_like(shape)
            evoked[mine, lags[at] :] = amplitudes[at] * cell.shape[its, : -lags[at]]
    if evoked is None:
        return artefact
    spread = np.sqrt(artefact.covariance[0, 0]) / artefact.norm
    return make_template(artefact.channels, shape - evoked, spread * (shape - evoked)[None], artefact.rate)
