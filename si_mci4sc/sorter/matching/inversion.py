"""The working memory of a search, and the exact solution for one subset of spikes in a short stretch of data.

A subset's *gain* is twice the log of its posterior odds against silence. A spike is a *key*: template * SEARCH + lag
from the start of the stretch.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, Scalar
from si_mci4sc.base.kernels import inlined, inner_kernel
from si_mci4sc.base.vectors import LANES, Run, filled, load, onward, total
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.products import CROSS_LAGS, SEARCH
from si_mci4sc.sorter.matching.templates import MAX_RANK

MAX_SPIKES = 6  # solved jointly; spikes beyond these are held fixed meanwhile
_SUBSETS, _SUBSETS_IF_SPENT = 400, 24  # tried for one stretch, at most
FIRST_SPIKES = 8  # proposals for a subset's first spike
BEAM = 5  # subsets of each size that are grown
# The slight products of templates that hardly overlap count as 0. A subset with such a pair can then seem to explain
# any amount, by spikes that cancel each other only on paper. So each must hold this much that the others do not.
_LEAST_ROUGH_PIVOT, _LEAST_PIVOT, _IMPOSSIBLE = 0.25, 1e-6, 1e30
# Entries of Search.state.
START, FREED, TRIED, STAMP, RIVALS, INVERTED, BROKEN, BUDGET = range(8)
# Values of Search.stage.
LISTED, WANTED, GROWN = range(3)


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
    prior: Floats  # (template, 3): the bank's `filter_prior` in that noise
    scores: Floats  # (rival, lag): matched filters, with the freed spikes put back
    projections: Floats  # (key, waveform), valid where `stamps` holds the current stamp
    stamps: Ints
    factor: Floats  # Cholesky factor of the subset last inverted
    coefficients: Floats  # and its solution,
    freedoms: Floats  # with the share of a change in the data that each would follow
    rows: Floats
    trial: Ints
    proposals: Ints
    proposal_gains: Floats


def new_search(bank: Bank, budget: int = 0) -> Search:
    """Working memory for `bank`. The search is brief once `budget` spikes have been inverted, in all its subsets."""
    unknowns, keys = MAX_SPIKES * MAX_RANK, len(bank.rank) * SEARCH
    return Search(
        state=np.array([0] * BUDGET + [budget], np.int64),
        keys=np.zeros((_SUBSETS, MAX_SPIKES), np.int64),
        size=np.zeros(_SUBSETS, np.int64),
        gain=np.zeros(_SUBSETS),
        stage=np.zeros(_SUBSETS, np.int64),
        repaired=np.zeros(_SUBSETS, np.int64),
        leaders=np.zeros((MAX_SPIKES + 1, BEAM), np.int64),
        freed=np.zeros(MAX_SPIKES, np.int64),
        freed_coefficients=np.zeros((MAX_SPIKES, MAX_RANK)),
        rivals=np.zeros(bank.rivals.shape[1], np.int64),
        noise=np.ones(len(bank.rank)),
        prior=bank.filter_prior.copy(),
        scores=np.zeros((bank.rivals.shape[1], SEARCH), np.float32),
        projections=np.zeros((keys, MAX_RANK)),
        stamps=np.zeros(keys, np.int64),
        factor=np.zeros((unknowns, unknowns)),
        coefficients=np.zeros(unknowns),
        freedoms=np.zeros(unknowns),
        rows=np.zeros((3, SEARCH), np.float32),
        trial=np.zeros(MAX_SPIKES, np.int64),
        proposals=np.zeros(FIRST_SPIKES, np.int64),
        proposal_gains=np.zeros(FIRST_SPIKES),
    )


@inner_kernel
def filter_gain(score: Scalar, energy: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
    """Gain of one matched filter, before its cost. `energy` is the share of its own that no other spike explains."""
    return (score * (mean + mean + variance * score) - energy * mean * mean) / (np.float32(1) + energy * variance)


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
    start, projections = search.state[START] + lag, onward(search.projections, (key, 0))
    for i in range(bank.rank[u]):
        product = filled(0)
        for c in range(bank.width[u]):
            waveform, trace = onward(bank.basis, (u, i, c, 0)), onward(residual, (bank.channels[u, c], start))
            own = filled(0)  # so that channels need not wait for each other
            for t in range(0, bank.basis.shape[3], LANES):
                own += load(waveform, t) * load(trace, t)
            product += own
        projections[i] = total(product)
    for f in range(search.state[FREED]):
        v, other = search.freed[f] // SEARCH, search.freed[f] % SEARCH
        if bank.pair[u, v] >= 0:
            at, by_i, by_j = cross_place(bank, u, v, other - lag)
            for j in range(bank.rank[v]):
                for i in range(bank.rank[u]):
                    projections[i] += search.freed_coefficients[f, j] * bank.cross[at + i * by_i + j * by_j]
    search.stamps[key] = search.state[STAMP]


@inlined
def _row(search: Search, i: int) -> Run:
    return onward(search.factor, (i, 0))


@inner_kernel
def invert(bank: Bank, search: Search, residual: Floats, subset: Scalar) -> float:
    """Solve a subset for its coefficients (eq. 3.25 with a prior) and return its gain (eq. 3.14)."""
    x, keys, cross = onward(search.coefficients, 0), onward(search.keys, (subset, 0)), onward(bank.cross, 0)
    gain, row, least_pivot = 0.0, 0, _LEAST_PIVOT
    for a in range(search.size[subset]):
        key = keys[a]
        u = key // SEARCH
        if search.stamps[key] != search.state[STAMP]:
            _project(bank, search, residual, key)
        noise, rank, mean = search.noise[u], bank.rank[u], onward(bank.mean, (u, 0))
        gain -= bank.cost[u] + (noise - 1) * bank.filter_prior[u, 2]
        column = 0
        for b in range(a):
            v = keys[b] // SEARCH
            at, by_i, by_j = cross_place(bank, u, v, keys[b] % SEARCH - key % SEARCH)
            do_overlap = bank.pair[u, v] >= 0
            least_pivot = least_pivot if do_overlap else _LEAST_ROUGH_PIVOT
            for j in range(bank.rank[v]):
                for i in range(rank):
                    _row(search, row + i)[column] = cross[at + i * by_i + j * by_j] if do_overlap else 0.0
                column += 1
        for i in range(rank):
            pull, precision, own = 0.0, onward(bank.precision, (u, i, 0)), _row(search, row + i)
            for j in range(rank):
                pull += noise * precision[j] * mean[j]
                own[row + j] = noise * precision[j] + (i == j)
            x[row + i] = search.projections[key, i] + pull
            gain -= pull * mean[i]
        row += rank
    determinant = 1.0
    search.state[BUDGET] -= search.size[subset]
    for i in range(row):  # Cholesky's factor, with the inverses of its diagonal in their place
        own, rest, solved = _row(search, i), _row(search, i)[i], x[i]
        for j in range(i):
            value, other = own[j], _row(search, j)
            for k in range(j):
                value -= own[k] * other[k]
            own[j] = value = value * other[j]
            rest, solved = rest - value * value, solved - value * x[j]
        gain, rest = gain - _IMPOSSIBLE * (rest < least_pivot), max(rest, least_pivot)
        own[i] = 1 / np.sqrt(rest)
        x[i] = solved * own[i]
        gain, determinant = gain + x[i] * x[i], determinant * rest
    for i in range(row - 1, -1, -1):
        own = _row(search, i)
        x[i] *= own[i]
        for k in range(i):
            x[k] -= own[k] * x[i]
    search.state[INVERTED] = subset
    return float(gain - np.log(determinant))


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
    search.size[count], search.stage[count], search.repaired[count] = size, LISTED, 0
    search.state[TRIED] += 1
    return int(count)


@inlined
def set_noise(bank: Bank, search: Search, u: Scalar, noise: Scalar) -> None:
    """Weigh a template's spikes in this stretch by the variance of its filter there."""
    search.noise[u] = noise
    search.prior[u, 1], search.prior[u, 2] = bank.filter_prior[u, 1] / noise, bank.filter_prior[u, 2] * noise


@inlined
def start_search(search: Search, start: int, grow: bool) -> None:
    """Forget the last stretch. Without `grow`, only the subsets that the caller lists are tried."""
    search.state[START], search.state[RIVALS], search.state[TRIED] = start, 0, 1
    search.state[STAMP], search.state[INVERTED], search.state[BROKEN] = search.state[STAMP] + 1, -1, -1
    search.stage[0] = WANTED if grow else GROWN
    for size in range(MAX_SPIKES + 1):
        for place in range(BEAM):
            search.leaders[size, place] = -1
