"""Count the spikes of the cells behind a sorting, those that the sorter missed included.

The paper's model is a sum of waveforms in Gaussian noise. Fitted to the recording from the
sorter's units, it says which cell made each of their spikes, and what overlaps them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.core.arrays import Bools, Floats, Ints
from si_mci4sc.core.estimation import Estimator, Group, common_shapes
from si_mci4sc.core.grouping import LEAST_EVENTS, best_lag, split
from si_mci4sc.core.learning import Learned, refine
from si_mci4sc.core.model import BACKGROUND
from si_mci4sc.core.sample import Events, Sample
from si_mci4sc.core.templates import Template
from si_mci4sc.core.units import coincidences, find_units
from si_mci4sc.pouzat.silence import FRONT_END

_LAG = 40  # working samples by which a sorter's stamp may differ from ours
_SAME_SPIKE = 8  # and by which that may vary: 0.4 ms
_PIECES = 12
_PEAK_WIDTH = 4  # working samples within which noise gives one peak


class Tally(NamedTuple):
    """A unit's spikes against those of the cell that made most of them.

    Attributes
    ----------
    events
        Its spikes, each with the fitted spike that it is, if any.
    cell
        That cell, or -1 if there is none.
    is_background
        Whether the cell is a mass of small spikes.
    false_positive, false_negative
        The shares of the unit that are not the cell's, and of the cell that are not the unit's.
    """

    events: Events
    cell: int
    is_background: bool
    false_positive: float
    false_negative: float


class _Cells(NamedTuple):
    """Fitted spikes in time order, and for each cell whether it is background and its own expected errors."""

    clock: Floats
    rows: Ints
    labels: Ints
    is_background: Bools
    errors: Floats


def take_census(sample: Sample, trains: list[Events]) -> list[Tally]:
    """Fit the model from each unit's spikes, which leaves the sample peeled, and tally each unit."""
    estimator = Estimator(sample, common_shapes(sample.window), FRONT_END.radius_um)

    def guesses(events: Events) -> list[Group]:
        mean = sample.mean_waveform(events.at_most(100), np.arange(sample.source.channels))
        group = estimator.group(events, int((mean**2).sum(1).argmax()))
        group = estimator.group(estimator.aligned(group.events, group.core), group.channels[0])
        return [part for part in split(estimator, group, 0, _PIECES) if part.norm > FRONT_END.detect_threshold]

    found = sample.workers.map(guesses, [events for events in trains if len(events) >= LEAST_EVENTS])
    cells = _cells(sample, refine(estimator, [group for parts in found for group in parts], FRONT_END))
    return [_tally(sample, events, cells) for events in trains]


def detection_errors(size: float, sd: float, rate: float) -> tuple[float, float]:
    """Noise taken for spikes, and spikes taken for noise, for each spike of this size in noise SDs."""
    if size <= 0:
        return np.inf, 1.0
    threshold = min(size / 2 - np.log(rate) / size, np.sqrt(-2 * np.log(rate)) + size / 2)
    return float(special.ndtr(-threshold) / (_PEAK_WIDTH * rate)), float(special.ndtr((threshold - size) / sd))


def _cells(sample: Sample, learned: Learned) -> _Cells:
    if not learned.templates:
        return _Cells(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool), np.zeros((0, 2)))
    units = find_units(sample, learned)
    owners, masses = units.labels.copy(), np.flatnonzero(units.labels == BACKGROUND)
    owners[masses] = len(units.mains) + np.arange(len(masses))
    counts = np.array([len(group.events) for group in learned.groups])
    events = Events.join([group.events for group in learned.groups])
    clock, labels = sample.clock(events) + np.repeat(units.stamps, counts), np.repeat(owners, counts)
    order = np.argsort(clock, kind="stable")
    clock, labels = clock[order], labels[order]

    lost, gained = _confusions(learned.templates, owners, counts)
    errors = np.column_stack([np.bincount(owners, wrong) for wrong in (gained, lost)]) / np.bincount(labels)[:, None]
    for cell, row in enumerate(errors):
        row[0] = max(row[0] / max(1 + row[0] - row[1], row[0], 1e-9), _contamination(sample, clock[labels == cell]))
    is_background = np.arange(len(errors)) >= len(units.mains)
    return _Cells(clock, events.spikes[order, 0], labels, is_background, np.minimum(errors, 1))


def _confusions(templates: list[Template], owners: Ints, counts: Ints) -> tuple[Floats, Floats]:
    """How many spikes noise takes from each template, and gives it, when each goes to the likeliest."""
    sds = [np.sqrt(1 + template.covariance[0, 0]) for template in templates]
    rates = [detection_errors(t.norm, sd, t.rate) for t, sd in zip(templates, sds, strict=True)]
    gained, lost = (counts[:, None] * rates).T
    profiles = np.zeros((len(templates), 1 + max(template.channels.max() for template in templates)))
    for row, template in zip(profiles, templates, strict=True):
        row[template.channels] = np.linalg.norm(template.shape, axis=1)
    energies = (profiles**2).sum(1)
    could_meet = energies[:, None] + energies - 2 * profiles @ profiles.T < 10**2
    for a, b in np.argwhere(could_meet & (owners[:, None] != owners)):
        distance = np.sqrt(max(energies[a] + energies[b] - 2 * best_lag(templates[a], templates[b])[1], 0.01))
        along = min(abs(templates[a].norm - templates[b].norm) / distance, 1)  # amplitudes vary along their line
        sd = np.sqrt(1 + along**2 * (sds[a] ** 2 - 1))
        strays = counts[a] * special.ndtr(-distance / (2 * sd) - sd * np.log(counts[a] / counts[b]) / distance)
        lost[a] += strays
        gained[b] += strays
    return lost, gained


def _contamination(sample: Sample, train: Floats) -> float:
    """The share of a second cell that the refractory period shows, where waveforms cannot."""
    count, chance = coincidences(sample, train, train)
    broken = min(max(count - np.sqrt(count) - 0.5, 0) / chance, 1)
    return float((1 - np.sqrt(1 - 2 * broken)) / 2 if broken < 0.5 else broken)


def _tally(sample: Sample, events: Events, cells: _Cells) -> Tally:
    clock = sample.clock(events)
    first, last = (np.searchsorted(cells.clock, clock + side) for side in (-_LAG, _LAG))
    mine = np.repeat(np.arange(len(clock)), last - first)
    theirs = np.arange(len(mine)) + np.repeat(last - np.cumsum(last - first), last - first)
    lags, labels, totals = cells.clock[theirs] - clock[mine], cells.labels[theirs], np.bincount(cells.labels)

    sources = []  # cells whose spikes keep a fixed lag from the unit's, beyond chance
    for cell in np.flatnonzero(np.bincount(labels) > 0.02 * len(clock)).tolist():
        pairs = np.flatnonzero(labels == cell)
        ordered = np.sort(lags[pairs])
        crowd = np.searchsorted(ordered, ordered + 2 * _SAME_SPIKE) - np.arange(len(ordered))
        lag = float(np.median(ordered[crowd.argmax() :][: crowd.max()]))
        pairs = pairs[np.abs(lags[pairs] - lag) <= _SAME_SPIKE]
        chance = len(clock) * totals[cell] * 2 * _SAME_SPIKE / sample.duration
        if len(pairs) > chance + 4 * np.sqrt(chance) + 1:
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
    return Tally(Events(events.chunk, time, own), cell, bool(cells.is_background[cell]), false_positive, false_negative)
