"""Find the pieces of one cell whose waveform wanders: with drift, a slip, the pulse, or from spike to spike.

Such pieces are alike, and their trains avoid each other. They do so within the refractory period, for as long as the
tissue stays in one place, or for good once it has moved.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.trains import REFRACTORY_MS, SEGMENTS_APART
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, Template, best_lag, distance_bounds
from si_mci4sc.sorter.traces.chunks import WORKING_RATE

_FARTHEST = 0.8  # between pieces, relative to the larger
_FAST_HZ, _FARTHEST_IF_FAST = 60.0, 1.1  # so fast a cell shows its refractory period in a piece however unlike
_PER_DISTANCE = 14.0  # by which that lowers the log odds of one cell
_TOUCHING, _IF_TOUCHING = 0.25, 5.0  # share of their distance that two pieces' SDs span, and the log odds from that
_WANDERED = 0.45  # the most that lies between pieces in which neither that nor a gap can be seen
_DETOUR = 1.15  # times as far as the straight way, within which a template lies between two others
_LOUDER = 3.0  # times the noise of another, in which a template may have been learned with a field that keeps step
_REACHES_MS = 2.0 ** np.arange(2, 7)  # beyond the refractory period, up to which trains may avoid each other
_OF_AN_INTERVAL, _SHORTEST_MS, _INTERVALS = 0.4, 1.0, 500  # that period: of the median of so many, and at least
_FLANKS_MS = 64.0, 640.0  # lags that show how often they would meet
_ERRORS, _WANDERING = 0.1, 0.2  # of those meetings: what errors leave of them, and what a moving cell does
_LEAST_CHANCE = 5.0  # meetings, from which a train can show that it has a pause of its own
_MOST_TURNS = 0.25  # of the changes from one to the other that independent cells would show
_LEAST_SAVED = 12  # changes fewer than chance
_RATES = 2.5  # the factor within which a cell's rate seems the same before and after
_PAUSE = 7.0  # mean intervals, within which the next template takes over

Trains = tuple[Floats, Floats]


class Pair(NamedTuple):
    """Templates that could be pieces of one cell."""

    distance: float  # relative to the larger
    first: int
    second: int
    lag: float  # by which the second comes later
    do_touch: bool  # whether their spikes vary so much towards each other that no gap is left
    has_gap: bool  # or are so far apart, and vary so little, that one shows
    is_masked: bool = False  # whether one is known only in a loud noise, a part of which its mean may hold
    is_bridged: bool = False  # whether a third template lies on the way from one to the other


def near_pairs(templates: Sequence[Template]) -> list[Pair]:
    """The most alike first."""
    energies, bounds = distance_bounds(templates)
    larger, pairs = np.maximum(energies[:, None], energies), []
    is_fast = np.array([one.rate > _FAST_HZ / WORKING_RATE for one in templates], bool)
    farthest = np.where(is_fast | is_fast[:, None], _FARTHEST_IF_FAST, _FARTHEST)
    for a, b in np.argwhere(np.triu(bounds < farthest**2 * larger, 1)).tolist():
        lag, product = best_lag(templates[a], templates[b])
        apart = np.sqrt(max(energies[a] + energies[b] - 2 * product, 1e-9))
        if (distance := apart / np.sqrt(larger[a, b])) < farthest[a, b]:
            touch = apart > CLEAR_OF_NOISE / 2 and do_touch(
                templates[a], templates[b], lag, apart
            )  # else noise fills it
            has_gap, (calmer, louder) = apart > CLEAR_OF_NOISE and not touch, sorted(templates[u].noise for u in (a, b))
            pairs.append(Pair(float(distance), a, b, lag, bool(touch), bool(has_gap), bool(louder > _LOUDER * calmer)))
    return sorted(_with_bridges(pairs, np.sqrt(larger)))


def _with_bridges(pairs: list[Pair], sizes: Floats) -> list[Pair]:
    """Three templates in a line may be one cell's path, on which none of them leaves a gap."""
    apart, on_paths, spans = np.full(sizes.shape, np.inf), set[tuple[int, int]](), set[tuple[int, int]]()
    for distance, a, b, *_ in pairs:
        apart[a, b] = apart[b, a] = distance * sizes[a, b]
    for _, a, b, *_ in pairs:
        ways = apart[a] + apart[b]
        is_between = (ways < _DETOUR * apart[a, b]) & (np.maximum(apart[a], apart[b]) < apart[a, b])
        for between in map(int, np.flatnonzero(is_between)):
            spans.add((a, b))
            on_paths |= {(a, b), *((min(end, between), max(end, between)) for end in (a, b))}
    return [
        pair._replace(has_gap=pair.has_gap and pair[1:3] not in on_paths, is_bridged=pair[1:3] in spans)
        for pair in pairs
    ]


def do_touch(a: Template, b: Template, lag: float, apart: float) -> bool:
    """Whether the spikes of two templates, so many noise SDs apart once aligned, vary enough to fill the gap."""
    return bool(_sd_towards(a, b, lag) + _sd_towards(b, a, -lag) > _TOUCHING * apart**2)


def _sd_towards(own: Template, other: Template, lag: float) -> float:
    """Of a template's spikes along the line to another, which comes later, times the length of that line."""
    length, (mine, theirs) = own.basis.shape[2], np.nonzero(own.channels[:, None] == other.channels)
    turns = np.exp(2j * np.pi * lag * fft.rfftfreq(2 * length))
    moved = fft.irfft(fft.rfft(other.shape[theirs], 2 * length) * turns)[:, :length]
    line = np.einsum("rcs,cs->r", own.basis[:, mine], moved) - own.mean
    return float(np.sqrt(line @ own.untracked().covariance @ line))


def odds_of_pieces(pair: Pair, units: Trains, own: Trains, per_ms: float, dead_ms: float = 0.0) -> float:
    """Log odds of one cell, from the ordered trains of the pair's units and of its two templates alone."""
    may_wander = pair.do_touch or pair.is_bridged or not (pair.has_gap or pair.distance > _WANDERED)
    refractory, *longer = _avoidance(*units, may_wander, per_ms, dead_ms)
    if pair.do_touch and any(len(part) < len(whole) for part, whole in zip(own, units, strict=True)):
        longer += list(_avoidance(*own, True, per_ms, dead_ms))  # a third piece between two may blur their units
    evidence = max(refractory, max(longer) + min(refractory, 0))
    return float(evidence - _PER_DISTANCE * pair.distance + _IF_TOUCHING * pair.do_touch)


def odds_of_one_pause(a: Floats, b: Floats, per_ms: float, dead_ms: float = 0.0) -> float:
    """Log odds that two ordered trains keep one refractory period."""
    return float(_avoidance(a, b, False, per_ms, dead_ms)[0])


def _avoidance(a: Floats, b: Floats, may_wander: bool, per_ms: float, dead_ms: float) -> Floats:
    """Within each reach: the log odds that two trains avoid each other, as far as one cell's would."""
    met, chance = _meetings(a, b, per_ms, dead_ms)
    # A pause that each train keeps by itself is the cell's refractory period, which in a motor unit is long.
    is_refractory = np.ones(len(met), bool)
    for train in sorted((a, b), key=len):
        if is_refractory[1:].any():
            count, usual = _meetings(train, train, per_ms, dead_ms)
            is_refractory &= (count < 2 * _ERRORS * usual) & (usual > _LEAST_CHANCE)
    is_refractory[0] = True
    shares = np.where(is_refractory, _ERRORS, _WANDERING)
    return np.where(is_refractory | may_wander, (1 - shares) * chance + met * np.log(shares), -np.inf)


def refractory_ms(train: Floats, per_ms: float) -> float:
    """Where the refractory period of an ordered train ends. That of a cell that fires at hundreds of Hz is shorter."""
    usual = float(np.median(np.diff(train[:_INTERVALS]))) / per_ms if len(train) > 1 else np.inf
    return float(np.clip(_OF_AN_INTERVAL * usual, _SHORTEST_MS, REFRACTORY_MS[1]))


def _meetings(a: Floats, b: Floats, per_ms: float, dead_ms: float) -> tuple[Floats, Floats]:
    """Within each reach: how often two trains fire together, and how often they would by their rates nearby."""
    a, b = sorted((a, b), key=len)
    lags = np.maximum([REFRACTORY_MS[0], refractory_ms(b, per_ms), *_REACHES_MS, *_FLANKS_MS], dead_ms)
    within = np.zeros(len(lags), np.int64)
    _count_within(np.ascontiguousarray(a, float), np.ascontiguousarray(b, float), lags * per_ms, within)
    return within[1:-2] - within[0], (within[-1] - within[-2]) * (lags[1:-2] - lags[0]) / np.ptp(_FLANKS_MS)


@kernel
def _count_within(a: Floats, b: Floats, reaches: Floats, counts: Ints) -> None:
    """Count for each reach the pairs of spikes of two ordered trains that lie within it."""
    for k in range(len(reaches)):
        first = last = 0
        for time in a:
            while first < len(b) and b[first] < time - reaches[k]:
                first += 1
            while last < len(b) and b[last] < time + reaches[k]:
                last += 1
            counts[k] += last - first


def are_one_train(a: Floats, b: Floats, most_turns: float = _MOST_TURNS) -> bool:
    """Whether two spike trains take long turns, at about one rate, with no pause between turns."""
    times = np.concatenate([a, b])
    order = np.argsort(times, kind="stable")
    gaps, is_b = np.diff(times[order]), order >= len(a)
    is_change = is_b[1:] != is_b[:-1]
    changes, chance = is_change.sum(), 2 * len(a) * len(b) / len(times)
    if changes > min(most_turns * chance, chance - _LEAST_SAVED):
        return False
    is_timed = gaps < SEGMENTS_APART / 2  # what passes between segments is not known, and counts as no pause
    shorter, longer = sorted(gaps[is_timed & ~is_change & (is_b[1:] == side)].mean() for side in (False, True))
    return bool(longer < _RATES * shorter and np.median((gaps * is_timed)[is_change]) < _PAUSE * longer)
