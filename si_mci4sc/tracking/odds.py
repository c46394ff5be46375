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
_WITHIN_A_TYPE = 2.0  # times the change of one cell
_COMPARED = 300  # units, at most, with which each is compared
_ROUNDS = 30
_TINY = 1e-100


def log_t(changes: Floats, variances: Floats) -> Floats:
    """The log density of each change, given the square of its scale."""
    return np.asarray(
        _T_HEIGHT - np.log(variances) / 2 - (FREEDOM + 1) / 2 * np.log1p(changes**2 / variances / FREEDOM)
    )


def by_chance(known: Floats, new: Floats, scales: Floats, pitch: float) -> Floats:
    """(known, new): the log density of the difference between their traits, were they two cells.

    `scales` are those by which one cell changes.
    """
    traits, count = np.concatenate([known, new]), len(known)
    others = spread(len(traits), _COMPARED)

    offsets = traits[:, None, PLACE] - traits[others, PLACE]
    near = offsets[np.abs(offsets).max(2) < _NEAR_PITCHES * pitch]
    widths = np.hypot(_SMOOTHING * np.sqrt((near**2).mean(0) / 2), scales[PLACE])
    places = _gaussian(traits[:, PLACE], traits[:, PLACE], np.diag(widths**2)).mean(1)

    centred = traits[:, REST] - traits[:, REST].mean(0)
    guess = _GUESSED_UNITS * np.diag((_GUESSED_SD * scales[REST]) ** 2 * (centred.std(0) > 1e-9))
    covariance = (centred.T @ centred + guess) / (len(traits) + _GUESSED_UNITS)
    anyhow = _gaussian(centred[:count], centred[count:], 2 * covariance + np.diag(scales[REST] ** 2))

    # Cells come in types, within which a trait may differ little more than it changes in one cell.
    pairs = zip(centred.T, _WITHIN_A_TYPE * scales[REST], strict=True)
    alike = np.exp(sum(log_t(values[:, None] - values[others], np.array(scale**2)) for values, scale in pairs))
    alike[others, np.arange(len(others))] = 0
    in_type, in_place = (np.sqrt(np.outer(one[:count], one[count:])) for one in (alike.mean(1), places))
    return np.asarray(np.log(in_place) + np.log((anyhow + in_type) / 2 + _TINY))


def _gaussian(points: Floats, others: Floats, covariance: Floats) -> Floats:
    """The density of the difference between each point and each of the others."""
    whitener = np.linalg.inv(np.linalg.cholesky(2 * np.pi * covariance)).T
    distances = np.pi * cdist(points @ whitener, others @ whitener, "sqeuclidean")
    return np.asarray(np.exp(-np.minimum(distances, -np.log(_TINY))) * np.diag(whitener).prod())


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
