"""How much a cell changes between days: first a guess, and then what the links have shown."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from si_mci4sc.analysis.tracking.odds import FREEDOM, log_copula, log_t
from si_mci4sc.analysis.tracking.traits import TRAITS
from si_mci4sc.base.arrays import Bools, Floats, Ints

_GUESSED_LINKS, _GUESSED_FOR_A_DAY = 10.0, 3.0  # the weight of the first guesses at the scales, in links
_GUESSED_APART = 30.0  # and of the guess that each trait changes on its own
_MOVES = np.array([trait.moves for trait in TRAITS.values()])


class Pairs(NamedTuple):
    """Known units, each beside a new one."""

    changes: Floats  # (pairs, traits), 0 where a trait is not compared
    errors: Floats  # their variances from counting spikes, and from the ends of shanks
    days: Ints  # of the known unit


@dataclass(frozen=True)
class Laws:
    """Each trait changes by a t law of its own, and a Gaussian copula ties them together."""

    squares: Floats  # (traits,): of the changes, summed over the links
    links: Floats  # (traits,)
    products: Floats  # (traits, traits): of the changes in scales, summed likewise
    local_noise: Floats  # (days, traits): times the usual variance, since each earlier day

    @classmethod
    def guessed(cls, scales: Floats) -> Self:
        """Before any link."""
        links, products = np.full(len(scales), _GUESSED_LINKS), _GUESSED_APART * np.eye(len(scales))
        return cls(links * scales**2, links, products, np.ones((0, len(scales))))

    @property
    def scales(self) -> Floats:
        """By which each trait of a cell usually changes."""
        return np.asarray(np.sqrt(self.squares / self.links))

    def after(self, days: int) -> Self:
        """For a new day, which may be as far from each earlier one as any."""
        return replace(self, local_noise=np.ones((days, len(self.squares))))

    def variances(self, pairs: Pairs) -> Floats:
        """(pairs, traits): the square of the scale of each change."""
        return np.asarray(self.scales**2 * self.local_noise[pairs.days] + pairs.errors)

    def log_density(self, pairs: Pairs, compared: Bools) -> Floats:
        """Of the changes of some traits, were each pair one cell."""
        changes, variances = pairs.changes[:, compared], self.variances(pairs)[:, compared]
        scores = changes * np.sqrt(trust_in(changes, variances) / variances)
        together = log_copula(scores, self.products[np.ix_(compared, compared)])
        return np.asarray(log_t(changes, variances).sum(1) + together)

    def taught(self, before: Self, pairs: Pairs, weights: Floats, compared: Bools) -> Self:
        """One step of EM from the laws `before` this day, given the probability that each pair is one cell."""
        variances = self.variances(pairs)
        scores = pairs.changes * np.sqrt(trust_in(pairs.changes, variances) / variances)
        seen = 1 + (1 - pairs.errors / variances) * (scores**2 - 1)  # the square of a change, over the usual one
        by_day = weights * (pairs.days == np.arange(len(self.local_noise))[:, None])
        local_noise = (_GUESSED_FOR_A_DAY + self.local_noise * (by_day @ seen)) / (
            _GUESSED_FOR_A_DAY + by_day.sum(1)[:, None]
        )
        return replace(
            self,
            squares=before.squares + self.scales**2 * (weights @ seen) * compared,
            links=before.links + weights.sum() * compared,
            products=before.products + (weights * scores.T) @ scores,
            local_noise=np.where(_MOVES & compared, local_noise, 1),
        )


def trust_in(changes: Floats, variances: Floats) -> Floats:
    """The weight of each change in a mean: a t law takes a far one for an exception."""
    return np.asarray((FREEDOM + 1) / (FREEDOM + changes**2 / variances))
