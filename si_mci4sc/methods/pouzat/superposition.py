"""Explain each event by one unit, or by the best two of all pairs at all lags.

A subset's gain is the χ² that it removes, less a cost for each spike that grows with its
unit's rarity (the paper's footnote 4). Offsets between samples are fitted with it.
"""

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, Scalar
from si_mci4sc.base.kernels import inlined, inner_kernel, kernel
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.inversion import RIVALS, TRIED, Search, filter_gain, invert, list_subset
from si_mci4sc.sorter.matching.peeling import explain
from si_mci4sc.sorter.matching.products import SEARCH
from si_mci4sc.sorter.matching.stretches import Fit, commit, next_due, open_stretch, unsettle
from si_mci4sc.sorter.matching.subsets import MISFIT, TIE

_LEAST_SCORE = 0.4  # of its own size: one spike of a pair shows at least this much before the other is taken out
_FEW, _FIRST_SHARE = 8, 0.5  # among more rivals, one spike of a pair must alone gain this share of the best
_WORTH_FITTING, _SLACK = 0.8, 10  # of the best gain by matched filters alone, less this much


def explain_by_pairs(bank: Bank, traces: Floats) -> Fit:
    """Like `explain`, with single spikes and superpositions of two."""
    return explain(bank, traces, _run_round)


@inner_kernel
def _best_alone(search: Search, rival: Scalar) -> tuple[float, int]:
    """The highest gain of a rival by its matched filter, and its lag."""
    scores, prior, lag = search.scores[rival], search.prior[search.rivals[rival]], 0
    for t in range(SEARCH):
        lag = t if scores[t] > scores[lag] else lag
    return float(filter_gain(max(scores[lag], np.float32(0)), np.float32(1), prior[0], prior[1]) - prior[2]), lag


@inner_kernel
def _top_gain(search: Search) -> float:
    top = 0.0
    for rival in range(search.state[RIVALS]):
        top = max(top, _best_alone(search, rival)[0])
    return top


@inlined
def _list_singles(search: Search) -> None:
    """Each unit that comes near the best, at its best lag."""
    top = _top_gain(search)
    for rival in range(search.state[RIVALS]):
        gain, lag = _best_alone(search, rival)
        if gain > _WORTH_FITTING * top - _SLACK:
            search.trial[0] = search.rivals[rival] * SEARCH + lag
            list_subset(search, np.int64(1))


@inlined
def _leaves_something(bank: Bank, search: Search, subset: int) -> bool:
    """Whether any unit's matched filter stands out of the noise once the single spike just inverted is taken out."""
    u, lag = search.keys[subset, 0] // SEARCH, search.keys[subset, 0] % SEARCH
    left, above = search.rows[0], 0
    for rival in range(search.state[RIVALS]):
        pair, limit = bank.pair[u, search.rivals[rival]], MISFIT * np.sqrt(search.noise[search.rivals[rival]])
        for t in range(SEARCH):
            left[t] = search.scores[rival, t]
        for i in range(bank.rank[u] if pair >= 0 else 0):
            overlap, fitted = (
                bank.overlap[bank.first_row[pair] + i, bank.overlap.shape[1] // 2 - lag :],
                np.float32(search.coefficients[i]),
            )
            for t in range(SEARCH):
                left[t] -= fitted * overlap[t]
        for t in range(SEARCH):
            above += limit < abs(left[t]) < 1e8  # beyond that, a lag is barred by the refractory period
    return above > 0


@inner_kernel
def _best_lags(bank: Bank, search: Search, first: int, second: int) -> tuple[float, int]:
    """The highest gain of two rivals over all their lags, by matched filters, and those lags as one number."""
    u, v, gains = search.rivals[first], search.rivals[second], search.rows[0]
    one, two = np.float32(1), np.float32(2)
    size_u, size_v = search.prior[u, 0], search.prior[v, 0]
    stiff_u, stiff_v = one + one / search.prior[u, 1], one + one / search.prior[v, 1]
    cost, meet = search.prior[u, 2] + search.prior[v, 2], np.float32(bank.pair[u, v] >= 0)
    best, lags, others, row = np.float32(0), 0, search.scores[second], bank.first_row[max(bank.pair[u, v], 0)]
    for s in range(SEARCH):
        score = search.scores[first, s]
        if score < _LEAST_SCORE * size_u:
            continue
        overlaps, better = bank.overlap[row, bank.overlap.shape[1] // 2 - s :], 0
        alone = size_u * (two * score - size_u) - size_v * size_v - cost
        for t in range(SEARCH):
            g, other = meet * overlaps[t], max(others[t], -size_u - size_v)
            a, b = score - size_u - g * size_v, other - size_v - g * size_u
            refitted = (stiff_v * a * a - two * g * a * b + stiff_u * b * b) / (stiff_u * stiff_v - g * g)
            gains[t] = alone + two * size_v * (other - g * size_u) + refitted
            better += gains[t] > best
        for t in range(SEARCH if better else 0):
            if gains[t] > best and others[t] > -1e8 and (u != v or abs(t - s) > bank.refractory):
                best, lags = gains[t], s * SEARCH + t
    return float(best), lags


@inlined
def _list_pairs(bank: Bank, search: Search) -> None:
    """The most promising pairs of units, each at its best lags."""
    keys, gains, span = search.proposals, search.proposal_gains, len(bank.rank) * SEARCH
    for i in range(len(gains)):
        gains[i] = 0
    least, firsts = _FIRST_SHARE * _top_gain(search), search.state[RIVALS]
    for first in range(firsts):
        for second in range(firsts if firsts <= _FEW or _best_alone(search, first)[0] > least else 0):
            gain, lags = _best_lags(bank, search, first, second)
            a, b = search.rivals[first] * SEARCH + lags // SEARCH, search.rivals[second] * SEARCH + lags % SEARCH
            key, worst, is_new = min(a, b) * span + max(a, b), 0, True
            for i in range(len(gains)):
                worst = i if gains[i] < gains[worst] else worst
                is_new &= gains[i] == 0 or keys[i] != key
            if is_new and gain > gains[worst]:
                keys[worst], gains[worst] = key, gain
    for i in range(len(gains)):
        if gains[i] > 0:
            search.trial[0], search.trial[1] = keys[i] // span, keys[i] % span
            list_subset(search, np.int64(2))


@inlined
def _list_shifts(bank: Bank, search: Search, subset: int) -> None:
    """A pair with either spike one sample earlier or later, since matched filters know nothing between samples."""
    for move in range(4):
        for a in range(2):
            search.trial[a] = search.keys[subset, a] + (a == move // 2) * (2 * (move % 2) - 1)
        u, v = search.keys[subset, 0] // SEARCH, search.keys[subset, 1] // SEARCH
        is_inside = search.trial[0] // SEARCH == u and search.trial[1] // SEARCH == v
        if is_inside and (u != v or search.trial[1] - search.trial[0] > bank.refractory):
            list_subset(search, np.int64(2))


@inlined
def _best_subset(bank: Bank, search: Search, residual: Floats, current: int, jointly: bool) -> int:
    """The best of no spike, one, two and those in place, with its solution in `search.coefficients`."""
    best, single, done = 0, 0, 1
    for stage in range(5):
        if jointly and stage == 0:
            _list_singles(search)
        elif jointly and stage == 1:
            search.gain[single] = invert(bank, search, residual, single)
            if search.size[current] > 1 or not single or _leaves_something(bank, search, single):
                _list_pairs(bank, search)
        elif jointly and search.size[best] == 2:
            _list_shifts(bank, search, best)
        for subset in range(done, search.state[TRIED]):
            search.gain[subset] = invert(bank, search, residual, subset) + TIE * (subset == current)
            best = subset if search.gain[subset] > search.gain[best] else best
            single = subset if search.size[subset] == 1 and search.gain[subset] > search.gain[single] else single
        done = search.state[TRIED]
    invert(bank, search, residual, best)
    return best


@kernel
def _run_round(bank: Bank, fit: Fit, search: Search, seeds: Ints, gains: Floats, round_: int, jointly: bool) -> None:
    """As `solve_round`, with this `_best_subset`. Numba cannot cache a kernel that is handed another as an argument."""
    known = fit.used[0] if jointly else 0
    for n in range(known + len(seeds)):
        u, time = next_due(bank, fit, seeds, gains, known, n)
        if u >= 0:
            current = open_stretch(bank, fit, search, u, time, jointly)
            best = _best_subset(bank, search, fit.residual, current, jointly)
            commit(bank, fit, search, best, u, time, jointly)
            if best != current:
                unsettle(bank, fit, search, best, u, time, round_)
