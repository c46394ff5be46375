"""One round over a chunk: find seeds, solve the stretch around each, and keep the residual and the scores in step."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, Scalar
from si_mci4sc.base.kernels import add_mixture, inlined, inner_kernel, kernel, peaks_above
from si_mci4sc.base.vectors import LANES, Run, above, filled, larger, load, lowest_bit, onward, store
from si_mci4sc.sorter.matching.bank import Bank, Matches
from si_mci4sc.sorter.matching.inversion import (
    BUDGET,
    FREED,
    MAX_SPIKES,
    RIVALS,
    START,
    Search,
    filter_gain,
    list_subset,
    set_noise,
    start_search,
)
from si_mci4sc.sorter.matching.local_noise import LocalNoise
from si_mci4sc.sorter.matching.products import SEARCH
from si_mci4sc.sorter.matching.subsets import MISFIT, best_subset
from si_mci4sc.sorter.matching.templates import MAX_RANK
from si_mci4sc.sorter.traces.noise_bursts import BIN

SEED_GAIN = -3.0  # a matched filter alone misses some of a spike, so look a little below zero
_LEAST_SCORE = 0.5  # of its own size: a template that scores less all over a stretch is not in it, bar a MISFIT
_REACH = SEARCH // 2 - 4  # spikes this near a seed are solved with it
_WORTH_MOVING = 0.2  # squared change of a spike's coefficients, in noise variances
_SAME_TIME = 2  # samples
_SEED_DECAY = 0.2  # share of its gain that a seed may lose to other spikes, and still be tried in this round
_HEAP = 3  # spikes, from which a stretch gets no further ones once the search's budget is spent
GONE, SETTLED, UNSETTLED = range(3)


class Fit(NamedTuple):
    """A chunk while it is being explained."""

    residual: Floats
    scores: Floats  # (template, start): matched filters on the residual
    local_noise: LocalNoise  # their variance around there
    starts: int  # of the scores, the windows that lie within the traces
    spikes: Matches
    status: Ints
    used: Ints  # rows of `spikes` in use
    changed: Ints  # (template, bin): the last round that changed those scores
    newest: Ints  # the last row that starts in each SEARCH samples, or -1,
    older: Ints  # and for each row, the one before it there
    visits: Ints  # the rows in the order in which they are solved again
    near: Ints  # rows of the spikes around a seed
    freed: Ints  # rows of the spikes being solved
    held: Ints  # and of their rivals nearby, which stay as they are


@inner_kernel
def add_spike(bank: Bank, traces: Floats, u: int, start: int, coefficients: Run, sign: float) -> None:
    width, length = bank.basis.shape[2:]
    for c in range(bank.width[u]):
        window, waveforms = onward(traces, (bank.channels[u, c], start)), onward(bank.basis, (u, 0, c, 0))
        add_mixture(window, length, waveforms, width * length, coefficients, bank.rank[u], sign)


@inner_kernel
def _seed_gain(bank: Bank, u: int, score: Scalar, noise: Scalar) -> float:
    prior = bank.filter_prior
    return float(
        filter_gain(max(score, np.float32(0)), np.float32(1), prior[u, 0], prior[u, 1] / noise) - prior[u, 2] * noise
    )


@inner_kernel
def _least_seed(bank: Bank, u: int) -> Scalar:
    """The score that makes one in the usual noise: `_seed_gain` solved for it, and a little less."""
    mean, variance, cost = bank.filter_prior[u, 0], bank.filter_prior[u, 1], bank.filter_prior[u, 2]
    needed = max(mean * mean + (cost + np.float32(SEED_GAIN)) * (np.float32(1) + variance), np.float32(1))
    return np.float32(0.99) * needed / (mean + np.sqrt(mean * mean + variance * needed))


@kernel
def find_seeds(bank: Bank, fit: Fit, since: int, seeds: Ints, gains: Floats) -> int:
    """Peaks of the matched filters, where the residual has changed since a round."""
    count = 0
    for u in range(len(fit.scores)):
        scores, changed = onward(fit.scores, (u, 0)), onward(fit.changed, (u, 0))
        least = np.float32(0)
        for b in range(SEARCH // 2 // BIN, (fit.starts - SEARCH // 2 - 1) // BIN):
            if changed[b] < since:
                continue
            least = least if least else _least_seed(bank, u)
            top = filled(0)
            for t in range(0, BIN, LANES):
                top = larger(top, load(scores, b * BIN + t))
            peaks = peaks_above(onward(scores, b * BIN), BIN, least) if above(top, least) else 0
            while peaks:
                t, peaks = b * BIN + lowest_bit(peaks), peaks & (peaks - 1)
                gain = _seed_gain(bank, u, scores[t], fit.local_noise.variance[u, b])
                if gain > SEED_GAIN and count < len(gains):
                    seeds[count, 0], seeds[count, 1], gains[count] = u, t, gain
                    changed[b] = max(changed[b], 1)
                    count += 1
    return count


@inner_kernel
def put_back(bank: Bank, fit: Fit, n: int) -> None:
    """Add spike n to the residual and the scores."""
    u, start, coefficients = fit.spikes.template[n], fit.spikes.start[n], onward(fit.spikes.coefficients, (n, 0))
    add_spike(bank, fit.residual, u, start, coefficients, 1.0)
    lags, pairs = bank.overlap.shape[1], onward(bank.pair, (u, 0))
    for v in bank.overlapping[u]:
        if v < 0:
            break
        felt = onward(bank.felt, (pairs[v], 0))
        first, last = max(start + felt[0], 0), min(start + felt[1], fit.scores.shape[1])
        overlaps = onward(bank.overlap, (bank.first_row[pairs[v]], lags // 2 + first - start))
        if last - first >= LANES:
            add_mixture(onward(fit.scores, (v, first)), last - first, overlaps, lags, coefficients, felt[2], 1.0)


@inner_kernel
def _rows_near(bank: Bank, fit: Fit, seed: int, time: int) -> int:
    """List in `fit.near` the standing spikes that overlap a seed within SEARCH samples, oldest first. Count them."""
    count = 0
    for place in range(max(time // SEARCH - 1, 0), time // SEARCH + 2):
        n = fit.newest[place]
        while n >= 0:
            is_near = abs(fit.spikes.start[n] - time) <= SEARCH and bank.pair[seed, fit.spikes.template[n]] >= 0
            if is_near and fit.status[n] != GONE:
                i = count
                while i > 0 and fit.near[i - 1] > n:
                    fit.near[i] = fit.near[i - 1]
                    i -= 1
                fit.near[i], count = n, count + 1
            n = fit.older[n]
    return count


@inner_kernel
def open_stretch(bank: Bank, fit: Fit, search: Search, seed: int, time: int, jointly: bool) -> int:
    """Set the search on the stretch around a seed, and return the subset now in place there."""
    spikes, state = fit.spikes, search.state
    start = min(max(time - SEARCH // 2, 0), fit.starts - SEARCH)
    start_search(search, start, jointly)
    rivals = bank.rivals[seed, : bank.rival_count[seed]]
    for i in range(len(rivals) if jointly else 1):
        v = rivals[i] if jointly else seed
        set_noise(bank, search, v, fit.local_noise.variance[v, time // BIN])
    freed, held, is_refractory = np.int64(0), 0, False
    for n in fit.near[: _rows_near(bank, fit, seed, time)]:
        u = spikes.template[n]
        is_rival = bank.is_rival[seed, u]
        is_refractory |= u == seed and abs(spikes.start[n] - time) <= bank.refractory
        if jointly and is_rival and abs(spikes.start[n] - time) <= _REACH and freed < MAX_SPIKES:
            fit.freed[freed] = n
            search.freed[freed] = search.trial[freed] = u * SEARCH + spikes.start[n] - start
            for i in range(MAX_RANK):
                search.freed_coefficients[freed, i] = spikes.coefficients[n, i]
            freed += 1
        elif is_rival and held < len(fit.held):
            fit.held[held] = n
            held += 1
    state[FREED] = freed
    if not jointly and not is_refractory:
        search.trial[0] = seed * SEARCH + time - start
        list_subset(search, freed + 1)

    lags, is_searched = bank.overlap.shape[1], jointly and (state[BUDGET] > 0 or freed < _HEAP)
    for v in rivals[: len(rivals) * is_searched]:
        local, top, misfit = onward(search.scores, (state[RIVALS], 0)), filled(0), filled(0)
        for t in range(0, SEARCH, LANES):
            left = load(fit.scores, (v, start + t))
            store(local, t, left)
            misfit = larger(misfit, left * left)
        for f in range(freed):
            n = fit.freed[f]
            u, weights = spikes.template[n], onward(spikes.coefficients, (n, 0))
            if bank.pair[u, v] >= 0:
                row, lag = bank.first_row[bank.pair[u, v]], lags // 2 + start - spikes.start[n]
                add_mixture(local, SEARCH, onward(bank.overlap, (row, lag)), lags, weights, bank.rank[u], 1.0)
        for t in range(0, SEARCH, LANES):
            top = larger(top, load(local, t))
        hopeful = above(top, _LEAST_SCORE * bank.filter_prior[v, 0]) | above(misfit, MISFIT**2 * search.noise[v])
        for n in fit.held[:held]:
            lag = spikes.start[n] - start
            if spikes.template[n] == v:
                for t in range(max(lag - bank.refractory, 0), min(lag + bank.refractory + 1, SEARCH)):
                    local[t] = -1e9
        search.rivals[state[RIVALS]] = v
        state[RIVALS] += hopeful > 0
    return list_subset(search, freed)


@inner_kernel
def commit(bank: Bank, fit: Fit, search: Search, best: int, seed: int, time: int, jointly: bool) -> None:
    """Replace the freed spikes by the subset just inverted."""
    spikes, start, freed = fit.spikes, search.state[START], search.state[FREED]
    row = 0
    for a in range(search.size[best]):
        key, n = search.keys[best, a], fit.used[0]
        u, lag = key // SEARCH, key % SEARCH
        for f in range(freed):
            if search.freed[f] == key and fit.freed[f] >= 0 and n == fit.used[0]:
                n, fit.freed[f] = fit.freed[f], -1
        is_new = n == fit.used[0]
        if is_new:
            fit.used[0] += 1
            spikes.template[n], spikes.start[n], fit.status[n] = u, start + lag, UNSETTLED
            fit.older[n], fit.newest[(start + lag) // SEARCH] = fit.newest[(start + lag) // SEARCH], n
            for i in range(MAX_RANK):
                spikes.coefficients[n, i] = 0
        step = 0.0
        for i in range(bank.rank[u]):
            step += (search.coefficients[row + i] - spikes.coefficients[n, i]) ** 2
        if step > _WORTH_MOVING:
            for i in range(bank.rank[u]):
                spikes.coefficients[n, i] -= search.coefficients[row + i]
            put_back(bank, fit, n)
            for i in range(bank.rank[u]):
                spikes.coefficients[n, i] = search.coefficients[row + i]
        row += bank.rank[u]
        if jointly and abs(start + lag - time) <= _SAME_TIME and (u == seed or is_new):
            fit.status[n] = SETTLED
    for f in range(freed):
        if fit.freed[f] >= 0:
            put_back(bank, fit, fit.freed[f])
            fit.status[fit.freed[f]] = GONE


@inner_kernel
def unsettle(bank: Bank, fit: Fit, search: Search, best: int, seed: int, time: int, round_: int) -> None:
    """Mark what the change to a subset near a seed may have made wrong, beyond the stretch just solved."""
    first = max(time - bank.basis.shape[3], 0) // BIN
    last = min((time + bank.basis.shape[3]) // BIN + 1, fit.changed.shape[1])
    for a in range(search.size[best] + search.state[FREED]):
        key = search.keys[best, a] if a < search.size[best] else search.freed[a - search.size[best]]
        for v in bank.overlapping[key // SEARCH]:
            if v < 0:
                break
            for b in range(first, last):
                fit.changed[v, b] = round_
    for n in fit.near[: _rows_near(bank, fit, seed, time)]:
        if _REACH < abs(fit.spikes.start[n] - time) < SEARCH and fit.status[n] == SETTLED:
            fit.status[n] = UNSETTLED


@inlined
def next_due(bank: Bank, fit: Fit, seeds: Ints, gains: Floats, known: int, n: int) -> tuple[int, int]:
    """The template and the time of spike n, or past the `known` ones of a seed. The template is -1 if it can wait."""
    if n < known:
        row = fit.visits[n]
        u, time, due = fit.spikes.template[row], fit.spikes.start[row], fit.status[row] == UNSETTLED
    else:
        u, time, found = seeds[n - known, 0], seeds[n - known, 1], gains[n - known]
        gain = _seed_gain(bank, u, fit.scores[u, time], fit.local_noise.variance[u, time // BIN])
        due = gain > max(SEED_GAIN, found - _SEED_DECAY * abs(found) - 1)
    return (u if due and fit.used[0] + MAX_SPIKES <= len(fit.status) else -1), time


@kernel
def solve_round(bank: Bank, fit: Fit, search: Search, seeds: Ints, gains: Floats, round_: int, jointly: bool) -> None:
    """Solve around every unsettled spike, then around each seed that still stands."""
    known = fit.used[0] if jointly else 0
    for n in range(known + len(seeds)):
        u, time = next_due(bank, fit, seeds, gains, known, n)
        if u >= 0:
            current = open_stretch(bank, fit, search, u, time, jointly)
            best = best_subset(bank, search, fit.residual, current)
            commit(bank, fit, search, best, u, time, jointly)
            if best != current:
                unsettle(bank, fit, search, best, u, time, round_)
