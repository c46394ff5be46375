"""Tell which rows of a table may be the spikes of a cell that was learned only after they were matched."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.sorter.learning.clusters import CORE, Cluster
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.table.features import LONGEST_LAG, QUARTET
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable, are_unexplained
from si_mci4sc.sorter.table.snippets import Snippets

_LAGS = range(-LONGEST_LAG, LONGEST_LAG + 1)  # samples, at which the cell's mean is tried on a waveform
_MAY_HOLD = 0.7  # share of that mean's size, and of the waveform's own, which it must then show
_FITS = 0.35  # of its size: what it may leave of one of its own spikes, whose size and timing vary
_AS_ILL_FITTED = 0.8  # of the misfit that another template has left of the cell's spikes


class Suspects(NamedTuple):
    """The rows whose waveforms may be a cell's, and the marks of those that have no waveform to tell by."""

    rows: np.ndarray
    channels: Ints  # on which an unexplained event is suspect
    misfits: Floats  # for each template: from which its spikes are, since it has taken some of the cell's
    spikes: int  # those of its cluster, and the others that its mean fits

    @classmethod
    def of(cls, cluster: Cluster, snippets: Snippets, rows: np.ndarray, templates: Sequence[Template]) -> "Suspects":
        """Compare a cluster with all snippets near it. `rows` are those of their table, as they were matched."""
        is_near = np.isin(snippets.records["channel"], channels := cluster.channels[: 2 * QUARTET])
        near = snippets[is_near & ~np.isin(snippets.records["row"], cluster.snippets.records["row"])]
        may_hold, fits = _compared(near, cluster, templates)
        found = rows[np.append(cluster.snippets.records["row"], near.records["row"][may_hold])]
        taken, misfits = found[~are_unexplained(found)], np.full(len(templates), np.inf)
        np.minimum.at(misfits, taken["template"], _AS_ILL_FITTED * taken["misfit"])
        return cls(found, channels, misfits, len(cluster) + int((may_hold & fits).sum()))


def unseen_suspects(table: SpikeTable, suspects: Sequence[Suspects]) -> Bools:
    """Tell which of a table's events have no waveform, and bear the marks of some suspects."""
    rows, is_unseen = table.rows, table.rows["part_of"] == 0
    is_unseen[table.waveforms["row"]] = False
    misfits = np.append(np.min([one.misfits for one in suspects], axis=0), np.inf)
    is_near = np.isin(rows["channel"], np.concatenate([one.channels for one in suspects]))
    return np.asarray(is_unseen & ((are_unexplained(rows) & is_near) | (rows["misfit"] >= misfits[rows["template"]])))


def _compared(events: Snippets, cluster: Cluster, templates: Sequence[Template]) -> tuple[Bools, Bools]:
    """Tell of which waveforms the cluster's mean explains most, and more than their templates do; and which it fits."""
    channels, mean, components = cluster.channels[:CORE], cluster.mean[:CORE], events.layout.components
    waveforms = events.weights(channels, mean.shape[1]).reshape(len(events), mean.size)
    moved = np.array([(np.roll(mean @ components, lag, 1) @ components.T).ravel() for lag in _LAGS])
    products, energy = (waveforms @ moved.T).max(1), np.vdot(mean, mean)
    signals = (waveforms**2).sum(1) - mean.size
    needed, gains = _MAY_HOLD**2 * signals, 2 * products - energy
    for u in np.setdiff1d(events.records["template"], [NO_TEMPLATE]):
        own, theirs = events.records["template"] == u, np.zeros_like(mean)
        mine, its = np.nonzero(channels[:, None] == templates[u].channels)
        theirs[mine] = templates[u].shape[its] @ components.T
        needed[own] = np.maximum(needed[own], 2 * waveforms[own] @ theirs.ravel() - np.vdot(theirs, theirs))
    return (products > _MAY_HOLD * energy) & (gains > needed), signals - gains < _FITS**2 * energy
