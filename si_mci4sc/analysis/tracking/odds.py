"""How much likelier a unit is to be a known one again than to be any other cell."""

import numpy as np
from scipy import special, stats

from si_mci4sc.base.arrays import Floats, spread

FREEDOM = 5.0  # of the t law of a change: now and then one trait of a cell changes a lot
_T_HEIGHT = special.gammaln((FREEDOM + 1) / 2) - special.gammaln(FREEDOM / 2) - np.log(FREEDOM * np.pi) / 2
_SMOOTHING = 1.3  # times the change of one cell, over which the density of cells is averaged
_GUESSED_UNITS, _GUESSED_SD = 5, 3.0  # the first guess at the spread between cells: its weight, and times one's change
_GUESSED_APART = 8.0  # the weight of the guess that no trait of a cell tells of another
_COMPARED = 300  # units, at most, with which each is compared
_ROUNDS = 30
_NO_CHANCE = 1e-9  # odds that are left out, as most are


def log_t(changes: Floats, variances: Floats) -> Floats:
    """The log density of each change, given the square of its scale."""
    return np.asarray(
        _T_HEIGHT - np.log(variances) / 2 - (FREEDOM + 1) / 2 * np.log1p(changes**2 / variances / FREEDOM)
    )


def log_copula(scores: Floats, products: Floats) -> Floats:
    """How much likelier each row of normal scores is if they go together as in some summed products, as a log.

    Those are one matrix, or one for each row.
    """
    sizes = np.sqrt(np.diagonal(products, 0, -2, -1))
    correlations = products / sizes[..., None] / sizes[..., None, :]
    excess = (((scores[:, None] @ np.linalg.inv(correlations))[:, 0] - scores) * scores).sum(1)
    return np.asarray(-(excess + np.linalg.slogdet(correlations)[1]) / 2)


def log_commonness(traits: Floats, errors: Floats, scales: Floats) -> Floats:
    """The log density of units like each, among all. `scales` are those by which one cell changes.

    Cells come in types, so no trait is taken to be normal. Only their ranks are.
    """
    others = spread(len(traits), _COMPARED)
    logs = np.zeros(len(traits))
    for own, error, scale in zip(traits.T, errors.T, scales, strict=True):
        near = np.exp(log_t(own[:, None] - own[others], (_SMOOTHING * scale) ** 2 + error[:, None] + error[others]))
        wide = np.exp(log_t(own - np.median(own), (_GUESSED_SD * scale) ** 2 + error))
        logs += np.log((near.sum(1) + _GUESSED_UNITS * wide) / (len(others) + _GUESSED_UNITS))
    scores = special.ndtri((stats.rankdata(traits, axis=0) - 0.5) / len(traits))
    products = scores.T @ scores + _GUESSED_APART * np.eye(len(scales))
    return logs + log_copula(scores, products - scores[:, :, None] * scores[:, None])  # each by the others alone


def matching(odds: Floats) -> Floats:
    """The probability of each link, from its odds against none, where a row or a column has at most one.

    By belief propagation, as in Williams and Lau (2014), Approximate evaluation of marginal association probabilities.
    """
    rows, columns = np.nonzero(odds > _NO_CHANCE)
    given, probabilities = odds[rows, columns], np.zeros_like(odds)
    free = np.ones_like(given)
    for _ in range(_ROUNDS):
        offers = given * free
        claims = given / (1 + np.maximum(np.bincount(rows, offers)[rows] - offers, 0))
        free = 1 / (1 + np.maximum(np.bincount(columns, claims)[columns] - claims, 0))
    probabilities[rows, columns] = claims / (1 + np.bincount(columns, claims)[columns])
    return probabilities
