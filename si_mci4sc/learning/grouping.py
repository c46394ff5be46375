"""Split and merge groups of events until each holds one waveform."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints, spread
from si_mci4sc.learning.clustering import Axes, cluster, divide, kmeans
from si_mci4sc.learning.estimation import Estimator, Group, leeway
from si_mci4sc.learning.mixture import Cloud, halves, likelier_as_two, widest_sd
from si_mci4sc.learning.timeline import Events, Timeline
from si_mci4sc.matching.templates import best_lag, distance_bounds

LEAST_EVENTS = 12  # to learn a waveform from
REFRACTORY_MS = 0.6, 2.0  # lags at which a neuron does not fire again, though matching would allow it
_TAKING_TURNS = 0.85  # overlap in time (Bhattacharyya's) below which groups may be stages of one cell
_MEETING = 20  # events of each that are compared
_SAME_AT_MEETING, _LEAST_AT_MEETING = 0.2, 3.5  # of its size, and in noise SDs: how far they may differ there
_NEAR, _NEAR_IN_TURNS, _ALWAYS_NEAR = 0.4, 0.8, 6.0  # of the larger's size, and in noise SDs: pairs that are tested
_COPY = 0.6  # of that squared distance, within which a spare group joins another untested
_PERIODS = 8  # into which the sample is cut, to see who takes turns
_PER_PIECE = 25  # events in each of the pieces among which valleys are sought
_LEAST_APART = 4  # events, which a group must keep to stay apart from another
_COMPONENTS = 8
_TESTED = 2000  # events, at most, in the test of a pair
# Means that lie so many of one cell's SDs apart, and so many errors of the smaller group's mean, need no test.
_SURELY_APART, _SURELY_APART_ERRORS = 2.5, 10.0


class _Pair(NamedTuple):
    """Groups that may be one."""

    nearness: float  # their squared distance, over the most at which they are tested
    larger: Group
    smaller: Group
    lag: float
    distance: float  # in noise SDs


def split(estimator: Estimator, group: Group, seed: int, pieces: int, depth: int = 3) -> list[Group]:
    """Divide a group wherever its waveforms show a valley, or else are likelier two cells' than one's."""
    events, timeline = group.events, estimator.sample.timeline
    if len(events) < 2 * LEAST_EVENTS or depth == 0:
        return [group]
    axes = Axes.of(estimator.features(events, group.core))
    points, rng = axes.points(_COMPONENTS), np.random.default_rng([seed, len(events)])
    parts = cluster(points, int(np.clip(len(events) // _PER_PIECE, 2, pieces)), LEAST_EVENTS, _tolerated(group), rng)
    if not parts:  # the spikes of many cells, of each too few to learn from
        return [group]
    if len(parts[0]) == len(events):
        half, cloud = kmeans(points, 2, rng) == 1, _cloud(estimator, group, events, axes)
        are_two = np.bincount(half, minlength=2).min() >= LEAST_EVENTS and _are_two_cells(timeline, events, half)
        if (second := half if are_two else likelier_as_two(cloud, halves(cloud), LEAST_EVENTS)) is None:
            return [group]
        parts = [np.flatnonzero(second), np.flatnonzero(~second)]
    groups = [estimator.group(estimator.aligned(events[rows], group.core), group.channels[0]) for rows in parts]
    return [part for child in groups for part in split(estimator, child, seed, min(pieces, 8), depth - 1)]


def merge(estimator: Estimator, groups: Sequence[Group], spare: Collection[Group] = ()) -> list[Group]:
    """Join groups, the most alike first, that are likelier one cell than two once they are aligned.

    A `spare` group is kept only as part of another that is not.
    """
    groups, fresh = [*groups, *spare], set(groups)
    workers = estimator.sample.workers
    waiting: list[_Pair] = []

    def join(pair: _Pair) -> Group | None:
        nearness, a, b, lag, _ = pair
        events = Events.join([a.events, b.events.shifted(lag)])
        is_copy = (a in spare or b in spare) and nearness < _COPY
        return estimator.group(events, a.channels[0]) if is_copy or _are_one(estimator, pair, events) else None

    while True:
        waiting = sorted(waiting + _alike(estimator.sample.timeline, groups, fresh), key=lambda pair: pair.nearness)
        busy: set[Group] = set()
        now, later = [], []
        for pair in waiting:
            if busy.isdisjoint(pair[1:3]):
                busy.update(pair[1:3])
                now.append(pair)
            else:
                later.append(pair)
        if not now:
            return [group for group in groups if group not in spare]
        fresh = set()
        for (_, a, b, *_), joined in zip(now, workers.map(join, now), strict=True):
            if joined:
                groups = [joined if group is a else group for group in groups if group is not b]
                later = [pair for pair in later if {a, b}.isdisjoint(pair[1:3])]
                fresh.add(joined)
        waiting = later


def _cloud(estimator: Estimator, group: Group, events: Events, axes: Axes) -> Cloud:
    times = estimator.sample.timeline.epochs(events)
    return Cloud.of(axes, times, group.norm * leeway(group.shape), estimator.variability)


def _tolerated(group: Group) -> float:
    """The size against which differences within a group are judged."""
    return float(group.norm * leeway(group.shape) ** 1.5)


def _are_two_cells(timeline: Timeline, events: Events, second: Bools) -> bool:
    """Whether events too close for one neuron fall on opposite sides of a division, beyond chance."""
    times = timeline.clock(events)
    order: Ints = np.argsort(times, kind="stable")
    gaps = np.diff(times[order]) * 1000 / timeline.grid.rate
    across = np.diff(second[order])[(gaps > REFRACTORY_MS[0]) & (gaps < REFRACTORY_MS[1])]
    chance = 2 * second.mean() * (1 - second.mean())
    return bool(across.any() and across.mean() > 0.6 and special.bdtrc(across.sum() - 1, len(across), chance) < 0.002)


def _activity(timeline: Timeline, group: Group) -> Floats:
    """The share of a group's events in each period of the sample."""
    return np.bincount(group.events.chunk * _PERIODS // len(timeline.chunks), minlength=_PERIODS) / len(group.events)


def _meet(estimator: Estimator, a: Group, b: Group, events: Events, channels: Ints) -> bool:
    """Whether groups that take turns have one waveform when one hands over to the other, as in drift."""
    timeline = estimator.sample.timeline
    if np.sqrt(_activity(timeline, a) * _activity(timeline, b)).sum() >= _TAKING_TURNS:
        return False
    times, sides = timeline.epochs(events), np.split(np.arange(len(events)), [len(a.events)])
    nearest = []
    for own, other in (sides, sides[::-1]):
        others = np.concatenate([[-np.inf] * 2, np.sort(times[other]), [np.inf] * 2])
        gaps = np.abs(others[np.searchsorted(others, times[own])[:, None] + np.arange(-2, 2)] - times[own, None])
        nearest.append(own[np.argsort(np.sort(gaps, axis=1)[:, 1], kind="stable")[:_MEETING]])
    first, second = np.split(estimator.features(events[np.concatenate(nearest)], channels), [len(nearest[0])])
    noise = sum(side.var(0, ddof=1).sum() / len(side) for side in (first, second))
    apart = ((first.mean(0) - second.mean(0)) ** 2).sum() - noise
    return bool(apart < max(_SAME_AT_MEETING * a.norm, _LEAST_AT_MEETING) ** 2)


def _alike(timeline: Timeline, groups: list[Group], fresh: set[Group]) -> list[_Pair]:
    """Pairs, with a fresh member, near enough to be one."""
    if not fresh:
        return []
    energies, bounds = distance_bounds(groups)
    larger = np.sqrt(np.maximum(energies[:, None], energies))
    activity = np.array([_activity(timeline, group) for group in groups])
    take_turns = np.sqrt(activity) @ np.sqrt(activity).T < _TAKING_TURNS
    limit = np.maximum(np.where(take_turns, _NEAR_IN_TURNS, _NEAR) * larger, _ALWAYS_NEAR) ** 2
    pairs = []
    for i, j in np.argwhere(np.triu(bounds < limit, 1)):
        if groups[i] in fresh or groups[j] in fresh:
            a, b = sorted([groups[i], groups[j]], key=lambda group: -len(group.events))
            lag, product = best_lag(a, b)
            if (square := max(energies[i] + energies[j] - 2 * product, 0)) < limit[i, j]:
                pairs.append(_Pair(square / limit[i, j], a, b, lag, np.sqrt(square)))
    return pairs


def _are_surely_two(estimator: Estimator, pair: _Pair, events: Events) -> bool:
    """Whether their means lie further apart than any two parts of one cell's spikes could."""
    size = max(pair.larger.norm, pair.smaller.norm) * leeway(pair.larger.shape)
    sd = widest_sd(size, estimator.variability) * np.sqrt(events.noise.mean())
    return bool(pair.distance > sd * (_SURELY_APART + _SURELY_APART_ERRORS / np.sqrt(len(pair.smaller.events))))


def _are_one(estimator: Estimator, pair: _Pair, events: Events) -> bool:
    """Test two groups, given their `events` in order and aligned."""
    a, b = pair.larger, pair.smaller
    channels = np.array(list(dict.fromkeys([*a.core[:8], *b.core[:8]])))
    do_meet = _meet(estimator, a, b, events, channels)
    if not do_meet and _are_surely_two(estimator, pair, events):
        return False
    if _are_two_cells(estimator.sample.timeline, events, np.arange(len(events)) >= len(a.events)):
        return False
    if do_meet:
        return True
    rows = spread(len(events), max(_TESTED, 30 * len(events) // len(b.events)))
    axes, second = Axes.of(estimator.features(events[rows], channels)), rows >= len(a.events)
    if likelier_as_two(_cloud(estimator, a, events[rows], axes), [second], _LEAST_APART) is not None:
        return False
    return divide(axes.points(_COMPONENTS), second, _tolerated(a)) is None
