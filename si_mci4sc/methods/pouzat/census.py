"""Count the spikes of the cells behind a sorting, those that the sorter missed included.

The paper's model is a sum of waveforms in Gaussian noise. Fitted to the recording, it says
which cell made each of a sorter's spikes, and what overlaps them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label
from si_mci4sc.base.trains import densest, pairs_between
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.matching.confidence import HEAVY_TAILS
from si_mci4sc.sorter.sampling.timeline import Events, Timeline
from si_mci4sc.sorter.units.artefacts import share_on_a_clock
from si_mci4sc.sorter.units.grouping import BACKGROUND, PEAK_WIDTH
from si_mci4sc.sorter.units.missed import cut_off
from si_mci4sc.sorter.units.parts import NO_CELL
from si_mci4sc.sorter.units.quality import JUDGED, Doubts, evidence_of_units, judge
from si_mci4sc.sorter.units.setting import Setting

_LAG = 40  # working samples by which a sorter's stamp may differ from ours
_SAME_SPIKE = 8  # and by which that may vary: 0.4 ms
_ON_A_CLOCK = 0.65  # share of a unit's spikes, from which it is a machine's
_MULTI_UNIT = 0.3  # contamination, from which a fitted cell is several
_LEAST_SOURCE, _SOURCE_SD = 0.02, 4  # share of a unit's spikes, and Poisson SDs above chance, that a cell must give it


class Tally(NamedTuple):
    """A unit's spikes against those of the cell that made most of them."""

    events: Events  # its spikes, each with the fitted spike that it is, if any
    cell: int  # that cell, or -1 if there is none
    is_background: bool  # whether the cell is multi-unit activity
    is_artefact: bool  # or no cell at all
    false_positive: float  # the share of the unit that is not the cell's
    false_negative: float  # and of the cell that is not the unit's


class _Cells(NamedTuple):
    """Fitted spikes in time order, and for each cell whether it is background and its own expected errors."""

    clock: Floats
    rows: Ints
    labels: Ints
    is_background: Bools
    is_artefact: Bools
    errors: Floats


def take_census(
    model: Model, rows: np.ndarray, timeline: Timeline, trains: list[Events], moved: Ints | None = None
) -> tuple[list[Tally], Events]:
    """The tallies of some trains, against a model's spikes in the same chunks; and those spikes, in the rows' order.

    Rows may have been `moved` from their templates' cells to others, which are numbered from 0.
    """
    chunk = np.searchsorted([one.number for one in timeline.chunks], rows["chunk"])
    events = Events(chunk, rows["time"].astype(float), np.arange(len(rows)))
    cells = _cells(timeline, model, rows, events[timeline.owns(events)], moved)
    return [_tally(timeline, own, cells) for own in trains], events


def detection_errors(size: float, sd: float, rate: float) -> tuple[float, float]:
    """Noise taken for spikes, and spikes taken for noise, for each spike of this size in noise SDs."""
    if size <= 0:
        return np.inf, 1.0
    threshold = min(size / 2 - np.log(rate) / size, np.sqrt(-2 * np.log(rate)) + size / 2)
    return float(special.ndtr(-threshold) / (PEAK_WIDTH * rate)), float(special.ndtr((threshold - size) / sd))


def _cells(timeline: Timeline, model: Model, rows: np.ndarray, events: Events, moved: Ints | None) -> _Cells:
    owners, count, templates = model.units.copy(), model.units.max(initial=-1) + 1, rows["template"][events.spike]
    owners[owners == BACKGROUND] = count + np.arange(len(owners) - (owners != BACKGROUND).sum())
    clock = timeline.clock(events) + model.peak_lags[templates]
    order = np.argsort(clock, kind="stable")
    cells = (
        owners[templates]
        if moved is None
        else np.where(moved[events.spike] < 0, owners[templates], -1 - moved[events.spike])
    )
    names, labels = np.unique(cells[order], return_inverse=True)
    clock, spikes = clock[order], events.spike[order]

    by_cell = rows_by_label(labels, len(names))
    unseen = np.array([cut_off(rows["size"][spikes[own]])[1] for own in by_cell])
    setting, seen = Setting(model.whitener, model.window, model.positions, timeline), np.zeros(len(spikes), JUDGED)
    for name in ("template", "size", "confidence", "noise", "misfit"):
        seen[name] = rows[name][spikes]
    seen["time"], doubts = clock / setting.per_ms, Doubts.none(len(model.templates))
    evidence = evidence_of_units(
        setting, model.templates, doubts, len(names), lambda cell: seen[by_cell[cell]], Workers()
    )
    wrong = judge(evidence).errors
    lost = lost_to_others(rows[spikes], labels, owners[templates[order]], owners, len(names))
    missed = 1 - (1 - unseen) * (1 - wrong) / (1 - wrong + lost)
    is_artefact = np.array([(model.roles[templates[order[own]]] == NO_CELL).mean() > 0.5 for own in by_cell], bool)
    is_background = (names >= count) | (wrong > _MULTI_UNIT)
    return _Cells(clock, spikes, labels, is_background, is_artefact, np.column_stack([wrong, missed]))


def lost_to_others(rows: np.ndarray, labels: Ints, own: Ints, owners: Ints, count: int) -> Floats:
    """For each of `count` cells: its spikes that others have, over those that it has, by the rivals of their rows.

    `labels` are the rows' cells. Before any curation those were `own`, which are the `owners` of their templates.
    """
    rivals = owners[rows["rivals"]]
    shares = np.bincount(rivals.ravel(), (rows["shares"] * (rivals != own[:, None])).ravel(), len(owners))
    each = HEAVY_TAILS * shares / np.maximum(np.bincount(own, minlength=len(owners)), 1)
    return np.asarray(np.bincount(labels, each[own], count) / np.maximum(np.bincount(labels, minlength=count), 1))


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
    is_a_clock = share_on_a_clock(np.sort(clock) * 1000 / timeline.grid.rate, timeline.grid) > _ON_A_CLOCK
    if not sources:
        return Tally(events, -1, False, is_a_clock, np.nan, np.nan)

    time, own = events.time.copy(), np.full(len(events), -1)
    for *_, lag, pairs in sorted(sources, key=lambda source: source[0]):
        time[mine[pairs]] = events.time[mine[pairs]] + lags[pairs] - lag
        own[mine[pairs]] = cells.rows[theirs[pairs]]
    hits, _, cell, _, _ = max(sources, key=lambda source: source[1])
    # The fitted spikes have errors of their own, which a sorter that agrees with them shares.
    false_positive, false_negative = np.maximum([1 - hits / len(clock), 1 - hits / totals[cell]], cells.errors[cell])
    return Tally(
        Events(events.chunk, time, own),
        cell,
        bool(cells.is_background[cell]),
        is_a_clock or bool(cells.is_artefact[cell]),
        false_positive,
        false_negative,
    )
