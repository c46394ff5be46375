"""The matcher on a short window that slides over the stream.

Each step peels off all the spikes that it sees, with zeros for what has not come yet. It solves those that are now due
together with their neighbours, as in a chunk, and reports them. For that, what has not come is taken to be as the
spikes in place foretell, as in a step of EM. The later spikes are put back, since the next step will see more of them.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, Scalar
from si_mci4sc.base.kernels import inner_kernel, kernel
from si_mci4sc.base.vectors import LANES, filled, load, onward, store, total
from si_mci4sc.sorter.engine.model import GIANT, GIANT_SD
from si_mci4sc.sorter.live.filtering import WIDE
from si_mci4sc.sorter.matching.bank import Bank, Matches
from si_mci4sc.sorter.matching.confidence import Posterior, weigh_rows
from si_mci4sc.sorter.matching.inversion import BUDGET, Search
from si_mci4sc.sorter.matching.local_noise import PEELED, brief_variance, lasting_variance
from si_mci4sc.sorter.matching.peeling import new_fit
from si_mci4sc.sorter.matching.products import SEARCH
from si_mci4sc.sorter.matching.slopes import SEEN, SEEN_BEFORE
from si_mci4sc.sorter.matching.stretches import GONE, SETTLED, UNSETTLED, Fit, find_seeds, put_back, solve_round
from si_mci4sc.sorter.matching.templates import MAX_RANK, Window
from si_mci4sc.sorter.traces.noise_bursts import BIN

CORE = 4  # channels of a spike, on which what it leaves is summed
_PEELING_ROUNDS, _SOLVING_ROUNDS = 2, 3
_SLACK = 6  # working samples either side of those that are due, since solving can move a spike
_MEMORY = 25  # steps, over which a lasting noise is measured
_BRIEF_BINS = 4
_SAVED = 10  # steps' budgets, that a search can save up
_ROWS = 32  # of spikes, for each four channels


class Watch(NamedTuple):
    """What the window knows of each template, beside its bank."""

    units: Ints  # its owner
    reported: Ints  # its unit if it is reported, or -1
    peaks: Floats  # where its spikes are timed, in samples after their start
    floors: Floats  # the least size that is reported, as a share of its present one
    masked: Floats  # (templates, 2): working times between which none is reported
    levels: Floats  # the general variance of its filter
    log_power: Floats  # and the running mean of its log power
    last: Floats  # (units,): the time of the last spike that was reported
    left: Floats  # (templates, CORE, SEEN): the residuals of its reported spikes, weighed and summed
    weights: Floats  # (templates, 3): the sums of those weights, of their squares, and of the weighed energies


class Sliding(NamedTuple):
    """Working memory. The newest sample lies just before `present` in the residual."""

    present: int
    budget: int  # of the search, for each step
    seeds: Ints
    gains: Floats
    order: Ints
    times: Floats  # of the spikes that a step reports, in working samples of the stream
    rows: Ints  # and their rows in the fit
    posterior: Posterior
    foretold: Floats  # (channels, samples): what has been taken out of the residual from the present on


def new_window(bank: Bank, window: Window, channels: int, oldest: float, budget: int) -> tuple[Fit, Sliding]:
    """That holds spikes which start up to so many samples ago, before a step."""
    present = BIN * int(np.ceil(max(oldest + WIDE + _SLACK + SEARCH, window.length + WIDE) / BIN))
    width, rows = present + SEARCH + -(-window.length // BIN) * BIN, _ROWS * max(channels // 4, 2)
    residual, scores = np.zeros((channels, width), np.float32), np.zeros((len(bank.rank), width), np.float32)
    seeds = 4 * rows + 4 * len(bank.rank)
    posterior = Posterior.unrivalled(np.zeros(rows), np.zeros(rows, np.int64))
    lists = np.zeros((2 * seeds, 2), np.int64), np.zeros(2 * seeds), np.zeros(seeds, np.int64)
    foretold = np.zeros((channels, width - present), np.float32)
    sliding = Sliding(present, budget, *lists, np.zeros(rows), np.zeros(rows, np.int64), posterior, foretold)
    return new_fit(bank, residual, scores, Matches.empty(rows), 0, is_steady=True), sliding


def wipe(fit: Fit) -> None:
    """Forget all that is in a window."""
    fit.residual[:] = fit.scores[:] = fit.used[:] = 0


@inner_kernel
def _slide(rows: Floats, count: int, added: Floats, at: int) -> None:
    """Move each row on by some samples, and add another to it from a place."""
    width = rows.shape[1]
    for r in range(len(rows)):
        row, new = onward(rows, (r, 0)), onward(added, (r, 0))
        for t in range(0, width - WIDE, LANES):
            store(row, t, load(row, t + count))
        for t in range(width - WIDE, width, LANES):  # no spike that stays reaches so far
            store(row, t, 0)
        for t in range(0, added.shape[1], LANES):
            store(row, at + t, load(row, at + t) + load(new, t))


@inner_kernel
def _slide_spikes(fit: Fit, count: int) -> None:
    """Those that leave the window stay subtracted."""
    spikes, kept = fit.spikes, 0
    for place in range(len(fit.newest)):
        fit.newest[place] = -1
    for n in range(fit.used[0]):
        start = spikes.start[n] - count
        if fit.status[n] != GONE and start >= 0:
            spikes.start[kept], spikes.template[kept], fit.status[kept] = start, spikes.template[n], SETTLED
            for i in range(MAX_RANK):
                spikes.coefficients[kept, i] = spikes.coefficients[n, i]
            fit.older[kept], fit.newest[start // SEARCH] = fit.newest[start // SEARCH], kept
            kept += 1
    fit.used[0] = kept


@inner_kernel
def _hand_over(given: Floats, start: int, taken: Floats, at: int, samples: int) -> None:
    """Add some samples of each row to another's, and leave zeros."""
    for c in range(len(given)):
        for t in range(0, samples, LANES):
            store(taken, (c, at + t), load(taken, (c, at + t)) + load(given, (c, start + t)))
            store(given, (c, start + t), 0)


@inner_kernel
def _power(scores: Floats, u: int, start: int) -> Scalar:
    energy = filled(0)
    for t in range(start, start + BIN, LANES):
        energy += load(scores, (u, t)) * load(scores, (u, t))
    return max(total(energy) / np.float32(BIN), np.float32(1))


@inner_kernel
def _measure_noise(fit: Fit, watch: Watch, first: float, is_peeled: bool) -> None:
    """Before peeling, the lasting noise, from what has been solved. After it, the brief noise around what is due."""
    for u in range(len(fit.scores)):
        start, variance = int(first - watch.peaks[u]), fit.local_noise.variance[u, 0]
        if is_peeled:
            product = 1.0
            for b in range(_BRIEF_BINS):
                product *= _power(fit.scores, u, start + (2 * b + 1 - _BRIEF_BINS) * BIN // 2)
            variance = max(variance, brief_variance(np.log(product) / _BRIEF_BINS, PEELED[1]))
        else:
            watch.log_power[u] += (np.log(_power(fit.scores, u, start - BIN)) - watch.log_power[u]) / _MEMORY
            variance = max(watch.levels[u], lasting_variance(watch.log_power[u], PEELED[0]))
        if variance != fit.local_noise.variance[u, 0]:
            for b in range(fit.local_noise.variance.shape[1]):
                fit.local_noise.variance[u, b] = variance


@inner_kernel
def _insert(order: Ints, count: int, keys: Floats, new: int) -> None:
    """Into so many indices that are in the order of their keys, the highest first."""
    while count > 0 and keys[order[count - 1]] < keys[new]:
        order[count] = order[count - 1]
        count -= 1
    order[count] = new


@inner_kernel
def _best_seeds(sliding: Sliding, watch: Watch, count: int, first: float, last: float) -> int:
    """Put those that peak between two times into the second half of the lists, the best first."""
    kept, half = 0, len(sliding.order)
    for n in range(count):
        if first <= sliding.seeds[n, 1] + watch.peaks[sliding.seeds[n, 0]] < last:
            _insert(sliding.order, kept, sliding.gains, n)
            kept += 1
    for i in range(kept):
        n = sliding.order[i]
        sliding.seeds[half + i, 0], sliding.seeds[half + i, 1] = sliding.seeds[n, 0], sliding.seeds[n, 1]
        sliding.gains[half + i] = sliding.gains[n]
    return kept


@inner_kernel
def _list_visits(bank: Bank, fit: Fit, watch: Watch, first: float, last: float) -> int:
    """The largest first. Returns how many between two times are unsettled; all others are left as they are."""
    unsettled, sizes = 0, fit.spikes.amplitude
    for n in range(fit.used[0]):
        u = fit.spikes.template[n]
        if fit.status[n] == UNSETTLED and not first <= fit.spikes.start[n] + watch.peaks[u] < last:
            fit.status[n] = SETTLED
        sizes[n], unsettled = bank.size[u], unsettled + (fit.status[n] == UNSETTLED)
        _insert(fit.visits, n, sizes, n)
    return unsettled


@inner_kernel
def _is_reported(bank: Bank, fit: Fit, watch: Watch, n: int, time: float) -> bool:
    """As in a chunk: not below its floor, nor a part of a giant. Nor is a spike reported twice, or in a mask."""
    spikes, u = fit.spikes, fit.spikes.template[n]
    if watch.reported[u] < 0 or watch.masked[u, 0] <= time < watch.masked[u, 1]:
        return False
    for other in range(fit.used[0]):
        v, size = spikes.template[other], spikes.amplitude[other]
        is_giant = fit.status[other] != GONE and size > max(GIANT * bank.mean[v, 0], bank.mean[v, 0] + GIANT_SD)
        is_near = abs(spikes.start[other] - spikes.start[n]) < bank.basis.shape[3] and bank.pair[u, v] >= 0
        if is_giant and is_near and size > spikes.amplitude[n]:
            return False
    is_new = abs(time - watch.last[watch.reported[u]]) > bank.refractory
    return bool(is_new and spikes.amplitude[n] >= watch.floors[u] * bank.mean[u, 0])


@inner_kernel
def _add_residual(bank: Bank, fit: Fit, watch: Watch, u: int, start: int) -> None:
    """A spike counts less in a loud noise."""
    channels, energy = min(bank.width[u], CORE), filled(0)
    for c in range(channels):
        for t in range(start, start + SEEN, LANES):
            energy += load(fit.residual, (bank.channels[u, c], t)) * load(fit.residual, (bank.channels[u, c], t))
    weight = 1 / max(total(energy) / (channels * SEEN), 1)
    for c in range(channels):
        for t in range(0, SEEN, LANES):
            left = load(fit.residual, (bank.channels[u, c], start + t))
            store(watch.left, (u, c, t), load(watch.left, (u, c, t)) + weight * left)
    watch.weights[u, 0] += weight
    watch.weights[u, 1] += weight**2
    watch.weights[u, 2] += weight**2 * total(energy)


@kernel
def take_step(
    bank: Bank,
    fit: Fit,
    search: Search,
    sliding: Sliding,
    watch: Watch,
    traces: Floats,
    scores: Floats,
    count: int,
    now: int,
    due: tuple[float, float],
) -> int:
    """Take in a `Step`, and list in `sliding` the spikes that are due: those between two working times."""
    spikes, origin, half = fit.spikes, now - sliding.present, len(sliding.order)
    _slide(fit.residual, count, traces, sliding.present - count)
    _slide(fit.scores, count, scores, sliding.present - count - bank.basis.shape[3] + 1)
    _slide_spikes(fit, count)
    search.state[BUDGET] = min(max(search.state[BUDGET], 0) + sliding.budget, _SAVED * sliding.budget)

    first, last = due[0] - origin - _SLACK, due[1] - origin
    for u in range(len(fit.changed)):
        opened, closed = int(first - watch.peaks[u]) // BIN, int(sliding.present - watch.peaks[u]) // BIN
        for b in range(fit.changed.shape[1]):
            fit.changed[u, b] = 0 if opened <= b <= closed else -1
    for round_ in range(_PEELING_ROUNDS + _SOLVING_ROUNDS):
        jointly = round_ >= _PEELING_ROUNDS
        if round_ == 0 or round_ == _PEELING_ROUNDS:
            _measure_noise(fit, watch, first, jointly)
        since = 1 if round_ == _PEELING_ROUNDS else round_
        seeds = find_seeds(bank, fit, since, sliding.seeds[:half], sliding.gains[:half])
        seeds = _best_seeds(sliding, watch, seeds, first, last + _SLACK if jointly else sliding.present)
        if jointly:
            _hand_over(fit.residual, sliding.present, sliding.foretold, 0, sliding.foretold.shape[1])
        if jointly and not seeds + _list_visits(bank, fit, watch, first, last + _SLACK):
            break
        chosen = slice(half, half + seeds)
        solve_round(bank, fit, search, sliding.seeds[chosen], sliding.gains[chosen], round_ + 1, jointly)

    for n in range(fit.used[0]):  # their sizes, in noise SDs
        energy = (spikes.coefficients[n, 0] + fit.scores[spikes.template[n], spikes.start[n]]) ** 2
        for i in range(1, MAX_RANK):
            energy += spikes.coefficients[n, i] ** 2
        spikes.amplitude[n] = np.sqrt(energy)
    found = 0
    for n in range(fit.used[0]):
        u, offset = spikes.template[n], 0.0
        for i in range(MAX_RANK):
            offset += bank.delay[u, i] * spikes.coefficients[n, i]
        time = spikes.start[n] + watch.peaks[u] + min(max(offset, -1), 1)
        if fit.status[n] != GONE and time >= last:
            fit.status[n] = UNSETTLED
        elif fit.status[n] != GONE:
            fit.status[n] = SETTLED
            if time >= first and _is_reported(bank, fit, watch, n, origin + time):
                watch.last[watch.reported[u]] = sliding.times[found] = origin + time
                sliding.rows[found], found = n, found + 1
                _add_residual(bank, fit, watch, u, int(time) - SEEN_BEFORE)
    weigh_rows(bank, fit, search, sliding.rows[:found], watch.units, sliding.posterior)
    _hand_over(sliding.foretold, 0, fit.residual, sliding.present, sliding.foretold.shape[1])
    for n in range(fit.used[0]):
        if fit.status[n] == UNSETTLED:
            put_back(bank, fit, n)
            fit.status[n] = GONE
    return found
