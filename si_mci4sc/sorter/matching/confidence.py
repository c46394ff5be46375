"""How sure each matched spike is: its posterior against silence and against other cells, given the other spikes."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.kernels import add_mixture, kernel
from si_mci4sc.base.vectors import LANES, filled, larger, largest, load, onward, store
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.inversion import FREED, Search, filter_gain, invert, new_search, set_noise, start_search
from si_mci4sc.sorter.matching.local_noise import UNRULY
from si_mci4sc.sorter.matching.peeling import rows_of
from si_mci4sc.sorter.matching.products import SEARCH
from si_mci4sc.sorter.matching.stretches import Fit
from si_mci4sc.sorter.matching.templates import MAX_RANK
from si_mci4sc.sorter.traces.noise_bursts import BIN

RIVALS = 3  # that are kept for each spike
_LAGS = 32  # around a spike, at which another template's window may lie, since cells peak differently
HEAVY_TAILS = 1.5  # real noise holds other spikes, so a doubt is about this many times what Gaussian noise gives
_HOPELESS, _HOPELESS_SHARE = 16.0, 0.05  # of gain, and of the spike's own: a filter this far behind is no rival


class Posterior(NamedTuple):
    """For each spike of `spikes_of`."""

    confidences: Floats  # the probability that it is its owner's
    rivals: Ints  # (n, RIVALS): the likeliest other templates, filled up with its own
    shares: Floats  # (n, RIVALS): and the probability of each, were the noise Gaussian

    @classmethod
    def unrivalled(cls, confidences: Floats, templates: Ints) -> "Posterior":
        """For spikes of some templates, whose rivals are not known."""
        return cls(confidences, np.repeat(templates[:, None], RIVALS, 1), np.zeros((len(templates), RIVALS)))


def weigh_spikes(bank: Bank, fit: Fit, owners: Ints) -> Posterior:
    """`owners` are those of the templates."""
    rows = rows_of(fit)
    found = Posterior.unrivalled(np.empty(len(rows)), fit.spikes.template[rows])
    weigh_rows(bank, fit, new_search(bank), rows, np.ascontiguousarray(owners, np.int64), found)
    return found._replace(confidences=found.confidences**HEAVY_TAILS)


def with_other_owners(posterior: Posterior, templates: Ints, old: Ints, new: Ints) -> Floats:
    """The confidences of spikes of some templates, once their rivals have joined or left their owners."""
    now, before = (owners[posterior.rivals] == owners[templates, None] for owners in (new, old))
    change = ((now.astype(np.float32) - before) * posterior.shares).sum(1)
    changed = np.clip(posterior.confidences ** (1 / HEAVY_TAILS) + change, 0, 1) ** HEAVY_TAILS
    return np.where(change, changed, posterior.confidences)


@kernel
def weigh_rows(bank: Bank, fit: Fit, search: Search, rows: Ints, owners: Ints, found: Posterior) -> None:
    """Fill in the posterior of some rows, as if the noise were Gaussian."""
    spikes, lags, scores = fit.spikes, bank.overlap.shape[1], onward(search.rows, (0, 0))
    for index in range(len(rows)):
        n = rows[index]
        u, time = spikes.template[n], spikes.start[n]
        start = min(max(time - _LAGS // 2, 0), fit.starts - _LAGS)
        start_search(search, start, False)
        search.state[FREED], search.freed[0], search.size[1] = 1, u * SEARCH + time - start, 1
        for i in range(MAX_RANK):
            search.freed_coefficients[0, i] = spikes.coefficients[n, i]
        own, others, best = 0.0, 0.0, 0.0
        rivals, shares = onward(found.rivals, (index, 0)), onward(found.shares, (index, 0))
        for rival in range(-1, bank.rival_count[u]):  # the spike's own template first
            v, lag = u if rival < 0 else bank.rivals[u, rival], time - start
            set_noise(bank, search, v, fit.local_noise.variance[v, time // BIN])
            if rival >= 0:
                for t in range(0, _LAGS, LANES):
                    store(scores, t, load(fit.scores, (v, start + t)))
                overlaps = onward(bank.overlap, (bank.first_row[bank.pair[u, v]], lags // 2 + start - time))
                add_mixture(scores, _LAGS, overlaps, lags, onward(spikes.coefficients, (n, 0)), bank.rank[u], 1.0)
                top = filled(0)
                for t in range(0, _LAGS, LANES):
                    top = larger(top, load(scores, t))
                prior = search.prior[v]
                rough = filter_gain(largest(top), np.float32(1), prior[0], prior[1]) - prior[2]
                if v == u or rough < best - _HOPELESS_SHARE * best - _HOPELESS * search.noise[u]:
                    continue
                for t in range(_LAGS):
                    lag = t if scores[t] > scores[lag] else lag
            search.keys[1, 0] = v * SEARCH + lag
            gain = invert(bank, search, fit.residual, np.int64(1))
            if rival < 0:
                best, others = gain, np.exp(min(-gain / search.noise[u] / min(search.noise[u], UNRULY) / 2, 50))
            odds = np.exp(min((gain - best) / search.noise[u] / 2, 50))
            own, others = own + odds * (owners[v] == owners[u]), others + odds * (owners[v] != owners[u])
            for place in range(RIVALS * (rival >= 0)):  # the likeliest first
                if odds > shares[place]:
                    shares[place], rivals[place], odds, v = odds, v, shares[place], rivals[place]
        found.confidences[index] = own / (own + others)
        for place in range(RIVALS):
            shares[place] /= own + others
