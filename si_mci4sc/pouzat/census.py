"""Count the spikes of the cells behind a sorting, those that the sorter missed included.

The paper's model is a sum of waveforms in Gaussian noise. Fitted to the recording from the
sorter's units, it says which cell made each of their spikes, and what overlaps them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.trains import densest, pairs_between
from si_mci4sc.learning.cutting import Cutter
from si_mci4sc.learning.estimation import Estimator, Group, common_shapes
from si_mci4sc.learning.faint import cut_off
from si_mci4sc.learning.grouping import LEAST_EVENTS, split
from si_mci4sc.learning.quality import judge
from si_mci4sc.learning.residual import Residual
from si_mci4sc.learning.rounds import Learned
from si_mci4sc.learning.sample import Sample
from si_mci4sc.learning.timeline import Events, Timeline
from si_mci4sc.learning.units import BACKGROUND, PEAK_WIDTH, find_units
from si_mci4sc.matching.confidence import confidences
from si_mci4sc.matching.peeling import fit_of
from si_mci4sc.matching.templates import Template, Window
from si_mci4sc.mci4sc.extended import refine, refit
from si_mci4sc.pouzat.silence import FRONT_END

_LAG = 40  # working samples by which a sorter's stamp may differ from ours
_SAME_SPIKE = 8  # and by which that may vary: 0.4 ms
_PIECES = 12
_MASS = 0.3  # share of wrong spikes from which a fitted cell is a mass of several
_LEAST_SOURCE, _SOURCE_SD = 0.02, 4  # share of a unit's spikes, and Poisson SDs above chance, that a cell must give it


class Tally(NamedTuple):
    """A unit's spikes against those of the cell that made most of them."""

    events: Events  # its spikes, each with the fitted spike that it is, if any
    cell: int  # that cell, or -1 if there is none
    is_background: bool  # whether the cell is a mass of small spikes
    false_positive: float  # the share of the unit that is not the cell's
    false_negative: float  # and of the cell that is not the unit's


class _Cells(NamedTuple):
    """Fitted spikes in time order, and for each cell whether it is background and its own expected errors."""

    clock: Floats
    rows: Ints
    labels: Ints
    is_background: Bools
    errors: Floats


def take_census(
    sample: Sample, trains: list[Events], templates: list[Template] | None = None
) -> tuple[list[Tally], Residual]:
    """Fit the model from each unit's spikes, or from its sorter's templates. Gives their tallies, and what is left."""
    window = Window.of(sample.timeline.grid, FRONT_END.ms_before, FRONT_END.ms_after)
    estimator = Estimator(Cutter(Residual.of(sample), window), common_shapes(window), FRONT_END.radius_um)

    def guesses(events: Events) -> list[Group]:
        mean = estimator.cutter.mean_waveform(events.at_most(100), np.arange(sample.source.channels))
        group = estimator.group(events, int((mean**2).sum(1).argmax()))
        group = estimator.group(estimator.aligned(group.events, group.core), group.channels[0])
        return [part for part in split(estimator, group, 0, _PIECES) if part.norm > FRONT_END.detect_threshold]

    if templates:
        learned = refit(estimator, templates)
    else:
        found = sample.workers.map(guesses, [events for events in trains if len(events) >= LEAST_EVENTS])
        learned = refine(estimator, [group for parts in found for group in parts], FRONT_END)
    cells = _cells(sample.timeline, learned)
    return [_tally(sample.timeline, events, cells) for events in trains], learned.cutter.residual


def detection_errors(size: float, sd: float, rate: float) -> tuple[float, float]:
    """Noise taken for spikes, and spikes taken for noise, for each spike of this size in noise SDs."""
    if size <= 0:
        return np.inf, 1.0
    threshold = min(size / 2 - np.log(rate) / size, np.sqrt(-2 * np.log(rate)) + size / 2)
    return float(special.ndtr(-threshold) / (PEAK_WIDTH * rate)), float(special.ndtr((threshold - size) / sd))


def _cells(timeline: Timeline, learned: Learned) -> _Cells:
    if not learned.templates:
        return _Cells(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool), np.zeros((0, 2)))
    units = find_units(learned)
    owners, masses = units.labels.copy(), np.flatnonzero(units.labels == BACKGROUND)
    owners[masses] = len(units.mains) + np.arange(len(masses))
    counts = np.array([len(group.events) for group in learned.groups])
    events = Events.join([group.events for group in learned.groups])
    clock, labels = timeline.clock(events) + np.repeat(units.stamps, counts), np.repeat(owners, counts)
    order = np.argsort(clock, kind="stable")
    clock, labels = clock[order], labels[order]

    rows, sizes = events.spikes[order, 0], np.bincount(labels)
    doubts = np.bincount(labels, 1 - _confidences(learned.cutter.residual, rows, labels)) / sizes
    unseen = np.bincount(owners, counts * [cut_off(own)[1] for own in learned.sizes]) / sizes
    wrong = judge(timeline, [clock[labels == cell] for cell in range(len(sizes))], doubts, unseen).errors
    missed = np.maximum(wrong, unseen)  # a cell loses about as many spikes to others as it takes from them
    is_background = (np.arange(len(sizes)) >= len(units.mains)) | (wrong > _MASS)
    return _Cells(clock, rows, labels, is_background, np.column_stack([wrong, missed]))


def _confidences(residual: Residual, rows: Ints, labels: Ints) -> Floats:
    """Of some rows of the peeled spikes, which belong to cells with these labels."""
    bank, sample = residual.bank, residual.sample
    owners = -1 - np.arange(len(bank.rank))
    owners[residual.spikes.template[rows]] = labels

    def of_chunk(index: int) -> Floats:
        now = bank.at(sample.timeline.chunks[index].number)
        return confidences(now, fit_of(now, sample.traces[index], residual.by_chunk[index]), owners)

    return np.asarray(np.concatenate(sample.workers.map(of_chunk, range(len(sample.traces))))[rows])


def _tally(timeline: Timeline, events: Events, cells: _Cells) -> Tally:
    clock = timeline.clock(events)
    mine, theirs = pairs_between(clock, cells.clock, _LAG)
    lags, labels, totals = cells.clock[theirs] - clock[mine], cells.labels[theirs], np.bincount(cells.labels)

    sources = []  # cells whose spikes keep a fixed lag from the unit's, beyond chance
    for cell in np.flatnonzero(np.bincount(labels) > _LEAST_SOURCE * len(clock)).tolist():
        pairs = np.flatnonzero(labels == cell)
        lag = float(np.median(densest(lags[pairs], 2 * _SAME_SPIKE)))
        pairs = pairs[np.abs(lags[pairs] - lag) <= _SAME_SPIKE]
        chance = len(clock) * totals[cell] * 2 * _SAME_SPIKE / timeline.duration
        if len(pairs) > chance + _SOURCE_SD * np.sqrt(chance) + 1:
            hits = min(len(np.unique(side[pairs])) for side in (mine, theirs))
            sources.append((hits, hits / (len(clock) + totals[cell] - hits), int(cell), lag, pairs))
    if not sources:
        return Tally(events, -1, False, np.nan, np.nan)

    time, own = events.time.copy(), np.full((len(events), 2), -1)
    for *_, lag, pairs in sorted(sources, key=lambda source: source[0]):
        time[mine[pairs]] = events.time[mine[pairs]] + lags[pairs] - lag
        own[mine[pairs], 0] = cells.rows[theirs[pairs]]
    hits, _, cell, _, _ = max(sources, key=lambda source: source[1])
    # The fitted spikes have errors of their own, which a sorter that agrees with them shares.
    false_positive, false_negative = np.maximum([1 - hits / len(clock), 1 - hits / totals[cell]], cells.errors[cell])
    return Tally(
        Events(events.chunk, time, own, events.noise),
        cell,
        bool(cells.is_background[cell]),
        false_positive,
        false_negative,
    )
