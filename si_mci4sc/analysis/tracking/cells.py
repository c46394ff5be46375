"""Link each day's units to the cells of the days before, and learn meanwhile how much a cell changes.

A day is judged only by itself and the earlier ones, so a later day changes no answer.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.analysis.tracking.changes import Laws, Pairs, trust_in
from si_mci4sc.analysis.tracking.days import Day
from si_mci4sc.analysis.tracking.movement import FARTHEST_UM, best_shift, shifts_at
from si_mci4sc.analysis.tracking.odds import log_commonness, matching
from si_mci4sc.analysis.tracking.traits import PLACE, TRAITS, Layout, Y, traits_of
from si_mci4sc.base.arrays import Bools, Floats, Ints

LEAST_PROBABILITY = 0.6  # of a link that is made: a false one does more harm than a missing one
_REMEMBERED = 3  # units of each cell, the latest
_ROUNDS = 8  # of EM
_USUAL_SHARE, _MOST_SHARE = 0.5, 0.9  # of a day's units that are known cells
_TRUSTED = 0.65  # share of the evidence that counts, since the laws are known only roughly
_UNLIKELY, _SURE = 1e-3, 30.0  # a probability that teaches nothing, and the most log odds that any link gets
_NEAR_UM = 100.0  # once the probe's movement is undone, no cell lies further from where it was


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
    precisions: Floats
    channels: Ints  # the largest of each
    ends: Floats  # how near that is to an end of its shank
    shifts: Floats  # of the tissue there, on its day
    days: Ints
    cells: Ints

    def select(self, rows: Ints) -> "_Units":
        return _Units._make(column[rows] for column in self)


def _by_chance(known: _Units, new: _Units, own: Ints, theirs: Ints, laws: Laws, compared: Bools) -> Floats:
    """The log density against which that of each pair's change is set: common units meet their like by chance."""
    traits, errors = np.vstack([known.traits, new.traits]), np.vstack([known.errors, new.errors])
    logs = log_commonness(traits[:, compared], errors[:, compared], laws.scales[compared])
    return np.asarray(logs[own] + logs[len(known.traits) + theirs]) / 2


class Tracker:
    """The cells so far."""

    def __init__(self, positions: Floats) -> None:
        self.cells, self._layout = 0, Layout.of(positions)
        self._days: list[_Units] = []
        self._shifts = np.zeros(len(positions))
        units = np.ones(len(TRAITS))
        units[PLACE] = self._layout.pitch
        self._counting = units**2 * [trait.counting for trait in TRAITS.values()]
        self._cut_off = units / self._layout.pitch * [trait.cut_off for trait in TRAITS.values()]
        self.laws = Laws.guessed(units * [trait.change for trait in TRAITS.values()])

    def add(self, day: Day) -> Links:
        """Link the next day. Units that are too poor to compare are each a cell of their own."""
        count = len(day)
        rows = np.flatnonzero(np.array([len(train) > 0 for train in day.trains], bool) & day.waveforms.any((1, 2)))
        chances, new = np.zeros((self.cells + 1, count)), None
        if len(rows):
            new = self._described(day.select(rows))
            if self._days:
                chances[:-1, rows] = self._link(self._remembered(), new)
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

    def _described(self, day: Day) -> _Units:
        """As of no cell yet."""
        traits, channels = traits_of(day, self._layout), day.channels[:, 0]
        traits[:, Y] -= self._shifts[channels]
        errors = self._counting / np.array([[len(train)] for train in day.trains])
        ends, days = self._layout.nearness_to_ends(channels), np.full(len(day), len(self._days))
        return _Units(
            traits, errors, day.precisions, channels, ends, self._shifts[channels], days, np.full(len(day), -1)
        )

    def _remembered(self) -> _Units:
        """By cell."""
        known = _Units._make(map(np.concatenate, zip(*self._days, strict=True)))
        known = known.select(np.argsort(known.cells, kind="stable"))
        later = np.searchsorted(known.cells, known.cells, "right") - np.arange(len(known.cells))
        return known.select(np.flatnonzero(later <= _REMEMBERED))

    def _link(self, known: _Units, new: _Units) -> Floats:
        """(cells, units): the probability of each link. The new units are moved back, and the changes are learned."""
        compared = np.ptp(np.vstack([known.traits, new.traits]), axis=0) > 1e-9  # not NaN, nor the same for all
        laws, shifts, share = self.laws.after(len(self._days)), self._shifts.copy(), _USUAL_SHARE
        members = np.bincount(known.cells, known.precisions, self.cells)
        parts = known.precisions / np.maximum(members[known.cells], 1e-9)  # of each unit in its cell
        self._register(known, new, parts / self.cells, laws, compared)
        a, b = self._candidates(known, new, _NEAR_UM)
        precisions = np.minimum(known.precisions[a], new.precisions[b])
        chance = _by_chance(known, new, a, b, laws, compared)
        for _ in range(_ROUNDS):
            pairs = self._pairs(known.select(a), new.select(b), compared)
            odds = np.exp(np.minimum(_TRUSTED * (laws.log_density(pairs, compared) - chance), _SURE)) * parts[a]
            ratios = np.zeros((self.cells, len(new.traits)))
            np.add.at(ratios, (known.cells[a], b), odds / self.cells)
            chances = matching(ratios * share / (1 - share))

            # Each link teaches how the tissue has moved, and how much a cell changes. One of mixtures teaches less.
            weights = chances[known.cells[a], b] * parts[a] * precisions**2
            variances = laws.variances(pairs)[:, Y]
            trust = trust_in(pairs.changes[:, Y], variances) * laws.scales[Y] ** 2 / variances
            is_likely = weights > _UNLIKELY
            self._follow(new, b[is_likely], pairs.changes[is_likely, Y], (weights * trust)[is_likely])
            laws = laws.taught(self.laws, pairs, weights, compared)
            share = min((chances.sum() + _USUAL_SHARE) / (len(new.traits) + 1), _MOST_SHARE)
        same_tissue = special.expit(np.log(1 - _USUAL_SHARE + _USUAL_SHARE * ratios.sum(0)).sum())
        if same_tissue > 0.5:
            self.laws = laws
        else:
            self._move(new, shifts - self._shifts)
        # Two mixtures can be alike, and yet be mostly different cells.
        purest = np.zeros(self.cells)
        np.maximum.at(purest, known.cells, known.precisions)
        return np.asarray(chances * same_tissue * np.sqrt(np.minimum(purest[:, None], new.precisions)))

    def _candidates(self, known: _Units, new: _Units, reach: float) -> tuple[Ints, Ints]:
        """The pairs that are on one shank, and no further apart along it."""
        shanks = self._layout.shanks
        is_near = np.abs(known.traits[:, Y, None] - new.traits[:, Y]) <= reach
        a, b = np.nonzero(is_near & (shanks[known.channels, None] == shanks[new.channels]))
        return a, b

    def _pairs(self, known: _Units, new: _Units, compared: Bools) -> Pairs:
        """Of units in the same rows."""
        moved = (new.shifts - known.shifts) * np.maximum(known.ends, new.ends)
        errors = known.errors + new.errors + np.outer(moved, self._cut_off) ** 2
        return Pairs(np.where(compared, new.traits - known.traits, 0), errors, known.days)

    def _register(self, known: _Units, new: _Units, priors: Floats, laws: Laws, compared: Bools) -> None:
        """Move each shank as a whole."""
        a, b = self._candidates(known, new, FARTHEST_UM)
        pairs = self._pairs(known.select(a), new.select(b), compared)
        logs = laws.log_density(pairs, compared & (np.arange(len(TRAITS)) != Y))
        logs -= _by_chance(known, new, a, b, laws, compared)
        odds, moves = np.zeros((len(known.traits), len(new.traits))), np.zeros(len(self._shifts))
        odds[a, b], shanks = np.exp(logs) * priors[a], self._layout.shanks
        for shank in np.unique(shanks[new.channels]):
            columns, length = shanks[new.channels] == shank, np.ptp(self._layout.places[shanks == shank, Y])
            apart = new.traits[columns, Y] - known.traits[:, Y, None]
            moves[shanks == shank] = best_shift(odds[:, columns], apart, 2 * laws.scales[Y], length)
        self._move(new, moves)

    def _follow(self, new: _Units, linked: Ints, apart: Floats, weights: Floats) -> None:
        """Move each stretch of each shank, by how far apart some links lie."""
        moves, depths, shanks = np.zeros(len(self._shifts)), self._layout.places[:, Y], self._layout.shanks
        channels = new.channels[linked]
        for shank in np.unique(shanks[channels]):
            rows, contacts = shanks[channels] == shank, shanks == shank
            moves[contacts] = shifts_at(depths[contacts], depths[channels[rows]], apart[rows], weights[rows])
        self._move(new, moves)

    def _move(self, new: _Units, moves: Floats) -> None:
        self._shifts += moves
        new.traits[:, Y] -= moves[new.channels]
        new.shifts[:] += moves[new.channels]
