"""Find templates that are no waveform of their own: sums of others, or parts of one."""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.trains import close_pairs, densest
from si_mci4sc.learning.cutting import Cutter
from si_mci4sc.learning.grouping import LEAST_EVENTS
from si_mci4sc.learning.residual import Residual
from si_mci4sc.learning.timeline import RAISED, Events
from si_mci4sc.matching.bank import Bank
from si_mci4sc.matching.peeling import explain, spikes_of, surprise
from si_mci4sc.matching.products import SEARCH

_AUDITED = 12  # spikes of a template that are explained again without it
_SURELY_NEEDED = 300  # spikes: chance collisions are never this alike this often
_LEAST_GAIN = 4.0  # for each spike, beyond what fitting its own noise gave
FAR_COMMONER = 3  # times as many spikes: the parts of a collision are far commoner than it is
_SAMPLES_PER_FREEDOM = 3  # in a smooth waveform
_LEAST_PART, _PART_SHARE, _LARGER_PART = 8.0, 0.2, 1.2  # sizes of a sum's parts: in noise SDs, and relative to it
_BOTH_NEEDED = 3.0  # times the squared distance of the sum, which either part alone must leave
_FIRST_PARTS = 5  # templates, the nearest to it, of which one must be a part
_PART_LAGS, _NEAR_SUM = 30, 0.3  # samples either way; and the share of its size that whole lags may leave of a sum
# Two cells can add up to a third by chance, unless that is so large on several channels, or they correlate so little.
_NO_CHANCE_SUM, _APART = 35.0, 0.3
_CELL_UM = 300.0  # the farthest that one cell's spike is seen
_GHOST_SIZE = 0.45  # of the spike that it follows, at most
_TAIL, _TAIL_SIZE = 160, 0.2  # samples that a long waveform lasts, and its size there: a burst's late spikes are larger
_LOCK = 2.0  # samples either way, within which a lag counts as fixed
_GHOST_LAGS = SEARCH // 4  # samples within which a ghost keeps its lag
_GHOST_EXCESS, _GHOST_LEAST = 10, 2  # times chance, and pairs on top, at one lag
_GHOST_PEAK = 3.0  # times the pairs at the average lag
_GHOST_SHARE = 0.6  # of a template's spikes
_CLEAR_GHOST, _CLEAR_GHOST_SHARE = 12.0, 0.85  # noise SDs, from which its other spikes are a cell's and no chance
_ALSO_ALONE, _LEFT_BY_TWO = 0.15, 0.11  # share of each cell's spikes; and of their size, what two templates leave
_LOCK_EXCESS, _LOCK_SD = 3, 5  # times chance, and Poisson SDs on top: many pairs and lags are tried


def is_needless(cutter: Cutter, bank: Bank, template: int, spikes: Events, counts: Ints) -> bool:
    """Whether the other templates explain some spikes of a template as well as it does. Each has `counts` in all."""
    count, parts = counts[template], _two_parts(bank, template)
    if count >= _SURELY_NEEDED and not len(parts):
        return False
    audited, length = spikes.at_most(_AUDITED), cutter.window.length
    on_grid = audited.shifted(np.round(audited.time) - audited.time)
    channels, margin = bank.channels[template, : bank.width[template]], length // 2
    slot = length + 4 * margin  # a stretch around each spike, between silences
    rivals = bank.rivals[template, : bank.rival_count[template]]
    traces = np.zeros((cutter.residual.sample.source.channels, len(audited), slot), np.float32)
    traces[channels, :, margin:-margin] = cutter.waveforms(on_grid, channels, margin).swapaxes(0, 1)
    least = _LEAST_GAIN + bank.rank[template] * (length / _SAMPLES_PER_FREEDOM + len(channels)) / len(spikes)

    def costs(allowed: Ints) -> Floats:
        residual, spent = traces.copy(), np.zeros(len(audited))
        if len(allowed):
            some = bank.select(allowed)
            found = spikes_of(some, explain(some, residual.reshape(len(traces), -1), is_steady=True))
            spent += np.bincount((found.start + cutter.window.before) // slot, surprise(some, found), len(audited))
        return np.asarray(np.einsum("cns,cns->n", residual, residual) + spent)

    if len(parts):  # synchrony is not identity: of two cells that fire together, the second's spike is no surprise
        is_far = cutter.residual.sample.source.distances[*bank.channels[parts, 0]] > _CELL_UM / 2
        leeway = _NEAR_SUM if is_far else _LEFT_BY_TWO * (bank.correlations(*parts).max() < _APART)
        allowed = least + bank.filter_law[parts, 2].max() + (leeway * bank.size[template]) ** 2
        if np.median(costs(parts) - costs(np.union1d(parts, template))) < allowed:
            return True
    if count >= _SURELY_NEEDED:
        return False
    # Only a commoner template can stand in, or two halves of one would both go. The rarer of those
    # may be as needless as this one and lead the search astray, so the commonest also try alone.
    others = rivals[(counts[rivals] > count) | ((counts[rivals] == count) & (rivals < template))]
    common = rivals[counts[rivals] >= FAR_COMMONER * count]
    without = costs(others) if len(others) == len(common) else np.minimum(costs(others), costs(common))
    return bool(np.median(without - costs(np.sort(np.append(others, template)))) < least)


def _two_parts(bank: Bank, u: int) -> Ints:
    """The two clear templates whose sum comes nearest to a template, if that is near and cannot be chance. Or none."""
    size, middle, lags = bank.size, bank.overlap.shape[1] // 2, np.arange(-_PART_LAGS, _PART_LAGS + 1)
    could_be = (bank.pair[u] >= 0) & (size > max(_LEAST_PART, _PART_SHARE * size[u])) & (size < _LARGER_PART * size[u])
    others = np.setdiff1d(np.flatnonzero(could_be), u)
    # What each adds to the squared distance at each lag, but for its overlap with the other.
    sizes, likeness = size[others, None], bank.correlations(u, others)[:, middle + lags]
    alone = sizes * (sizes - 2 * size[u] * likeness)
    nearest, parts = (_NEAR_SUM * size[u]) ** 2, np.zeros(0, np.int64)
    least, is_no_chance = alone.min(1), size[u] > _NO_CHANCE_SUM and bank.width[u] > 2
    for i in np.argsort(least, kind="stable")[:_FIRST_PARTS]:
        overlaps = bank.correlations(others[i], others)
        across, by_one = 2 * sizes[i] * sizes * overlaps, size[u] ** 2 + np.minimum(least[i], least)
        could_be_near = size[u] ** 2 + least[i] + least + across.min(1) < nearest
        # A near twin is no part: with any small cell beside it, each of the two would be the other's sum.
        could_pair = (by_one > (_NEAR_SUM * size[u]) ** 2) & (is_no_chance | (overlaps.max(1) < _APART))
        for j in np.flatnonzero(could_be_near & could_pair & (others != others[i])):
            distance = size[u] ** 2 + (alone[i, :, None] + alone[j] + across[j, middle + lags - lags[:, None]]).min()
            if distance < nearest and by_one[j] > _BOTH_NEEDED * distance:
                nearest, parts = distance, np.sort(others[[i, j]])
    return parts


def _neighbours(residual: Residual, reach: int = SEARCH) -> tuple[Ints, Floats]:
    """(pairs, 2): the larger and the smaller of spikes that are near in time and on the probe; and their lags."""
    bank, labels = residual.bank, residual.labels
    clock, rows = residual.sample.timeline.clock(residual.events), np.flatnonzero(labels >= 0)
    rows = rows[np.argsort(clock[rows], kind="stable")]
    are_near = residual.sample.distances[np.ix_(bank.channels[:, 0], bank.channels[:, 0])] <= _CELL_UM
    steps = (rows[np.column_stack(step)] for step in close_pairs(clock[rows], reach))
    pairs = np.concatenate([step[are_near[*labels[step].T]] for step in steps])
    swap = bank.mean[labels[pairs[:, 0]], 0] < bank.mean[labels[pairs[:, 1]], 0]
    pairs[swap] = pairs[swap, ::-1]
    return pairs, clock[pairs[:, 1]] - clock[pairs[:, 0]]


def find_ghosts(residual: Residual) -> Bools:
    """For each template, whether most of its spikes are what far larger ones leave behind."""
    labels, counts, norms = residual.labels, residual.counts, residual.bank.mean[:, 0]
    pairs, lags = _neighbours(residual, _TAIL)
    kinds = labels[pairs] @ [len(counts), 1]
    at_all_lags, at_its_lag = map(_how_many_like, (kinds, kinds * 2 * _TAIL + (lags + _TAIL) // _GHOST_LAGS))
    if_independent = counts[labels[pairs]].prod(1) * _GHOST_LAGS / residual.sample.timeline.duration
    # Cells that fire in the same bursts meet far more often than that, but at any lag.
    least = np.maximum(_GHOST_EXCESS * if_independent, _GHOST_PEAK * at_all_lags * _GHOST_LAGS / (2 * _TAIL))
    largest = np.where(np.abs(lags) < SEARCH, _GHOST_SIZE, _TAIL_SIZE) * norms[labels[pairs[:, 0]]]
    haunted = np.unique(pairs[(at_its_lag > least + _GHOST_LEAST) & (norms[labels[pairs[:, 1]]] < largest), 1])
    return np.asarray(
        np.bincount(labels[haunted], minlength=len(counts))
        > np.where(norms > _CLEAR_GHOST, _CLEAR_GHOST_SHARE, _GHOST_SHARE) * counts
    )


def _how_many_like(names: np.ndarray) -> Ints:
    _, kinds, totals = np.unique(names, return_inverse=True, return_counts=True)
    return np.asarray(totals[kinds])


def locked_pairs(residual: Residual) -> list[Ints]:
    """Sets of (larger, smaller) spikes of two templates that keep a fixed lag far more often than chance.

    Each such pair is one waveform that the bank has no template for.
    """
    labels, counts, (pairs, lags) = residual.labels, residual.counts, _neighbours(residual)
    do_overlap = (residual.bank.pair[*labels[pairs].T] >= 0) & (residual.events.noise[pairs] < RAISED).all(1)
    pairs, lags = pairs[do_overlap], lags[do_overlap]
    kinds = labels[pairs] @ [len(counts), 1]
    totals = np.unique(kinds, return_counts=True)[1]
    taken, sets = np.zeros(len(labels), bool), []
    rows = np.split(np.argsort(kinds, kind="stable"), np.cumsum(totals))
    for index in np.argsort(-totals, kind="stable")[: (totals >= LEAST_EVENTS).sum()]:
        mine = rows[index][~taken[pairs[rows[index]]].any(1)]
        if len(mine) < LEAST_EVENTS:
            continue
        first = densest(lags[mine], 2 * _LOCK)[0]
        locked = pairs[mine[np.abs(lags[mine] - first - _LOCK) <= _LOCK]]
        if_independent = counts[labels[locked[0]]].prod() / residual.sample.timeline.duration
        chance = 2 * _LOCK * max(if_independent, len(mine) / (2 * SEARCH))
        if len(locked) >= max(LEAST_EVENTS, _LOCK_EXCESS * chance + _LOCK_SD * (np.sqrt(chance) + 1)):
            sets.append(locked)
            taken[locked] = True
    return sets


def are_two_cells(cutter: Cutter, pairs: Ints) -> bool:
    """Whether locked pairs are synchrony: both are clear, both fire alone too, and together they leave nothing."""
    residual = cutter.residual
    templates, larger = residual.labels[pairs[0]], residual.events[pairs[:, 0]]
    sizes, channels = residual.bank.size[templates], np.unique(residual.bank.channels[templates, :2])
    if sizes.min() < _CLEAR_GHOST or len(pairs) > (1 - _ALSO_ALONE) * residual.counts[templates].min():
        return False
    left = cutter.mean_waveform(Events.at(larger.chunk, larger.time), channels)
    return bool((left**2).sum() - left.size / len(pairs) < _LEFT_BY_TWO**2 * (sizes @ sizes))
