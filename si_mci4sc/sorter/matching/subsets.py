"""Subset inversion: find the few spikes that best explain one short stretch of data.

Camarda inverts every subset of the mixing matrix (her steps B1 to B3). Here matched filters
propose the subsets, a beam search grows and repairs them, and each is inverted exactly (`inversion`), with
the templates' priors as the regulariser.

Numba optimises a function again inside each caller, so calls here are kept few and shallow.
"""

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.kernels import inlined, inner_kernel, peaks_above
from si_mci4sc.base.vectors import LANES, filled, larger, largest, load, lowest_bit, onward, store, total
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.inversion import (
    BEAM,
    BROKEN,
    FIRST_SPIKES,
    GROWN,
    INVERTED,
    LISTED,
    MAX_SPIKES,
    RIVALS,
    START,
    TRIED,
    WANTED,
    Search,
    filter_gain,
    invert,
    list_subset,
)
from si_mci4sc.sorter.matching.products import SEARCH

MISFIT = 3.5  # noise SDs: a filter that scores more on what some spikes leave has found something
_INNER_LAGS = 2 ** (SEARCH - 1) - 2  # as bits: a peak has a lag on either side
_NEXT_SPIKES = 3  # and for each further one
_REPAIRED = 2  # subsets of each size whose spikes are exchanged, one at a time
_CLOSE, _PULL = 10, 0.6  # samples within which spikes can sit in each other's places, and the share of that tried
_CLEAR = 10.0  # noise SDs: noise blurs fainter spikes more than their being out of place does
_BRIEF, _LEFT_OVER = 32, 2.25  # samples, and times the noise's energy in them, which is five of its SDs more
_LEAST_ENERGY = 0.05  # of a filter's energy, however much other spikes explain
TIE = 0.01  # of gain, by which a subset must beat the one in place
_FIRST_SHARE = 0.4  # of the best first spike's gain: a lesser one is left to come second
_PROMISE = 0.7  # a proposal must seem to make up this much of what its subset lags by
_SLACK = 4.0  # of gain: a subset this far behind may still lead somewhere


@inlined
def _gains_beside(bank: Bank, search: Search, subset: int, rival: int) -> tuple[float, float]:
    """Into the middle row: what a rival would add at each lag, were the subset just inverted refitted too.

    Returns the highest of that, and the largest square of its filter on what the subset leaves.
    """
    v, lags, keys = search.rivals[rival], bank.overlap.shape[1], onward(search.keys, (subset, 0))
    gains, energies, scores = (
        onward(search.rows, (1, 0)),
        onward(search.rows, (2, 0)),
        onward(search.scores, (rival, 0)),
    )
    for t in range(0, SEARCH, LANES):
        store(gains, t, load(scores, t))
        store(energies, t, 1)
    row = 0
    for a in range(search.size[subset]):
        u, lag = keys[a] // SEARCH, keys[a] % SEARCH
        pair = bank.pair[u, v]
        for i in range(bank.rank[u] if pair >= 0 else 0):
            overlaps = onward(bank.overlap, (bank.first_row[pair] + i, lags // 2 - lag))
            fitted, freedom = filled(search.coefficients[row + i]), filled(search.freedoms[row + i])
            for t in range(0, SEARCH, LANES):
                overlap = load(overlaps, t)
                store(gains, t, load(gains, t) - fitted * overlap)
                store(energies, t, load(energies, t) - freedom * overlap * overlap)
        row += bank.rank[u]
    mean, variance, cost = search.prior[v, 0], search.prior[v, 1], search.prior[v, 2]
    top, misfit = filled(-np.inf), filled(0)
    for t in range(0, SEARCH, LANES):
        score = load(gains, t)
        gain = filter_gain(larger(score, 0), larger(load(energies, t), _LEAST_ENERGY), mean, variance) - cost
        store(gains, t, gain)
        top, misfit = larger(top, gain), larger(misfit, score * score)
    for a in range(search.size[subset]):
        if keys[a] // SEARCH == v:
            lag = keys[a] % SEARCH
            for t in range(max(lag - bank.refractory, 0), min(lag + bank.refractory + 1, SEARCH)):
                gains[t] = -2 * _SLACK
    return largest(top), largest(misfit)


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
def _grow(bank: Bank, search: Search, subset: int, is_afresh: bool) -> bool:
    """List the subset just inverted with each of the most promising further spikes (step B2).

    Returns whether any filter finds more than noise in what the subset leaves.
    """
    size, row = search.size[subset], 0
    is_first = is_afresh and not size
    wanted = FIRST_SPIKES if is_first else _NEXT_SPIKES * (size < MAX_SPIKES)
    best, keys, gains = onward(search.proposal_gains, 0), onward(search.proposals, 0), onward(search.rows, (1, 0))
    rival_gain = 0.0 if is_first else search.gain[_best(search, min(size + 1, MAX_SPIKES))]
    needed = np.float32(max(_PROMISE * (rival_gain - search.gain[subset]), 0) - _SLACK)
    for a in range(size):
        u = search.keys[subset, a] // SEARCH
        for i in range(bank.rank[u]):
            search.freedoms[row + i] = 1 / (1 + search.noise[u] * bank.precision[u, i, i])
        row += bank.rank[u]
    for i in range(wanted):
        best[i] = needed
    is_misfit = False
    for rival in range(search.state[RIVALS]):
        top, misfit = _gains_beside(bank, search, subset, rival)
        is_misfit |= misfit > MISFIT**2 * search.noise[search.rivals[rival]]
        peaks = peaks_above(gains, SEARCH, needed) & _INNER_LAGS if top > needed and wanted else 0
        while peaks:
            t, peaks = lowest_bit(peaks), peaks & (peaks - 1)
            rise, fall, i = gains[t] - gains[t - 1], gains[t] - gains[t + 1], wanted - 1
            peak = gains[t] + (rise - fall) ** 2 / (8 * (rise + fall))  # between samples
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
    return is_misfit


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
                search.stage[rest] = max(search.stage[rest], WANTED)


@inner_kernel
def _next_to_grow(search: Search, is_afresh: bool) -> int:
    """The next subset worth growing, or -1.

    Small subsets come first. A good one is repaired by growing what is left when each of its
    spikes is taken out. Larger ones are tried only while size pays.
    """
    while True:
        for subset in range(search.state[TRIED]):
            if search.stage[subset] == WANTED:
                return subset
        broken, pays, search.state[BROKEN] = search.state[BROKEN], True, -1
        for size in range(1, 1 + MAX_SPIKES * is_afresh):
            leaders = search.leaders[size]
            for place in range(_REPAIRED if pays else 1):
                if broken < 0 and leaders[place] >= 0 and not search.repaired[leaders[place]]:
                    broken = leaders[place]
            if broken >= 0:
                break
            pays = leaders[0] >= 0 and search.gain[leaders[0]] > search.gain[_best(search, size - 1)] - _SLACK
            for subset in leaders:
                if pays and size < MAX_SPIKES and subset >= 0 and search.stage[subset] != GROWN:
                    return int(subset)
        if broken < 0:
            return -1
        _take_apart(search, broken)


@inlined
def _rank(search: Search, subset: int) -> None:
    """Enter a subset among the leaders of its size."""
    leaders = search.leaders[search.size[subset]]
    for place in range(BEAM):
        if subset >= 0 and (leaders[place] < 0 or search.gain[subset] > search.gain[leaders[place]]):
            leaders[place], subset = subset, leaders[place]


@inlined
def _may_be_wrong(bank: Bank, search: Search, residual: Floats, subset: int) -> bool:
    """Whether one of its spikes leaves more than noise on its channel, or two clear ones nearly coincide."""
    keys, length, may_be_wrong = onward(search.keys, (subset, 0)), bank.basis.shape[3], False
    for a in range(search.size[subset]):
        u, lag = keys[a] // SEARCH, keys[a] % SEARCH
        left = onward(residual, (bank.channels[u, 0], search.state[START] + lag))
        for first in range(0, length - _BRIEF + 1, _BRIEF // 2):
            energy = filled(0)
            for t in range(first, first + _BRIEF, LANES):
                energy += load(left, t) * load(left, t)
            may_be_wrong |= total(energy) > search.noise[u] * _BRIEF * _LEFT_OVER
        for b in range(a):
            is_clear = min(bank.size[u], bank.size[keys[b] // SEARCH]) > _CLEAR
            may_be_wrong |= is_clear and abs(lag - keys[b] % SEARCH) <= _CLOSE
    return may_be_wrong


@inlined
def best_subset(bank: Bank, search: Search, residual: Floats, current: int) -> int:
    """The best subset found, with its solution in `search.coefficients`. A tie goes to `current`.

    If the spikes in place leave nothing but noise, it is enough to try exchanging each. Else the search starts afresh.
    """
    inverted, is_afresh = 1, search.stage[0] == WANTED
    if is_afresh and current and not _may_be_wrong(bank, search, residual, current):
        search.stage[0], search.stage[current], is_afresh = LISTED, WANTED, False
    while True:
        is_new, subset = inverted < search.state[TRIED], inverted
        if not is_new:
            subset = _next_to_grow(search, is_afresh)
            if inverted < search.state[TRIED]:
                continue
        is_last = subset < 0
        if is_last:
            subset = _best(search, search.leaders.shape[0] - 1)
            if search.gain[subset] < search.gain[current] + TIE:
                subset = current
        if subset != search.state[INVERTED]:
            search.gain[subset] = invert(bank, search, residual, subset)
        if is_last:
            return subset
        if is_new:
            _rank(search, subset)
            inverted += 1
            continue
        search.stage[subset] = GROWN
        is_misfit = _grow(bank, search, subset, is_afresh)
        if subset == current and not is_afresh:
            is_afresh = is_misfit
            search.stage[0] = WANTED if is_afresh else LISTED
            search.state[BROKEN] = -1 if is_afresh else current
