"""Drop the templates that the score does not need.

Some of a template's spikes are matched again without it. If one other template takes them, dropping is merging, and
the two are scored as any pair is. If they fall to a sum of others, or to silence, the score loses what they do.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.collisions import BANNED, FAR_COMMONER, telling_of
from si_mci4sc.sorter.learning.regrouping import gain_apart
from si_mci4sc.sorter.matching.bank import Bank, Library, Matches
from si_mci4sc.sorter.matching.local_noise import UNRULY
from si_mci4sc.sorter.matching.peeling import explain, spikes_of, surprise
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, best_lag
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, RAISED, noise_factor
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.noise_bursts import BIN

_TRIED, _BATCH = 11, 8  # spikes of each template, and templates whose spikes are matched at once, side by side
_TRIED_FIRST, _BEYOND_DOUBT = 3, 5.0  # of those spikes, and the gain that each must show for the rest to be spared
_FREEDOMS = 32  # of a waveform in time, beside one for each channel: a template has fitted that much of their noise
_PRICE = 2.0  # that a template must add to the log likelihood of a spike,
_COMMON = 60  # or of so many, if it has more
# The quantile of the tried spikes that stands for all. A rare cluster is often collisions, some of which the search
# fails on. A common one is a cell, some of whose spikes others can take.
_SPIKES, _QUANTILES = (30, 150), (0.3, 0.7)
_SAME_PEAK, _ALIKE = 2, 0.85  # samples and cosine, within which a template is another's copy or its mirror image
_MIRRORED = 0.45  # images for each spike, from which a template in a raised noise is that noise's peaks
_SUM_ERROR = 0.12  # of a sum's size: what templates that were learned beside it, and cut off by its window, leave of it
_SMALLER = 0.97  # than a sum, which each of its parts is at most


class _Trial(NamedTuple):
    template: int
    snippets: Snippets
    fitted_on: int  # so many


def needed(library: Library, clusters: list[Cluster], variability: float, workers: Workers) -> Ints:
    """Return which of a library's first templates, whose clusters are given, to keep. Any further ones are known."""
    order = np.argsort([one.channels[0] for one in clusters], kind="stable")  # neighbours share their rivals
    trials = {u: _Trial(u, clusters[u].snippets.at_most(_TRIED), len(clusters[u])) for u in order.tolist()}
    library.prepare(workers)

    def tried(templates: list[int], which: Bools, at_once: int) -> dict[int, Floats]:
        some = [
            one._replace(snippets=one.snippets[which[: len(one.snippets)]]) for one in map(trials.get, templates) if one
        ]
        batches = [some[first : first + at_once] for first in range(0, len(some), at_once)]
        found = workers.distribute(_Rematch(library, len(clusters)), batches)
        return dict(zip(templates, (gains for batch in found for gains in batch), strict=True))

    is_first = np.isin(np.arange(_TRIED), spread(_TRIED, _TRIED_FIRST))
    found = tried(list(trials), is_first, 2 * _BATCH)
    doubted = [u for u, own in found.items() if own[:, 0].min() < _BEYOND_DOUBT and len(own) < len(trials[u].snippets)]
    found |= {u: np.vstack([found[u], more]) for u, more in tried(doubted, ~is_first, _BATCH).items()}
    typical = [np.quantile(found[u][:, 0], np.interp(len(one), _SPIKES, _QUANTILES)) for u, one in enumerate(clusters)]
    is_needed = np.greater(typical, 0)

    heirs = {u: int(np.median(own[:, 1])) for u, own in found.items() if not is_needed[u]}
    heirs = {u: v for u, v in heirs.items() if 0 <= v < len(clusters) and (found[u][:, 1] == v).mean() > 0.5}
    pairs = [(clusters[v], clusters[u]) for u, v in heirs.items()]
    is_needed[list(heirs)] = workers.distribute(partial(_are_two, variability=variability), pairs)
    return np.flatnonzero(is_needed)


def _are_two(pair: tuple[Cluster, Cluster], variability: float) -> bool:
    return gain_apart(*pair, best_lag(*pair)[0], variability, 0) > 0


def _price(trial: _Trial, bank: Bank) -> float:
    """For each spike: what a template must add to the log likelihood, and what fitting its own noise has added."""
    u, count = trial.template, trial.fitted_on
    return float(_PRICE * min(_COMMON / count, 1) + (_FREEDOMS + bank.width[u]) * bank.rank[u] / count / 2)


@dataclass(frozen=True)
class _Rematch:
    library: Library
    first_known: int

    def __call__(self, trials: list[_Trial]) -> list[Floats]:
        """Return for each trial (spikes, 2): the log likelihood that each gains by its template, less the price, and
        the one template that would take it otherwise, if there is such.
        """
        whole, tried = self.library.bank, [trial.template for trial in trials]
        near = np.flatnonzero(whole.is_rival[tried].any(0))
        bank, rates = whole.select(near), np.array([self.library.templates[u].rate for u in near.tolist()])
        snippets = Snippets.join([trial.snippets for trial in trials])
        counts = [len(trial.snippets) for trial in trials]
        owners = np.repeat(np.searchsorted(near, tried), counts)
        prices = np.repeat([_price(trial, whole) for trial in trials], counts)
        waveforms, noise = _waveforms(snippets, bank.channels[owners, 0]), noise_factor(snippets.records["noise"])

        own, is_known = _cost_alone(bank, owners, waveforms, noise), near >= self.first_known
        by_noise = (np.einsum("cns,cns->n", waveforms, waveforms) / noise - own) / np.minimum(noise, UNRULY)
        is_loud = snippets.records["noise"] > RAISED
        by_noise[is_loud & (_mirror_images(bank, rates) > _MIRRORED)[owners]] = 0

        # Only commoner or known templates may stand in, or two halves of one would both go.
        standing = np.argsort(np.argsort(rates, kind="stable")) + len(rates) * is_known
        is_commoner = standing[:, None] > standing[owners]
        by_others, heirs, _ = _cost_with(bank, owners, waveforms, noise, is_commoner, snippets.layout)
        # A sum of two cells can hide behind another such sum, and be commoner than either part alone.
        is_part = (rates[:, None] > FAR_COMMONER * rates[owners]) | is_known[:, None]
        is_smaller = (bank.size[:, None] < _SMALLER * bank.size[owners]) & (bank.size > CLEAR_OF_NOISE)[:, None]
        # But not far commoner, or a cell would pass for a sum of its own spikelets or late spikes.
        is_part |= is_smaller & (2 * FAR_COMMONER * rates[:, None] > rates[owners])
        if len(again := np.flatnonzero(bank.size[owners] > 2 * CLEAR_OF_NOISE)):
            costs, _, used = _cost_with(
                bank, owners[again], waveforms[:, again], noise[again], is_part[:, again], snippets.layout
            )
            costs -= (_SUM_ERROR * (telling_of(bank) * bank.size)[owners[again]]) ** 2 / noise[again]
            is_sum = (used > 1) & (costs < by_others[again])
            by_others[again[is_sum]], heirs[again[is_sum]] = costs[is_sum], NO_TEMPLATE
        # Those explain other cells' small spikes in a waveform too, so they may do that beside its own template.
        # In a raised noise they would only fit more of that.
        if len(again := np.flatnonzero((by_others - own <= 2 * prices) & (by_noise > 2 * prices) & ~is_loud)):
            is_allowed = standing[:, None] >= standing[owners[again]]
            together = _cost_with(bank, owners[again], waveforms[:, again], noise[again], is_allowed, snippets.layout)[
                0
            ]
            own[again] = np.minimum(own[again], together)
        heirs = np.where((heirs >= 0) & (by_noise > 2 * prices), near[heirs], NO_TEMPLATE)
        gains = np.minimum(by_others - own, by_noise) / 2 - prices
        return np.split(np.column_stack([gains, heirs]), np.cumsum(counts)[:-1])


def _waveforms(snippets: Snippets, homes: Ints) -> Floats:
    """(channels, n, samples), each as a row of its home would hold it."""
    layout = snippets.layout
    waveforms = np.zeros((len(layout.channels), len(snippets), layout.window.length), np.float32)
    for home in np.unique(homes):
        around, rows = layout.around(home), np.flatnonzero(homes == home)
        weights = snippets[rows].weights(around, len(layout.components))
        weights *= np.arange(weights.shape[2]) < layout.counts[home, around, None]
        waveforms[around[:, None], rows] = (weights @ layout.components).swapaxes(0, 1)
    return waveforms


def _cost_alone(bank: Bank, owners: Ints, waveforms: Floats, noise: Floats) -> Floats:
    """-2 log likelihood of each waveform as one spike of its owner."""
    seen = waveforms[bank.channels[owners], np.arange(len(owners))[:, None]]
    products, pulls = np.einsum("nics,ncs->ni", bank.basis[owners], seen), noise[:, None, None] * bank.precision[owners]
    wanted = products[..., None] + pulls @ bank.mean[owners, :, None]
    weights = np.linalg.solve(np.eye(products.shape[1]) + pulls, wanted)[..., 0]
    left = np.einsum("cns,cns->n", waveforms, waveforms) - ((2 * products - weights) * weights).sum(1)
    return np.asarray(left / noise + surprise(bank, Matches(owners, owners, weights, noise)))


def _cost_with(
    bank: Bank, owners: Ints, waveforms: Floats, noise: Floats, is_allowed: Bools, layout: Layout
) -> tuple[Floats, Ints, Ints]:
    """Match each waveform with the templates that are allowed for it. Return -2 log likelihood, the template that
    takes it if only one does, and the number of spikes.
    """
    channels, count, length = waveforms.shape
    slot, span = BIN * -(-2 * length // BIN), slice(length // 2, length // 2 + length)
    traces, variances = np.zeros((channels, count + 1, slot), np.float32), np.full((len(bank.rank), count + 1), BANNED)
    traces[:, :-1, span], variances[:, :-1] = waveforms, np.where(is_allowed, noise, BANNED)
    found = spikes_of(bank, explain(bank, traces.reshape(channels, -1), noise=np.repeat(variances, slot // BIN, 1)))
    slots = found.start // slot
    # A snippet holds only some components, so what is left outside them does not count.
    left = (traces[:, :-1, span] @ layout.components.T) ** 2
    left *= np.arange(left.shape[2]) < layout.counts[bank.channels[owners, 0]].T[..., None]
    priors = np.bincount(slots, surprise(bank, found), count) - _synchrony(bank, found.template, slots, owners)
    heirs, used = np.full(count + 1, NO_TEMPLATE), np.bincount(slots, minlength=count)
    heirs[slots] = found.template
    return left.sum((0, 2)) / noise + priors, np.where(used == 1, heirs[:count], NO_TEMPLATE), used


def _synchrony(bank: Bank, templates: Ints, slots: Ints, owners: Ints) -> Floats:
    """What each slot is charged too much. Two cells may as well fire together as often as a third fires alone."""
    is_in = np.zeros((len(owners), len(bank.rank)), bool)
    is_in[slots, templates] = True
    refunds, rarities = np.zeros(len(owners)), bank.filter_prior[:, 2]
    for u in np.unique(owners):
        usual = np.flatnonzero((is_in[owners == u].mean(0) > 0.5) & (bank.size > CLEAR_OF_NOISE))
        if len(usual) == 2:
            refunds[(owners == u) & is_in[:, usual].all(1)] = rarities[usual].sum() - rarities[u]
    return refunds


def _mirror_images(bank: Bank, rates: Floats) -> Floats:
    """For each template: how often those of the other sign fire, over how often those like it do."""
    middle, (u, v) = bank.overlap.shape[1] // 2, np.nonzero(bank.is_rival)
    cosines = bank.correlations(u, v)[:, middle - _SAME_PEAK : middle + _SAME_PEAK + 1]
    mirrored, alike = (np.bincount(u, rates[v] * (one.max(1) > _ALIKE), len(rates)) for one in (-cosines, cosines))
    return np.asarray(mirrored / alike)
