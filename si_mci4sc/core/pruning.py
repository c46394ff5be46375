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
_LOCK = 2.0  # samples either way, within which a lag counts as fixed


def is_needless(sample: Sample, bank: Bank, template: int, spikes: Events, counts: Ints) -> bool:
    """Whether the other templates explain a template's spikes as well as it does. Each has `counts` spikes."""
    if len(spikes) >= _SURELY_NEEDED:
        return False
    audited, length = spikes.at_most(_AUDITED), sample.window.length
    on_grid = audited.shifted(np.round(audited.time) - audited.time)
    channels, margin = bank.channels[template, : bank.width[template]], length // 2
    slot = length + 4 * margin  # a stretch around each spike, between silences
    traces = np.zeros((sample.source.channels, len(audited), slot), np.float32)
    traces[channels, :, margin:-margin] = sample.waveforms(on_grid, channels, margin).swapaxes(0, 1)

    def costs(without: Bools) -> Floats:
        residual, law = traces.copy(), bank.filter_law.copy()
        law[without, 2] = 1e30
        found = match(bank._replace(filter_law=law), residual.reshape(len(traces), -1))
        spent = np.bincount((found.start + sample.window.before) // slot, surprise(bank, found), len(audited))
        return np.asarray((residual**2).sum((0, 2)) + spent)

    # Other rare templates may be as needless as this one, and lead the search astray.
    itself = np.arange(len(counts)) == template
    gain = np.median(np.minimum(costs(itself), costs(counts < 3 * len(spikes))) - costs(np.zeros_like(itself)))
    unknowns = bank.rank[template] * (length / 3 + len(channels))
    return bool(gain < _LEAST_GAIN + unknowns / len(spikes))


def locked_pairs(sample: Sample, bank: Bank, spikes: Events, labels: Ints) -> list[Ints]:
    """Sets of (larger, smaller) spikes of two templates that keep a fixed lag far more often than chance.

    Each such pair is one waveform that the bank has no template for.
    """
    count, clock = len(bank.rank), sample.clock(spikes)
    rows = np.flatnonzero(labels >= 0)
    rows = rows[np.argsort(clock[rows], kind="stable")]
    sizes, norms = np.bincount(labels[rows], minlength=count), bank.mean[:, 0]
    found = [np.zeros((0, 2), np.int64)]
    for step in range(1, len(rows)):
        near = np.flatnonzero(clock[rows[step:]] - clock[rows[:-step]] < SEARCH)
        if not len(near):
            break
        found.append(np.column_stack([rows[near], rows[near + step]]))
    pairs = np.concatenate(found)
    pairs = pairs[bank.pair[labels[pairs[:, 0]], labels[pairs[:, 1]]] >= 0]
    swap = norms[labels[pairs[:, 0]]] < norms[labels[pairs[:, 1]]]
    pairs[swap] = pairs[swap, ::-1]
    kinds, lags = labels[pairs[:, 0]] * count + labels[pairs[:, 1]], clock[pairs[:, 1]] - clock[pairs[:, 0]]
    names, totals = np.unique(kinds, return_counts=True)
    taken, sets = np.zeros(len(labels), bool), []
    for kind in names[np.argsort(-totals, kind="stable")][: (totals >= LEAST_EVENTS).sum()]:
        mine = np.flatnonzero(kinds == kind)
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
