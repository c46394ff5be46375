"""Explain a whitened chunk as a sum of spikes.

Spikes are first peeled off one at a time, largest first. Then each is solved again together
with its neighbours (`stretches`), until none changes.
"""

from collections.abc import Callable

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.kernels import kernel, wait_for_compiling
from si_mci4sc.base.vectors import onward
from si_mci4sc.sorter.matching.bank import Bank, Matches
from si_mci4sc.sorter.matching.filters import matched_filters
from si_mci4sc.sorter.matching.inversion import (
    MAX_SPIKES,
    new_search,
)
from si_mci4sc.sorter.matching.local_noise import PEELED, UNPEELED, LocalNoise, measure_local_noise, own_power
from si_mci4sc.sorter.matching.products import SEARCH
from si_mci4sc.sorter.matching.stretches import (
    GONE,
    SEED_GAIN,
    SETTLED,
    UNSETTLED,
    Fit,
    add_spike,
    find_seeds,
    solve_round,
)
from si_mci4sc.sorter.matching.templates import MAX_RANK
from si_mci4sc.sorter.traces.noise_bursts import BIN, general_levels

_PEELING_ROUNDS = 3
_SOLVING_ROUNDS = 4
_MAY_BE_SPIKES = 1.5  # a general level of the noise above this is measured again as they are peeled off
# Spikes that may be inverted for a chunk, on each so many channels: four times what a tetrode at 300 Hz needs.
_BUDGET, _BUDGET_CHANNELS = 30_000, 12


def match(bank: Bank, traces: Floats) -> Matches:
    """Find the spikes in (channels, samples) `traces` and subtract them, in place."""
    return spikes_of(bank, explain(bank, traces))


def explain(
    bank: Bank, traces: Floats, run_round: Callable[..., None] | None = None, noise: Floats | None = None
) -> Fit:
    """The work of `match`.

    `run_round` is a kernel like `solve_round`, for another way to solve a stretch. The `noise` of each template's
    filter in each bin is measured unless it is given. A fit that has added energy is void, and leaves all unexplained.
    """
    run_round, is_steady, given = run_round or solve_round, noise is not None, traces.copy()
    capacity = (traces.shape[1] - bank.basis.shape[3] + 1) // 8 * max(1, len(traces) // 4)
    fit = new_fit(bank, traces, matched_filters(bank, traces), Matches.empty(capacity), 0, is_steady)
    if noise is not None:
        fit.local_noise.variance[:] = noise[:, : fit.local_noise.variance.shape[1]]
    search = new_search(bank, budget_for(len(traces)))
    seeds, gains = np.empty((4 * capacity, 2), np.int64), np.empty(4 * capacity)
    for round_ in range(_PEELING_ROUNDS + _SOLVING_ROUNDS):
        if not is_steady and round_ < _PEELING_ROUNDS + _SOLVING_ROUNDS - 1:
            _measure_noise(bank, fit, round_)
        since = 1 if round_ == _PEELING_ROUNDS else round_
        count = find_seeds(bank, fit, since, seeds, gains)
        if round_ > _PEELING_ROUNDS and not count and UNSETTLED not in fit.status[: fit.used[0]]:
            break
        if round_ >= _PEELING_ROUNDS:
            # The largest first, and template by template, whose tables then stay in the cache.
            fit.visits[: fit.used[0]] = np.argsort(-bank.size[fit.spikes.template[: fit.used[0]]], kind="stable")
        order = _best_first(gains[:count])
        wait_for_compiling()
        run_round(bank, fit, search, seeds[order], gains[order], round_ + 1, round_ >= _PEELING_ROUNDS)
    if np.vdot(traces, traces) <= np.vdot(given, given):
        return fit
    traces[:] = given
    return new_fit(bank, traces, matched_filters(bank, traces), fit.spikes, 0, is_steady)


def budget_for(channels: int) -> int:
    """Of a search, for one chunk."""
    return _BUDGET * max(1, channels // _BUDGET_CHANNELS)


def _best_first(gains: Floats) -> Ints:
    """The order of some gains. Sorting them with their indices attached is several times quicker than `argsort`."""
    ranks = (gains - SEED_GAIN).astype(np.float32).view(np.int32).astype(np.int64)  # positive floats sort as integers
    return np.asarray(np.sort(np.arange(len(gains)) - (ranks << 32)) & (2**32 - 1))


def filter_levels(bank: Bank, traces: Floats) -> Floats:
    """The variance of each template's filter, by the general level of the noise on its channels."""
    if (levels := general_levels(traces)).max() == 1:
        return np.ones(len(bank.rank))
    return np.asarray(1 + np.einsum("uc,ucs->u", levels[bank.channels] - 1, bank.basis[:, 0] ** 2))


def new_fit(bank: Bank, residual: Floats, scores: Floats, spikes: Matches, used: int, is_steady: bool = False) -> Fit:
    """With so many of its spikes in use, and the matched filters' scores on the residual."""
    starts = residual.shape[1] - bank.basis.shape[3] + 1
    local_noise = LocalNoise.steady(len(bank.rank), starts, 1.0 if is_steady else filter_levels(bank, residual))
    return Fit(
        residual=residual,
        scores=scores,
        local_noise=local_noise,
        starts=starts,
        spikes=spikes,
        status=np.full(len(spikes.start), SETTLED),
        used=np.array([used]),
        changed=np.zeros((len(bank.rank), starts // BIN + 1), np.int8),
        newest=np.full(starts // SEARCH + 3, -1),
        older=np.empty(len(spikes.start), np.int64),
        visits=np.empty(len(spikes.start), np.int64),
        near=np.empty(len(spikes.start), np.int64),
        freed=np.zeros(MAX_SPIKES, np.int64),
        held=np.zeros(4 * MAX_SPIKES, np.int64),
    )


def _measure_noise(bank: Bank, fit: Fit, round_: int) -> None:
    """Measure it on the present residual, and mark what that changes to be solved again."""
    is_new, least, is_peeled = fit.local_noise.is_new, fit.local_noise.least, round_ >= _PEELING_ROUNDS
    if round_ != _PEELING_ROUNDS and fit.changed.max() < round_:
        return
    own = np.ones(len(least)) if is_peeled else own_power(bank)
    if not round_:
        least[:] = np.maximum(least / own, 1)
    elif round_ <= _PEELING_ROUNDS and max(least.max(), own_power(bank).max()) > _MAY_BE_SPIKES:
        least[:] = np.maximum(filter_levels(bank, fit.residual) / own, 1)
    shares = np.divide(PEELED if is_peeled else UNPEELED, own[:, None])
    if not measure_local_noise(fit.local_noise, fit.scores, fit.changed, round_, shares):
        return
    fit.changed[is_new] = round_
    settled = np.flatnonzero(fit.status[: fit.used[0]] == SETTLED)
    fit.status[settled[is_new[fit.spikes.template[settled], fit.spikes.start[settled] // BIN]]] = UNSETTLED


def rows_of(fit: Fit) -> Ints:
    """The rows of the spikes that stand, in time order."""
    kept = np.flatnonzero(fit.status[: fit.used[0]] != GONE)
    return kept[np.lexsort((fit.spikes.template[kept], fit.spikes.start[kept]))]


def spikes_of(bank: Bank, fit: Fit) -> Matches:
    """The spikes that stand, with their amplitudes."""
    spikes, kept = fit.spikes, rows_of(fit)
    template, coefficients = spikes.template[kept], spikes.coefficients[kept]
    # A spike between samples moves some of its size from the mean into the mean's slope.
    along = np.maximum(coefficients[:, 0] + fit.scores[template, spikes.start[kept]], 0)
    slope_energy = 1 / np.maximum((bank.delay[template] ** 2).sum(1), 1e-6)
    aside = slope_energy * np.einsum("ni,ni->n", bank.delay[template], coefficients) ** 2
    spikes.amplitude[kept] = np.sqrt((along**2 + aside) / (bank.size[template] ** 2 + slope_energy / 12))
    return Matches._make(column[kept] for column in spikes)


def surprise(bank: Bank, spikes: Matches) -> Floats:
    """-2 log prior of each spike. With the residual's energy, it is what `match` minimises."""
    precision, offsets = bank.precision[spikes.template], spikes.coefficients - bank.mean[spikes.template]
    volume = np.linalg.slogdet(bank.precision + np.eye(MAX_RANK))[1]
    return np.asarray(np.einsum("ni,nij,nj->n", offsets, precision, offsets) + (bank.cost + volume)[spikes.template])


def add_chosen(bank: Bank, spikes: Matches, chosen: Bools, traces: Floats) -> None:
    """Put some matched spikes back into their residual."""
    add_spikes(bank, Matches._make(column[chosen] for column in spikes), traces)


@kernel
def add_spikes(bank: Bank, spikes: Matches, traces: Floats) -> None:
    """Put matched spikes back into their residual."""
    for n in range(len(spikes.start)):
        add_spike(bank, traces, spikes.template[n], spikes.start[n], onward(spikes.coefficients, (n, 0)), 1.0)
