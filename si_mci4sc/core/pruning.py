"""Find templates that are no waveform of their own: sums of others, or parts of one."""

import numpy as np

from si_mci4sc.core.arrays import Bools, Floats, Ints
from si_mci4sc.core.grouping import LEAST_EVENTS
from si_mci4sc.core.matching import match, surprise
from si_mci4sc.core.sample import Events, Sample
from si_mci4sc.core.templates import SEARCH, Bank

_AUDITED = 12  # spikes of a template that are explained again without it
_SURELY_NEEDED = 300  # spikes: chance collisions are never this alike this often
_LEAST_GAIN = 4.0  # for each spike, beyond what fitting its own noise gave
_CELL_UM = 300.0  # the farthest that one cell's spike is seen
_GHOST_SIZE = 0.45  # of the spike that it follows, at most
_LOCK = 2.0  # samples either way, within which a lag counts as fixed


def is_needless(sample: Sample, bank: Bank, template: int, spikes: Events, counts: Ints) -> bool:
    """Whether the other templates explain a template's spikes as well as it does. Each has `counts` spikes."""
    if len(spikes) >= _SURELY_NEEDED:
        return False
    audited, length = spikes.at_most(_AUDITED), sample.window.length
    on_grid = audited.shifted(np.round(audited.time) - audited.time)
    channels, margin = bank.channels[template, : bank.width[template]], length // 2
    slot = length + 4 * margin  # a stretch around each spike, between silences
    rivals = bank.rivals[template, : bank.rival_count[template]]
    traces = np.zeros((sample.source.channels, len(audited), slot), np.float32)
    traces[channels, :, margin:-margin] = sample.waveforms(on_grid, channels, margin).swapaxes(0, 1)

    def costs(allowed: Ints) -> Floats:
        residual, spent = traces.copy(), np.zeros(len(audited))
        if len(allowed):
            some = bank.select(allowed)
            found = match(some, residual.reshape(len(traces), -1))
            spent += np.bincount((found.start + sample.window.before) // slot, surprise(some, found), len(audited))
        return np.asarray(np.einsum("cns,cns->n", residual, residual) + spent)

    # Only a commoner template can stand in, or two halves of one would both go. The rarer of those
    # may be as needless as this one and lead the search astray, so the commonest also try alone.
    others = rivals[(counts[rivals] > len(spikes)) | ((counts[rivals] == len(spikes)) & (rivals < template))]
    common = rivals[counts[rivals] >= 3 * len(spikes)]
    without = costs(others) if len(others) == len(common) else np.minimum(costs(others), costs(common))
    gain = np.median(without - costs(np.sort(np.append(others, template))))
    unknowns = bank.rank[template] * (length / 3 + len(channels))
    return bool(gain < _LEAST_GAIN + unknowns / len(spikes))


def _close_pairs(sample: Sample, bank: Bank, spikes: Events, labels: Ints) -> Ints:
    """(pairs, 2): the larger and the smaller of labelled spikes that are near in time and on the probe."""
    clock, rows = sample.clock(spikes), np.flatnonzero(labels >= 0)
    rows = rows[np.argsort(clock[rows], kind="stable")]
    are_near = sample.distances[np.ix_(bank.channels[:, 0], bank.channels[:, 0])] <= _CELL_UM
    found = [np.zeros((0, 2), np.int64)]
    for step in range(1, len(rows)):
        first = np.flatnonzero(clock[rows[step:]] - clock[rows[:-step]] < SEARCH)
        if not len(first):
            break
        first = first[are_near[labels[rows[first]], labels[rows[first + step]]]]
        found.append(np.column_stack([rows[first], rows[first + step]]))
    pairs = np.concatenate(found)
    swap = bank.mean[labels[pairs[:, 0]], 0] < bank.mean[labels[pairs[:, 1]], 0]
    pairs[swap] = pairs[swap, ::-1]
    return pairs


def find_ghosts(sample: Sample, bank: Bank, spikes: Events, labels: Ints) -> Bools:
    """For each template, whether most of its spikes are what far larger ones leave behind."""
    count, clock = len(bank.rank), sample.clock(spikes)
    sizes, norms = np.bincount(labels[labels >= 0], minlength=count), bank.mean[:, 0]
    pairs = _close_pairs(sample, bank, spikes, labels)
    pairs = pairs[norms[labels[pairs[:, 1]]] < _GHOST_SIZE * norms[labels[pairs[:, 0]]]]
    lags = ((clock[pairs[:, 1]] - clock[pairs[:, 0]] + SEARCH) // (SEARCH // 4)).astype(np.int64)
    _, kinds, totals = np.unique(labels[pairs] @ [9 * count, 9] + lags, return_inverse=True, return_counts=True)
    chance = sizes[labels[pairs]].prod(1) * (SEARCH // 4) / sample.duration
    haunted = np.unique(pairs[totals[kinds] > 10 * chance + 2, 1])
    return np.asarray(np.bincount(labels[haunted], minlength=count) > 0.6 * sizes)


def locked_pairs(sample: Sample, bank: Bank, spikes: Events, labels: Ints) -> list[Ints]:
    """Sets of (larger, smaller) spikes of two templates that keep a fixed lag far more often than chance.

    Each such pair is one waveform that the bank has no template for.
    """
    count, clock = len(bank.rank), sample.clock(spikes)
    sizes = np.bincount(labels[labels >= 0], minlength=count)
    pairs = _close_pairs(sample, bank, spikes, labels)
    pairs = pairs[bank.pair[labels[pairs[:, 0]], labels[pairs[:, 1]]] >= 0]
    kinds, lags = labels[pairs[:, 0]] * count + labels[pairs[:, 1]], clock[pairs[:, 1]] - clock[pairs[:, 0]]
    names, totals = np.unique(kinds, return_counts=True)
    taken, sets = np.zeros(len(labels), bool), []
    rows = np.split(np.argsort(kinds, kind="stable"), np.cumsum(totals))
    for index in np.argsort(-totals, kind="stable")[: (totals >= LEAST_EVENTS).sum()]:
        kind, mine = names[index], rows[index]
        mine = mine[~taken[pairs[mine]].any(1)]
        if len(mine) < LEAST_EVENTS:
            continue
        ordered = np.sort(lags[mine])
        crowding = np.searchsorted(ordered, ordered + 2 * _LOCK) - np.arange(len(ordered))
        locked = pairs[mine[np.abs(lags[mine] - ordered[crowding.argmax()] - _LOCK) <= _LOCK]]
        chance = 2 * _LOCK * max(sizes[kind // count] * sizes[kind % count] / sample.duration, len(mine) / (2 * SEARCH))
        if len(locked) >= max(LEAST_EVENTS, 3 * chance + 5 * np.sqrt(chance) + 5):
            sets.append(locked)
            taken[locked] = True
    return sets
