"""The tabu search for the most probable spikes in one segment, given those outside it (eq. 5.11).

A move inserts, removes, shifts or relabels a spike, and after each the amplitudes and the exact
times settle. The search takes the best move that is not tabu. From the best state so far it
goes uphill once, and then down again, while the spike that it took out may not return and the
one that it put in may not leave. If that leads nowhere better it comes back, and that first
move stays tabu. Costs are -2 log posterior.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, Scalar
from si_mci4sc.base.kernels import add_scaled, inlined, inner_kernel
from si_mci4sc.methods.ubd.dictionary import PHASES, RATE, REFRACTORY, STRAY_COST, TICKS_IN_BIN, Dictionary
from si_mci4sc.sorter.matching.local_noise import UNRULY

NEVER = 1e30
EDGE = -1  # stands for the spike before a unit's first in the chunk, and after its last
# Entries of Segment.state.
FIRST, LENGTH, RIVALS, COUNT, HELD, TABUS, LOCKED = range(7)
_NO_SPIKE, _ANY_MOVE = -1, -2
_SAME_PLACE = 10  # ticks within which a move counts as the same
_NUDGE = 4  # ticks by which a spike settles in one step
LEAST_SCORE = 0.3  # of its own energy: no template is put where it scores less
_BETTER = 0.005
_LEFT_SD, _LEFT_SHARE = 3.5, 0.03  # noise SDs, plus a share of the largest spike: a residual that holds something
_TABUS = 128
_MOST_MOVES = 5000  # rounding could make a cycle of moves seem to go downhill


class Segment(NamedTuple):
    """Working memory for one thread. A spike is a rival's index, a tick and an amplitude."""

    state: Ints
    rivals: Ints  # the templates that may be used
    scores: Floats  # (now or best, rival, tick from the first): products with the residual
    spikes: Ints  # (now or best, spike, rival or tick)
    amplitudes: Floats  # (now or best, spike)
    outside: Ints  # (unit, before or after): the nearest spikes beyond the segment
    held: Ints  # (spike, unit or tick): others inside it, whose templates are no rivals
    tabus: Ints  # (entry, the spike replaced or rival or tick)
    row: Floats


def new_segment(words: Dictionary, length: int) -> Segment:
    """For segments of up to `length` ticks. The refractory period bounds how many spikes one can hold."""
    rivals = words.rivals.shape[1]
    capacity = len(words.laws) * (length // int(words.laws[:, REFRACTORY].min()) + 2)
    return Segment(
        state=np.zeros(7, np.int64),
        rivals=np.zeros(rivals, np.int64),
        scores=np.zeros((2, rivals, length), np.float32),
        spikes=np.zeros((2, capacity, 2), np.int64),
        amplitudes=np.zeros((2, capacity)),
        outside=np.zeros((len(words.laws), 2), np.int64),
        held=np.zeros((capacity, 2), np.int64),
        tabus=np.zeros((_TABUS, 3), np.int64),
        row=np.zeros(length, np.float32),
    )


@inner_kernel
def _link(law: Floats, before: Scalar, after: Scalar, end: Scalar) -> float:
    """The cost of the interval between two spikes of a unit. Before its first and after its last it is Poisson."""
    if before == EDGE or after == EDGE:
        span = ((end if after == EDGE else after) - max(before, 0)) / PHASES
        return float(2 * law[RATE] * span - (0 if after == EDGE else 2 * np.log(law[RATE])))
    if after - before < law[REFRACTORY]:
        return NEVER
    s = (after - before - law[REFRACTORY]) / PHASES + 1
    log = np.log(s)
    lawful = law[0] + s * (law[1] + s * law[2]) + log * (law[3] + log * law[4])
    return float(min(lawful, law[STRAY_COST] + 2 * law[RATE] * s))


@inner_kernel
def spike_cost(words: Dictionary, u: Scalar, tick: Scalar) -> float:
    """Of a spike, apart from its intervals. In more noise it must outweigh its rarity that many times."""
    noise = words.noise[u, tick // TICKS_IN_BIN]
    if noise == 1:
        return float(words.cost[u])
    return float(noise * words.cost[u] - 2 * (noise - 1) * np.log(words.laws[words.unit[u], RATE]))


@inner_kernel
def _prior_cost(words: Dictionary, segment: Segment, u: Scalar, tick: Scalar, skipped: Scalar, evicts: bool) -> float:
    """What a spike adds to the prior, were another not there, nor those that it `evicts` from its refractory period."""
    unit, count = words.unit[u], segment.state[COUNT]
    law, before, after = words.laws[unit], segment.outside[unit, 0], segment.outside[unit, 1]
    for j in range(count + segment.state[HELD]):
        if j < count:
            other, is_own = segment.spikes[0, j, 1], words.unit[segment.rivals[segment.spikes[0, j, 0]]] == unit
            is_own &= j != skipped and not (evicts and abs(other - tick) < law[REFRACTORY])
        else:
            other, is_own = segment.held[j - count, 1], segment.held[j - count, 0] == unit
        if is_own and before < other <= tick:
            before = other
        elif is_own and tick < other and (after == EDGE or other < after):
            after = other
    links = _link(law, before, tick, words.end) + _link(law, tick, after, words.end)
    return float(spike_cost(words, u, tick) + links - _link(law, before, after, words.end))


@inner_kernel
def add_overlap(
    words: Dictionary, row: Floats, first: Scalar, v: Scalar, u: Scalar, tick: Scalar, scale: Scalar
) -> None:
    """Add to the scores of template v, from tick `first`, those of a spike of template u."""
    if words.pair[u, v] >= 0:
        table = words.overlaps[words.pair[u, v], tick % PHASES]
        origin = (tick // PHASES - len(table) // (2 * PHASES)) * PHASES - first
        add_scaled(row[max(origin, 0) : max(origin + len(table), 0)], table[max(-origin, 0) :], scale)


@inner_kernel
def fitted(words: Dictionary, u: Scalar, tick: Scalar, score: Scalar) -> tuple[float, float]:
    """What a spike with this score adds to the cost of the data and of its amplitude, and that amplitude."""
    stiffness = words.stiffness[u] * words.noise[u, tick // TICKS_IN_BIN]
    amplitude = (score + stiffness) / (words.energy[u, tick % PHASES] + stiffness)
    return float(stiffness - amplitude * (score + stiffness)), float(amplitude)


@inner_kernel
def _worth(words: Dictionary, segment: Segment, j: Scalar) -> float:
    """What spike j adds to the cost, as it is."""
    rival, tick, amplitude = segment.spikes[0, j, 0], segment.spikes[0, j, 1], segment.amplitudes[0, j]
    u, score = segment.rivals[rival], segment.scores[0, rival, tick - segment.state[FIRST]]
    data = -amplitude * (2 * score + amplitude * words.energy[u, tick % PHASES])
    stiffness = words.stiffness[u] * words.noise[u, tick // TICKS_IN_BIN]
    return float(data + stiffness * (amplitude - 1) ** 2 + _prior_cost(words, segment, u, tick, j, j < 0))


@inner_kernel
def _replace(words: Dictionary, segment: Segment, j: Scalar, rival: Scalar, tick: Scalar) -> float:
    """Take spike j out and put another in its row, either of which may be none. Return the change in cost."""
    state, spikes, amplitudes, change = segment.state, segment.spikes[0], segment.amplitudes[0], 0.0
    for putting in range(j < 0, 1 + (rival >= 0)):
        if putting:
            if j < 0:
                j, state[COUNT] = state[COUNT], state[COUNT] + 1
            score = segment.scores[0, rival, tick - state[FIRST]]
            spikes[j, 0], spikes[j, 1] = rival, tick
            amplitudes[j] = fitted(words, segment.rivals[rival], tick, score)[1]
        else:
            change -= _worth(words, segment, j)
        u, scale = segment.rivals[spikes[j, 0]], amplitudes[j] * (1 - 2 * putting)
        for other in range(state[RIVALS]):
            row = segment.scores[0, other, : state[LENGTH]]
            add_overlap(words, row, state[FIRST], segment.rivals[other], u, spikes[j, 1], scale)
    if rival >= 0:
        return change + _worth(words, segment, j)
    last = state[COUNT] = state[COUNT] - 1
    spikes[j, 0], spikes[j, 1], amplitudes[j] = spikes[last, 0], spikes[last, 1], amplitudes[last]
    state[LOCKED] = j if state[LOCKED] == last else state[LOCKED]
    return change


@inner_kernel
def _best_place(
    words: Dictionary, segment: Segment, j: Scalar, rival: Scalar, reach: Scalar, uphill: bool
) -> tuple[float, Scalar]:
    """The least that a spike of a rival adds, and at which tick, in place of spike j and within `reach` of it.

    A reach of _NUDGE tries every tick. A longer one tries the peaks of the score that are not tabu.
    """
    state, u = segment.state, segment.rivals[rival]
    first, last, old = state[FIRST], state[FIRST] + state[LENGTH], segment.spikes[0, max(j, 0)]
    if j >= 0:
        first, last = max(first, old[1] - reach), min(last, old[1] + reach + 1)
    row, scores = segment.row[: last - first], segment.scores[0, rival, first - state[FIRST] :]
    for t in range(len(row)):
        row[t] = scores[t]
    if j >= 0:
        add_overlap(words, row, first, u, segment.rivals[old[0]], old[1], segment.amplitudes[0, j])
    least, hopeful, is_nudge = np.float32(LEAST_SCORE * words.energy[u, 0]), 0, reach == _NUDGE
    for t in range(len(row)):
        hopeful += row[t] > least
    best, best_tick = NEVER, first
    for t in range(len(row) if hopeful or is_nudge else 0):
        tick = first + t
        if not is_nudge:
            if row[t] <= least or row[t] < row[max(t - 1, 0)] or row[t] < row[min(t + 1, len(row) - 1)]:
                continue
            is_tabu = j >= 0 and rival == old[0] and abs(tick - old[1]) <= _NUDGE
            for entry in segment.tabus[: state[TABUS]]:
                applies = entry[0] == _ANY_MOVE or (uphill and entry[0] == j)
                is_tabu |= applies and entry[1] == rival and abs(entry[2] - tick) <= _SAME_PLACE
            if is_tabu:
                continue
        cost = fitted(words, u, tick, row[t])[0] + _prior_cost(words, segment, u, tick, j, uphill)
        if cost < best:
            best, best_tick = cost, tick
    return best, int(best_tick)


@inlined
def _best_move(words: Dictionary, segment: Segment, uphill: bool) -> tuple[float, Scalar, Scalar, Scalar]:
    """Its change in cost, the spike that it takes out, and the rival and the tick that it puts in."""
    state = segment.state
    best: tuple[float, Scalar, Scalar, Scalar] = NEVER, np.int64(0), np.int64(0), np.int64(0)
    for j in range(_NO_SPIKE, state[COUNT]):
        if j >= 0 and j == state[LOCKED]:
            continue
        worth = _worth(words, segment, j) if j >= 0 else 0.0
        for rival in range(_NO_SPIKE if j >= 0 else 0, state[RIVALS]):
            cost, tick = 0.0, np.int64(0)
            if rival >= 0:
                cost, tick = _best_place(words, segment, j, rival, words.reach, uphill)
            for entry in segment.tabus[: state[TABUS] * (uphill and rival < 0)]:
                cost += NEVER * (entry[0] == j and entry[1] == rival)
            if cost - worth < best[0]:
                best = cost - worth, j, rival, tick
    return best


@inner_kernel
def _settle(words: Dictionary, segment: Segment, j: Scalar) -> float:
    """Give each spike in turn, from spike j, its best amplitude and exact time. Return the change in cost."""
    total, quiet = 0.0, 0
    for _ in range(40 * segment.state[COUNT]):
        rival = segment.spikes[0, j, 0]
        cost, tick = _best_place(words, segment, j, rival, np.int64(_NUDGE), j < 0)
        quiet += 1
        if cost < _worth(words, segment, j) - _BETTER:
            total, quiet = total + _replace(words, segment, j, rival, tick), 0
        if quiet >= segment.state[COUNT]:
            break
        j = (j + 1) % segment.state[COUNT]
    return total


@inner_kernel
def _copy(segment: Segment, source: Scalar, count: Scalar) -> None:
    """Between the present state, 0, and the best, 1."""
    for rival in range(segment.state[RIVALS]):
        old, new = segment.scores[source, rival], segment.scores[1 - source, rival]
        for t in range(segment.state[LENGTH]):
            new[t] = old[t]
    for j in range(count):
        segment.amplitudes[1 - source, j] = segment.amplitudes[source, j]
        for column in range(2):
            segment.spikes[1 - source, j, column] = segment.spikes[source, j, column]


@inlined
def _drag(words: Dictionary, segment: Segment) -> None:
    """Move each spike by a tick and let the others follow, since those that overlap or share a law hold each other."""
    state, move = segment.state, 0
    _copy(segment, np.int64(0), state[COUNT])
    for _ in range(8 * state[COUNT]):
        j = move // 2
        rival, tick = segment.spikes[0, j, 0], segment.spikes[0, j, 1] + 2 * (move % 2) - 1
        change = _prior_cost(words, segment, segment.rivals[rival], tick, j, j < 0)
        if 0 <= tick - state[FIRST] < state[LENGTH] and change < NEVER / 2:
            change = _replace(words, segment, j, rival, tick) + _settle(words, segment, (j + 1) % state[COUNT])
            _copy(segment, np.int64(change > -_BETTER), state[COUNT])
            move -= change <= -_BETTER
        move += 1
        if move == 2 * state[COUNT]:
            break


@inlined
def _patience(words: Dictionary, segment: Segment, effort: int) -> int:
    """How many ways uphill are tried: all that `effort` allows while the residual holds something, else few."""
    state, largest, left = segment.state, 0.0, 0
    for j in range(state[COUNT]):
        largest = max(largest, words.energy[segment.rivals[segment.spikes[0, j, 0]], 0])
    for rival in range(state[RIVALS]):
        row = segment.scores[0, rival]
        noise = words.noise[segment.rivals[rival], (state[FIRST] + state[LENGTH] // 2) // TICKS_IN_BIN]
        limit = np.float32(
            (_LEFT_SD + _LEFT_SHARE * np.sqrt(largest)) * np.sqrt(noise * words.energy[segment.rivals[rival], 0])
        )
        for t in range(state[LENGTH]):
            left += abs(row[t]) > limit
    return int(min(effort * (1 + state[COUNT]) if left else effort * (state[COUNT] - 1) // 2, _TABUS // 2))


@inner_kernel
def search(words: Dictionary, segment: Segment, effort: int) -> None:
    """Leave the best state found in the segment."""
    state, tabus = segment.state, segment.tabus
    state[TABUS], state[LOCKED] = 0, _NO_SPIKE
    cost, best, best_count, failures, patience, uphill = 0.0, NEVER, state[COUNT], 0, 0, state[COUNT] < 0
    for _ in range(_MOST_MOVES):
        cost += _settle(words, segment, np.int64(0))
        change, j, rival, tick = _best_move(words, segment, uphill)
        if uphill and change > NEVER / 2:
            break
        if uphill:
            tabus[failures, 0], tabus[failures, 1], tabus[failures, 2] = j, rival, tick
            failures = state[TABUS] = failures + 1
            if j >= 0:
                tabus[failures, 0], state[TABUS] = _ANY_MOVE, failures + 1
                tabus[failures, 1], tabus[failures, 2] = segment.spikes[0, j, 0], segment.spikes[0, j, 1]
                cost += _replace(words, segment, j, np.int64(_NO_SPIKE), tick)
            unit, j = words.unit[segment.rivals[rival]], np.int64(_NO_SPIKE)
            for other in range(state[COUNT] * (rival >= 0) - 1, -1, -1):
                is_own = words.unit[segment.rivals[segment.spikes[0, other, 0]]] == unit
                if is_own and abs(segment.spikes[0, other, 1] - tick) < words.laws[unit, REFRACTORY]:
                    cost += _replace(words, segment, other, np.int64(_NO_SPIKE), tick)
            if rival >= 0:
                state[LOCKED] = state[COUNT]
                cost += _replace(words, segment, j, rival, tick)
            uphill = False
        elif change < -_BETTER:
            cost += _replace(words, segment, j, rival, tick)
        elif cost < best - 10 * _BETTER:
            is_free = state[TABUS] == 0
            state[TABUS], state[LOCKED], failures = 0, _NO_SPIKE, 0
            if is_free:  # else it first goes on downhill, with nothing tabu
                best, best_count, patience, uphill = cost, state[COUNT], _patience(words, segment, effort), True
                if patience <= 0:
                    break
                _copy(segment, np.int64(0), best_count)
        else:
            _copy(segment, np.int64(1), best_count)
            cost, state[COUNT], state[TABUS], state[LOCKED], uphill = best, best_count, failures, _NO_SPIKE, True
            if failures >= patience:
                break
    if effort > 1 and state[COUNT] > 1:
        _drag(words, segment)


@inner_kernel
def confidence(words: Dictionary, segment: Segment, j: int) -> float:
    """The posterior probability that spike j is its unit's, rather than another's or none, given all the rest."""
    segment.state[TABUS] = 0
    worth, unit = _worth(words, segment, j), words.unit[segment.rivals[segment.spikes[0, j, 0]]]
    scale = 2 * words.noise[segment.rivals[segment.spikes[0, j, 0]], segment.spikes[0, j, 1] // TICKS_IN_BIN]
    odds = np.exp(min(worth / scale / min(scale / 2, UNRULY), 50))
    for rival in range(segment.state[RIVALS]):
        if words.unit[segment.rivals[rival]] != unit:
            odds += np.exp(min((worth - _best_place(words, segment, j, rival, words.reach, j < 0)[0]) / scale, 50))
    return float(1 / (1 + odds))
