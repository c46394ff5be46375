"""Link each day's units to the cells of the days before, and learn meanwhile how much a cell changes.

A day is judged only by itself and the earlier ones, so a later day changes no answer.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.tracking.days import Day
from si_mci4sc.tracking.movement import best_shift, shifts_at
from si_mci4sc.tracking.odds import FREEDOM, by_chance, log_t, matching
from si_mci4sc.tracking.traits import PLACE, TRAITS, Layout, Y, traits_of

LEAST_PROBABILITY = 0.6  # of a link that is made: a false one does more harm than a missing one
_REMEMBERED = 3  # units of each cell, the latest
_ROUNDS = 8  # of EM
_GUESSED_LINKS, _GUESSED_FOR_A_DAY = 10.0, 3.0  # the weight of the first guesses, in links
_USUAL_SHARE, _MOST_SHARE = 0.5, 0.9  # of a day's units that are known cells
_TRUSTED = 0.8  # share of the evidence that counts, since traits that change together are taken one by one
_UNLIKELY, _SURE = 1e-3, 30.0  # a probability that teaches nothing, and the most log odds that any link gets
_CHANGES, _COUNTING, _MOVES = map(np.array, zip(*TRAITS.values(), strict=True))


class Links(NamedTuple):
    """What became of a day's units."""

    cells: Ints
    probabilities: Floats  # that a unit is that cell again, or if it is the cell's first, that it is no earlier one
    runners_up: Ints  # the likeliest earlier cell that it was not linked to, or -1,
    runner_up_probabilities: Floats
    shifts: Floats  # (channels,): how far the tissue lies along y from where it did on the first day


class _Units(NamedTuple):
    traits: Floats  # with the movement undone
    errors: Floats  # their variances from counting spikes
    shanks: Ints
    days: Ints
    cells: Ints

    def select(self, rows: Ints) -> "_Units":
        return _Units._make(column[rows] for column in self)


@dataclass
class Tracker:
    """The cells so far."""

    layout: Layout
    cells: int = 0
    _days: list[_Units] = field(default_factory=list)
    _shifts: Floats = field(init=False)
    _squares: Floats = field(init=False)  # of the changes of each trait, summed over `_links` links
    _links: float = _GUESSED_LINKS

    def __post_init__(self) -> None:
        self._shifts = np.zeros(len(self.layout.places))
        self._squares = _GUESSED_LINKS * (_CHANGES * self._units_of_traits) ** 2

    @property
    def changes(self) -> Floats:
        """The scale by which each trait of a cell changes between days."""
        return np.asarray(np.sqrt(self._squares / self._links))

    @property
    def _units_of_traits(self) -> Floats:
        units = np.ones(len(TRAITS))
        units[PLACE] = self.layout.pitch
        return units

    def add(self, day: Day) -> Links:
        """Link the next day. Units that are too poor to compare are each a cell of their own."""
        counts, count = np.array([len(train) for train in day.trains]), len(day)
        rows = np.flatnonzero((counts > 0) & day.waveforms.any((1, 2)))
        chances, new = np.zeros((self.cells + 1, count)), None
        if len(rows):
            new = self._described(day.select(rows), counts[rows])
            if self._days:
                chances[:-1, rows] = self._link(self._remembered(), new, day.channels[rows, 0])
        best, everyone = chances.argmax(0), np.arange(count)
        is_linked = chances[best, everyone] >= LEAST_PROBABILITY
        cells = np.where(is_linked, best, self.cells + np.cumsum(~is_linked) - 1)
        probabilities = np.where(is_linked, chances[best, everyone], np.maximum(1 - chances.sum(0), 0))
        chances[best[is_linked], everyone[is_linked]] = 0
        runners_up = np.where(chances.max(0) > _UNLIKELY, chances.argmax(0), -1)
        self.cells += int((~is_linked).sum())
        if new:
            self._days.append(new._replace(cells=cells[rows]))
        return Links(cells, probabilities, runners_up, chances.max(0), self._shifts.copy())

    def _described(self, day: Day, counts: Ints) -> _Units:
        traits, errors = traits_of(day, self.layout), _COUNTING * self._units_of_traits**2 / counts[:, None]
        traits[:, Y] -= self._shifts[day.channels[:, 0]]
        return _Units(
            traits, errors, self.layout.shanks[day.channels[:, 0]], np.full(len(day), len(self._days)), counts
        )

    def _remembered(self) -> _Units:
        """By cell."""
        known = _Units._make(map(np.concatenate, zip(*self._days, strict=True)))
        known = known.select(np.argsort(known.cells, kind="stable"))
        later = np.searchsorted(known.cells, known.cells, "right") - np.arange(len(known.cells))
        return known.select(np.flatnonzero(later <= _REMEMBERED))

    def _link(self, known: _Units, new: _Units, channels: Ints) -> Floats:
        """(cells, units): the probability of each link. The new units are moved back, and the changes are learned."""
        cells, firsts, members = np.unique(known.cells, return_index=True, return_counts=True)
        own = np.searchsorted(cells, known.cells)
        unrest = np.ones((len(self._days), len(TRAITS)))  # times the usual variance, since each earlier day
        share, squares, links, shifts = _USUAL_SHARE, self._squares, self._links, self._shifts.copy()
        on_its_shank = (known.shanks[:, None] == new.shanks) / members[own, None]
        for round_ in range(_ROUNDS):
            usual = squares / links * unrest[known.days]  # (known, traits)
            logs = -by_chance(known.traits, new.traits, np.sqrt(squares / links), self.layout.pitch)
            for trait in (*range(Y), *range(Y + 1, len(TRAITS)), Y):
                if trait == Y and not round_:
                    self._register(known, new, channels, np.exp(logs) * on_its_shank / len(cells))
                variances = (usual[:, trait] + known.errors[:, trait])[:, None] + new.errors[:, trait]
                logs += log_t(new.traits[:, trait] - known.traits[:, trait, None], variances)
            ratios = np.add.reduceat(np.exp(np.minimum(_TRUSTED * logs, _SURE)) * on_its_shank, firsts) / len(cells)
            chances = matching(ratios * share / (1 - share))

            # Each link teaches how the tissue has moved, and how much a cell changes.
            a, b = np.nonzero(chances[own] > _UNLIKELY)
            weights, changes = chances[own[a], b] / members[own[a]], new.traits[b] - known.traits[a]
            variances = usual[a] + known.errors[a] + new.errors[b]
            trust = (FREEDOM + 1) / (FREEDOM + changes**2 / variances)
            seen = 1 + usual[a] / variances * (trust * changes**2 / variances - 1)  # its square, over the usual one
            self._follow(new, channels, b, changes[:, Y], weights * trust[:, Y])
            by_day = weights * (known.days[a] == np.arange(len(unrest))[:, None])
            squares, links = self._squares + squares / links * (weights @ seen), self._links + weights.sum()
            unrest = (_GUESSED_FOR_A_DAY + unrest * (by_day @ seen)) / (_GUESSED_FOR_A_DAY + by_day.sum(1)[:, None])
            unrest[:, ~_MOVES] = 1
            share = min((chances.sum() + _USUAL_SHARE) / (len(new.traits) + 1), _MOST_SHARE)
        same_tissue = special.expit(np.log(1 - _USUAL_SHARE + _USUAL_SHARE * ratios.sum(0)).sum())
        if same_tissue > 0.5:
            self._squares, self._links = squares, links
        else:
            self._move(new, channels, shifts - self._shifts)
        every = np.zeros((self.cells, len(new.traits)))
        every[cells] = chances * same_tissue
        return every

    def _register(self, known: _Units, new: _Units, channels: Ints, odds: Floats) -> None:
        """Move each shank as a whole."""
        moves = np.zeros(len(self._shifts))
        for shank in np.unique(new.shanks):
            rows, columns, contacts = known.shanks == shank, new.shanks == shank, self.layout.shanks == shank
            apart, length = (
                new.traits[columns, Y] - known.traits[rows, Y, None],
                np.ptp(self.layout.places[contacts, Y]),
            )
            moves[contacts] = best_shift(odds[np.ix_(rows, columns)], apart, 2 * self.changes[Y], length)
        self._move(new, channels, moves)

    def _follow(self, new: _Units, channels: Ints, linked: Ints, apart: Floats, weights: Floats) -> None:
        """Move each stretch of each shank, by how far apart some links lie."""
        moves, depths = np.zeros(len(self._shifts)), self.layout.places[:, Y]
        for shank in np.unique(new.shanks[linked]):
            rows, contacts = new.shanks[linked] == shank, self.layout.shanks == shank
            moves[contacts] = shifts_at(depths[contacts], depths[channels[linked[rows]]], apart[rows], weights[rows])
        self._move(new, channels, moves)

    def _move(self, new: _Units, channels: Ints, moves: Floats) -> None:
        self._shifts += moves
        new.traits[:, Y] -= moves[channels]
