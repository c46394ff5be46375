"""Put together again the spikes that the matcher has explained in parts.

A cell that has no template of its own is often matched as a neighbour's spike and a remainder, which together leave
only noise. No one event shows that. But the parts then recur at one lag, more exactly than two cells can fire in step.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.trains import close_pairs, count_between
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.table.events import RESERVE, features_of_fits, quantised
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable, matches_of
from si_mci4sc.sorter.traces.chunks import CHUNK

_EXACT, _IN_STEP = 1.0, 3.0  # samples around a lag: within which parts recur, and cells that fire in step do
_LONGEST = 12  # samples between parts. What follows later is a tail, or a spikelet
REACH = _LONGEST + _IN_STEP
_SIGNIFICANT = 0.02  # the chance of so many exact lags, were they half of those in step, as a jitter of 0.07 ms gives
_UNEXPLAINED = 2.0  # the misfit that an event in parts is given


def row_times(rows: np.ndarray) -> Floats:
    """Return the times of some rows in samples, on an axis on which their chunks lie end to end, margins and all."""
    return np.asarray(rows["chunk"] * float(CHUNK) + rows["time"])


def time_locked(rows: np.ndarray, layout: Layout) -> Ints:
    """Return the (2, n) pairs of rows that lie at a lag which their templates, or a peak's channel, keep exactly."""
    order, pairs = np.argsort(times := row_times(rows), kind="stable"), []
    for pair in close_pairs(times[order], _LONGEST + _IN_STEP):
        pairs.append((own := order[np.array(pair)])[:, layout.slots[*rows["channel"][own]] >= 0])
    labels = np.where(rows["template"] == NO_TEMPLATE, -1 - rows["channel"], rows["template"]).astype(np.int64)
    found = np.hstack(pairs)
    found = np.where(np.less(*labels[found]), found, found[::-1])
    kinds = np.unique(labels[found[0]] * 2**17 + labels[found[1]], return_inverse=True)[1]
    lags = np.diff(times[found], axis=0)[0]
    order = np.argsort(keys := kinds * 4.0 * _LONGEST + lags)
    keys, found, lags = keys[order], found[:, order], lags[order]
    exact, in_step = (count_between(keys, keys - reach, keys + reach) for reach in (_EXACT, _IN_STEP))
    tried = np.flatnonzero((2 * exact > in_step) & (np.abs(lags) <= _LONGEST))
    centres = keys[tried[special.bdtrc(exact[tried] - 1, in_step[tried], 0.5) < _SIGNIFICANT]]
    return found[:, count_between(centres, keys - _EXACT, keys + _EXACT) > 0]


def _wholes(rows: np.ndarray, locked: Ints) -> tuple[Ints, Bools]:
    """Number the events that the rows make up, and tell which rows lie in one that was tabulated as several."""
    parts = np.flatnonzero(rows["part_of"])
    links = np.hstack([locked, [parts, parts + rows["part_of"][parts]]])
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (len(rows), len(rows)))
    count, wholes = sparse.csgraph.connected_components(graph, directed=False)
    return wholes, (np.bincount(wholes[rows["part_of"] == 0], minlength=count) > 1)[wholes]


def reunited(table: SpikeTable, templates: Sequence[Template], layout: Layout) -> SpikeTable:
    """Give each spike in parts one waveform, which is unexplained and holds them all. The table is changed in place."""
    rows, cut = table.rows, table.waveforms
    wholes, is_in_parts = _wholes(rows, locked := time_locked(rows, layout))
    called_up = np.flatnonzero(np.isin(cut["row"], locked) & (cut["stands_for"] != 0))
    cut["stands_for"][called_up] = np.maximum(np.abs(cut["stands_for"][called_up]) / RESERVE, 1)
    affected = np.flatnonzero(is_in_parts[cut["row"]] & (cut["stands_for"] > 0))
    if not len(affected):
        return table
    affected = affected[np.argsort(-rows["size"][cut["row"][affected]], kind="stable")]
    names, firsts = np.unique(wholes[cut["row"][affected]], return_index=True)
    holders = affected[firsts]

    spikes = np.flatnonzero(np.isin(wholes, names) & (rows["template"] != NO_TEMPLATE))
    places = np.searchsorted(names, wholes[spikes])
    own = cut["row"][holders[places]]
    is_lacking = (spikes != own) & (spikes + rows["part_of"][spikes] != own)
    spikes, places = spikes[is_lacking], places[is_lacking]
    features, at = table.features[holders] * cut["scale"][holders, None], cut[holders[places]]
    used, own = np.unique(rows["template"][spikes], return_inverse=True)
    bank, fits = build_bank([templates[u] for u in used], 0, Workers()), matches_of(rows[spikes])._replace(template=own)
    np.add.at(features, places, features_of_fits(layout, bank, fits, at["time"], at["channel"]))
    table.features[holders], cut["scale"][holders] = quantised(features)
    rows["misfit"][cut["row"][holders]] = _UNEXPLAINED
    cut["stands_for"][np.setdiff1d(affected, holders)] = -1
    return table
