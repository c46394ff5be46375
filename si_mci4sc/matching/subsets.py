"""Subset inversion: find the few spikes that best explain one short stretch of data.

Camarda inverts every subset of the mixing matrix (her steps B1 to B3). Here matched filters
propose the subsets, a beam search grows and repairs them, and each is inverted exactly, with
the templates' priors as the regulariser. A subset's *gain* is twice the log of its posterior
odds against silence.

Numba optimises a function again inside each caller, so calls here are kept few and shallow.

A spike is a *key*: template * SEARCH + lag from the start of the stretch.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, Scalar
from si_mci4sc.base.kernels import inlined, inner_kernel
from si_mci4sc.matching.bank import Bank
from si_mci4sc.matching.products import CROSS_LAGS, SEARCH
from si_mci4sc.matching.templates import MAX_RANK

MAX_SPIKES = 6  # solved jointly; spikes beyond these are held fixed meanwhile
_SUBSETS, _SUBSETS_IF_SPENT = 400, 24  # tried for one stretch, at most
_FIRST_SPIKES = 8  # proposals for a subset's first spike
_NEXT_SPIKES = 3  # and for each further one
_BEAM = 5  # subsets of each size that are grown
_REPAIRED = 2  # subsets of each size whose spikes are exchanged, one at a time
_CLOSE, _PULL = 10, 0.6  # samples within which spikes can sit in each other's places, and the share of that tried
_LEAST_ROOM = 0.05  # of a filter's energy, however much other spikes explain
TIE = 0.01  # of gain, by which a subset must beat the one in place
_FIRST_SHARE = 0.4  # of the best first spike's gain: a lesser one is left to come second
_PROMISE = 0.7  # a proposal must seem to make up this much of what its subset lags by
_SLACK = 4.0  # of gain: a subset this far behind may still lead somewhere
# Entries of Search.state.
START, FREED, TRIED, STAMP, RIVALS, BUDGET = range(6)
# Values of Search.stage.
_LISTED, _WANTED, _GROWN = range(3)


class Search(NamedTuple):
    """Working memory for one thread. Subset 0 is the empty one."""

    state: Ints
    keys: Ints  # (subset, spike), ascending
    size: Ints
    gain: Floats
    stage: Ints
    repaired: Ints
    leaders: Ints  # (size, place): the best subsets of each size, or -1
    freed: Ints  # keys of the spikes in place, which the residual lacks
    freed_coefficients: Floats
    rivals: Ints  # templates that could be in the stretch
    noise: Floats  # (template,): the variance of its filter in this stretch, for the rivals
    law: Floats  # (template, 3): the bank's `filter_law` in that noise
    scores: Floats  # (rival, lag): matched filters, with the freed spikes put back
    projections: Floats  # (key, waveform), valid where `stamps` holds the current stamp
    stamps: Ints
    factor: Floats  # Cholesky factor of the subset last inverted
    coefficients: Floats  # and its solution
    rows: Floats
    trial: Ints
    proposals: Ints
    proposal_gains: Floats


def new_search(bank: Bank, budget: int = 0) -> Search:
    """Working memory for `bank`. The search is brief once `budget` spikes have been inverted, in all its subsets."""
    unknowns, keys = MAX_SPIKES * MAX_RANK, len(bank.rank) * SEARCH
    return Search(
        state=np.array([0, 0, 0, 0, 0, budget], np.int64),
        keys=np.zeros((_SUBSETS, MAX_SPIKES), np.int64),
        size=np.zeros(_SUBSETS, np.int64),
        gain=np.zeros(_SUBSETS),
        stage=np.zeros(_SUBSETS, np.int64),
        repaired=np.zeros(_SUBSETS, np.int64),
        leaders=np.zeros((MAX_SPIKES + 1, _BEAM), np.int64),
        freed=np.zeros(MAX_SPIKES, np.int64),
        freed_coefficients=np.zeros((MAX_SPIKES, MAX_RANK)),
        rivals=np.zeros(bank.rivals.shape[1], np.int64),
        noise=np.ones(len(bank.rank)),
        law=bank.filter_law.copy(),
        scores=np.zeros((bank.rivals.shape[1], SEARCH), np.float32),
        projections=np.zeros((keys, MAX_RANK)),
        stamps=np.zeros(keys, np.int64),
        factor=np.zeros((unknowns, unknowns)),
        coefficients=np.zeros(unknowns),
        rows=np.zeros((2, SEARCH), np.float32),
        trial=np.zeros(MAX_SPIKES, np.int64),
        proposals=np.zeros(_FIRST_SPIKES, np.int64),
        proposal_gains=np.zeros(_FIRST_SPIKES),
    )


@inner_kernel
def filter_gain(score: Scalar, room: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
    """Gain of one matched filter, before its cost. `room` is its energy that no other spike explains."""
    return (score * (mean + mean + variance * score) - room * mean * mean) / (np.float32(1) + room * variance)


@inner_kernel
def cross_place(bank: Bank, u: Scalar, v: Scalar, lag: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Where the product of u with v, so much later, starts in `bank.cross`, and the step for each one's waveforms."""
    start = bank.block[bank.pair[u, v]]
    if u <= v:
        return start + (SEARCH - 1 + lag) * bank.rank[u], 1, CROSS_LAGS * bank.rank[u]
    return start + (SEARCH - 1 - lag) * bank.rank[v], CROSS_LAGS * bank.rank[v], 1


@inlined
def _project(bank: Bank, search: Search, residual: Floats, key: int) -> None:
    """The data's product with each waveform of one spike."""
    u, lag = key // SEARCH, key % SEARCH
    start, projections = search.state[START] + lag, search.projections[key]
    for i in range(bank.rank[u]):
        product = np.float32(0)
        for c in range(bank.width[u]):
            waveform, trace = bank.basis[u, i, c], residual[bank.channels[u, c], start:]
            for t in range(len(waveform)):
                product += waveform[t] * trace[t]
        projections[i] = product
    for f in range(search.state[FREED]):
        v, other = search.freed[f] // SEARCH, search.freed[f] % SEARCH
        if bank.pair[u, v] >= 0:
            at, by_i, by_j = cross_place(bank, u, v, other - lag)
            for j in range(bank.rank[v]):
                for i in range(bank.rank[u]):
                    projections[i] += search.freed_coefficients[f, j] * bank.cross[at + i * by_i + j * by_j]
    search.stamps[key] = search.state[STAMP]


@inner_kernel
def invert(bank: Bank, search: Search, residual: Floats, subset: Scalar) -> float:
    """Solve a subset for its coefficients (eq. 3.25 with a prior) and return its gain (eq. 3.14)."""
    matrix, x = search.factor, search.coefficients
    gain, row = 0.0, 0
    for a in range(search.size[subset]):
        key = search.keys[subset, a]
        u = key // SEARCH
        if search.stamps[key] != search.state[STAMP]:
            _project(bank, search, residual, key)
        noise = search.noise[u]
        gain -= bank.cost[u] + (noise - 1) * bank.filter_law[u, 2]
        column = 0
        for b in range(a):
            v, lag = search.keys[subset, b] // SEARCH, search.keys[subset, b] % SEARCH - key % SEARCH
            at, by_i, by_j = cross_place(bank, u, v, lag)
            for j in range(bank.rank[v]):
                for i in range(bank.rank[u]):
                    matrix[row + i, column] = bank.cross[at + i * by_i + j * by_j] if bank.pair[u, v] >= 0 else 0.0
                column += 1
        for i in range(bank.rank[u]):
            pull = 0.0
            for j in range(bank.rank[u]):
                pull += noise * bank.precision[u, i, j] * bank.mean[u, j]
                matrix[row + i, row + j] = noise * bank.precision[u, i, j] + (i == j)
            x[row + i] = search.projections[key, i] + pull
            gain -= pull * bank.mean[u, i]
        row += bank.rank[u]
    determinant = 1.0
    search.state[BUDGET] -= search.size[subset]
    for i in range(row):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = value / matrix[j, j] if j < i else np.sqrt(max(value, 1e-6))
        for k in range(i):
            x[i] -= matrix[i, k] * x[k]
        x[i] /= matrix[i, i]
        gain += x[i] * x[i]
        determinant *= matrix[i, i]
    for i in range(row - 1, -1, -1):
        x[i] /= matrix[i, i]
        for k in range(i):
            x[k] -= matrix[i, k] * x[i]
    return float(gain - 2 * np.log(determinant))


@inner_kernel
def list_subset(search: Search, size: Scalar) -> int:
    """The subset of the first `size` keys of `search.trial`, listed if it is new. 0 if the list is full."""
    trial, count = search.trial, search.state[TRIED]
    for i in range(1, size):
        while i > 0 and trial[i] < trial[i - 1]:
            trial[i], trial[i - 1] = trial[i - 1], trial[i]
            i -= 1
    for subset in range(count):
        if search.size[subset] == size:
            same = 0
            while same < size and search.keys[subset, same] == trial[same]:
                same += 1
            if same == size:
                return subset
    if count >= (_SUBSETS if search.state[BUDGET] > 0 else _SUBSETS_IF_SPENT):
        return 0
    for i in range(size):
        search.keys[count, i] = trial[i]
    search.size[count], search.stage[count], search.repaired[count] = size, _LISTED, 0
    search.state[TRIED] += 1
    return int(count)


@inlined
def _gains_beside(bank: Bank, search: Search, subset: int, rival: int) -> None:
    """Into the first row: what a rival would add at each lag, were the subset just inverted refitted too."""
    v, middle = search.rivals[rival], bank.overlap.shape[1] // 2
    score, room = search.rows[0], search.rows[1]
    for t in range(SEARCH):
        score[t], room[t] = search.scores[rival, t], 1
    row = 0
    for a in range(search.size[subset]):
        u, lag = search.keys[subset, a] // SEARCH, search.keys[subset, a] % SEARCH
        pair = bank.pair[u, v]
        for i in range(bank.rank[u] if pair >= 0 else 0):
            overlap = bank.overlap[bank.first_row[pair] + i, middle - lag :]
            fitted = np.float32(search.coefficients[row + i])
            freedom = np.float32(1 / (1 + search.noise[u] * bank.precision[u, i, i]))
            for t in range(SEARCH):
                score[t] -= fitted * overlap[t]
                room[t] -= freedom * overlap[t] * overlap[t]
        row += bank.rank[u]
    mean, variance, cost = search.law[v, 0], search.law[v, 1], search.law[v, 2]
    zero, least = np.float32(0), np.float32(_LEAST_ROOM)
    for t in range(SEARCH):
        score[t] = filter_gain(max(score[t], zero), max(room[t], least), mean, variance) - cost
    for a in range(search.size[subset]):
        u, lag = search.keys[subset, a] // SEARCH, search.keys[subset, a] % SEARCH
        if u == v:
            for t in range(max(lag - bank.refractory, 0), min(lag + bank.refractory + 1, SEARCH)):
                score[t] = -2 * _SLACK


@inner_kernel
def _best(search: Search, largest: int) -> int:
    """The best subset so far of at most this size."""
    best = 0
    for size in range(1, largest + 1):
        subset = search.leaders[size, 0]
        if subset >= 0 and search.gain[subset] > search.gain[best]:
            best = subset
    return best


@inner_kernel
def _grow(bank: Bank, search: Search, subset: int) -> None:
    """List the subset just inverted with each of the most promising further spikes (step B2)."""
    size = search.size[subset]
    wanted = _NEXT_SPIKES if size else _FIRST_SPIKES
    best, keys, gains = search.proposal_gains, search.proposals, search.rows[0]
    rival_gain = search.gain[_best(search, size + 1)] if size else 0.0
    needed = np.float32(max(_PROMISE * (rival_gain - search.gain[subset]), 0) - _SLACK)
    for i in range(wanted):
        best[i] = needed
    for rival in range(search.state[RIVALS]):
        _gains_beside(bank, search, subset, rival)
        hopeful = 0
        for t in range(SEARCH):
            hopeful += gains[t] > needed
        if not hopeful:
            continue
        for t in range(1, SEARCH - 1):
            rise, fall = gains[t] - gains[t - 1], gains[t] - gains[t + 1]
            if gains[t] > needed and rise > 0 and fall >= 0:
                peak = gains[t] + (rise - fall) ** 2 / (8 * (rise + fall))  # between samples
                i = wanted - 1
                if peak > best[i]:
                    while i > 0 and peak > best[i - 1]:
                        best[i], keys[i] = best[i - 1], keys[i - 1]
                        i -= 1
                    best[i], keys[i] = peak, search.rivals[rival] * SEARCH + t
    for i in range(wanted):
        if best[i] > needed and (size or best[i] > _FIRST_SHARE * best[0] - _SLACK):
            for a in range(size):
                search.trial[a] = search.keys[subset, a]
            search.trial[size] = keys[i]
            list_subset(search, size + 1)


@inlined
def _take_apart(search: Search, subset: int) -> None:
    """Ask for what is left of a subset without each spike to be grown.

    Spikes that nearly coincide can sit in each other's places. So the best subset is also tried
    with each such neighbour moved towards where the missing spike was.
    """
    search.repaired[subset], size = 1, search.size[subset]
    keys, is_best = search.keys[subset], subset == _best(search, size)
    for out in range(size):
        for moved in range(size):
            gap = keys[out] % SEARCH - keys[moved] % SEARCH
            if moved == out or (is_best and abs(gap) <= _CLOSE):
                for a in range(size - 1):
                    kept = a + (a >= out)
                    search.trial[a] = keys[kept] + int(_PULL * gap) * (kept == moved)
                rest = list_subset(search, size - 1)
                search.stage[rest] = max(search.stage[rest], _WANTED)


@inner_kernel
def _next_to_grow(search: Search) -> int:
    """The next subset worth growing, or -1.

    Small subsets come first. A good one is repaired by growing what is left when each of its
    spikes is taken out. Larger ones are tried only while size pays.
    """
    while True:
        for subset in range(search.state[TRIED]):
            if search.stage[subset] == _WANTED:
                return subset
        broken, pays = -1, True
        for size in range(1, MAX_SPIKES + 1):
            leaders = search.leaders[size]
            for place in range(_REPAIRED if pays else 1):
                if broken < 0 and leaders[place] >= 0 and not search.repaired[leaders[place]]:
                    broken = leaders[place]
            if broken >= 0:
                break
            pays = leaders[0] >= 0 and search.gain[leaders[0]] > search.gain[_best(search, size - 1)] - _SLACK
            for subset in leaders:
                if pays and size < MAX_SPIKES and subset >= 0 and search.stage[subset] != _GROWN:
                    return int(subset)
        if broken < 0:
            return -1
        _take_apart(search, broken)


@inlined
def _rank(search: Search, subset: int) -> None:
    """Enter a subset among the leaders of its size."""
    leaders = search.leaders[search.size[subset]]
    for place in range(_BEAM):
        if subset >= 0 and (leaders[place] < 0 or search.gain[subset] > search.gain[leaders[place]]):
            leaders[place], subset = subset, leaders[place]


@inlined
def set_noise(bank: Bank, search: Search, u: Scalar, noise: Scalar) -> None:
    """Weigh a template's spikes in this stretch by the variance of its filter there."""
    search.noise[u] = noise
    search.law[u, 1], search.law[u, 2] = bank.filter_law[u, 1] / noise, bank.filter_law[u, 2] * noise


@inlined
def start_search(search: Search, start: int, grow: bool) -> None:
    """Forget the last stretch. Without `grow`, only the subsets that the caller lists are tried."""
    search.state[START], search.state[RIVALS], search.state[TRIED] = start, 0, 1
    search.state[STAMP] += 1
    search.stage[0] = _WANTED if grow else _GROWN
    for size in range(MAX_SPIKES + 1):
        for place in range(_BEAM):
            search.leaders[size, place] = -1


@inlined
def best_subset(bank: Bank, search: Search, residual: Floats, current: int) -> int:
    """The best subset found, with its solution in `search.coefficients`. A tie goes to `current`."""
    inverted, grow = 1, search.stage[0] == _WANTED
    while True:
        is_new, subset = inverted < search.state[TRIED], inverted
        if not is_new:
            subset = _next_to_grow(search) if grow else -1
            if inverted < search.state[TRIED]:
                continue
        is_last = subset < 0
        if is_last:
            subset = _best(search, search.leaders.shape[0] - 1)
            if search.gain[subset] < search.gain[current] + TIE:
                subset = current
        search.gain[subset] = invert(bank, search, residual, subset)
        if is_last:
            return subset
        if is_new:
            _rank(search, subset)
            inverted += 1
        else:
            search.stage[subset] = _GROWN
            _grow(bank, search, subset)
