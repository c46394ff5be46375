"""How much likelier a unit is to be a known one again than to be any other cell."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.tracking.traits import PLACE, REST

FREEDOM = 3.0  # of the t law of a change: now and then one trait of a cell changes a lot
_T_HEIGHT = special.gammaln((FREEDOM + 1) / 2) - special.gammaln(FREEDOM / 2) - np.log(FREEDOM * np.pi) / 2
_GUESSED_UNITS, _GUESSED_SD = 5, 3.0  # the first guess at the spread between cells: its weight, and times one's change
_NEAR_PITCHES = 2.0  # within which the scatter of neighbours is measured
_SMOOTHING = 0.6  # of that scatter, over which the density of cells is averaged
_WITHIN_A_TYPE = 2.5  # times the change of one cell
_COMPARED = 300  # units, at most, with which each is compared
_ROUNDS = 30


def log_t(changes: Floats, variances: Floats) -> Floats:
    """The log density of each change, given the square of its scale."""
    return np.asarray(
        _T_HEIGHT - np.log(variances) / 2 - (FREEDOM + 1) / 2 * np.log1p(changes**2 / variances / FREEDOM)
    )


def commonness(traits: Floats, scales: Floats, pitch: float) -> Floats:
    """The log density of cells at each of some units, by the others. No cell is sharper than `scales`."""
    offsets = traits[:, None, PLACE] - traits[spread(len(traits), _COMPARED), PLACE]
    near = offsets[np.abs(offsets).max(2) < _NEAR_PITCHES * pitch]
    widths = np.hypot(_SMOOTHING * np.sqrt((near**2).mean(0) / 2), scales[PLACE])
    places = _smoothed(traits[:, PLACE] / widths) - np.log(widths).sum()

    centred = traits[:, REST] - traits[:, REST].mean(0)
    guess = _GUESSED_UNITS * np.diag((_GUESSED_SD * scales[REST]) ** 2 * (centred.std(0) > 1e-9))
    covariance = (centred.T @ centred + guess) / (len(traits) + _GUESSED_UNITS)
    factor = np.linalg.cholesky(covariance + np.diag(scales[REST] ** 2))
    broad = _smoothed(centred @ np.linalg.inv(factor).T) - np.log(np.diag(factor)).sum()

    # Cells come in types, within which a trait may differ little more than it changes in one cell.
    others = spread(len(traits), _COMPARED)
    pairs = zip(centred.T, _WITHIN_A_TYPE * scales[REST], strict=True)
    alike = np.exp(sum(log_t(values[:, None] - values[others], np.array(scale**2)) for values, scale in pairs))
    alike[others, np.arange(len(others))] = 0
    return np.asarray(places + np.log((np.exp(broad) + alike.mean(1)) / 2))


def _smoothed(points: Floats) -> Floats:
    """At each point, the log density of standard Gaussians around them all."""
    heights = np.exp(-np.minimum(cdist(points, points, "sqeuclidean") / 2, 50)).sum(1)
    return np.asarray(np.log(heights / len(points)) - points.shape[1] * np.log(2 * np.pi) / 2)


def matching(odds: Floats) -> Floats:
    """The probability of each link, from its odds against none, where a row or a column has at most one.

    By belief propagation, as in Williams and Lau (2014), Approximate evaluation of marginal association probabilities.
    """
    free = np.ones_like(odds)
    for _ in range(_ROUNDS):
        offers = odds * free
        claims = odds / (1 + np.maximum(offers.sum(1, keepdims=True) - offers, 0))
        free = 1 / (1 + np.maximum(claims.sum(0) - claims, 0))
    return np.asarray(claims / (1 + claims.sum(0)))
