"""Learn once more, from the table of a whole recording, the cells that its sample held too few spikes of."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.learning.clusters import CORE, Cluster
from si_mci4sc.sorter.learning.rounds import Learner, Round
from si_mci4sc.sorter.learning.templates import VARIABILITY
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE
from si_mci4sc.sorter.table.features import QUARTET
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.chunks import STEP, Chunk

_SCARCE = 60  # spikes in the sample: so few may be those of two cells
_LEAST_NEW = 18  # of a new cell: the collisions of a whole recording make smaller clusters by chance
_UNCHANGED = 0.8  # of a template's spikes, and of a cluster's: with so many in common, the template stays as it is
_LAGS = range(-8, 9, 2)  # samples, at which a new template is tried on an unexplained event
_MAY_HOLD = 0.7  # share of that template's size, and of the event's own, which it must then show


class Revision(NamedTuple):
    """A model, and the chunks in which its new templates may have fired or those that it has lost did."""

    model: Model
    reopened: Ints


def revise(model: Model, table: SpikeTable, learner: Learner, chunks: list[Chunk], sampled: int) -> Revision:
    """From the rows of some chunks, of which the model was learned on `sampled`."""
    snippets, rates = Snippets.of(table, learner.layout), np.array([one.rate for one in model.templates])
    is_scarce = (rates * sampled * STEP < _SCARCE) & (model.norms > CLEAR_OF_NOISE)
    labels, size = snippets.records["template"], table.rows["size"][snippets.records["row"]]
    is_open = np.where(labels == NO_TEMPLATE, size > CLEAR_OF_NOISE / 2, np.append(is_scarce, False)[labels])
    open_ = snippets[is_open & np.isin(snippets.chunks, [chunk.number for chunk in chunks])]
    clusters = learner.regroup(open_, VARIABILITY[1], Round(1, LEAST_SPIKES, 1))

    counts = np.bincount(open_.records["template"] + 1, minlength=len(rates) + 1)[1:]
    new, origins = list[Cluster](), list[Ints]()
    for cluster in clusters:
        own = np.bincount(cluster.snippets.records["template"] + 1, minlength=len(rates) + 1)[1:]
        is_unchanged = (own > _UNCHANGED * np.maximum(counts, own.sum())).any() and 2 * own.sum() > len(cluster)
        if not is_unchanged and cluster.norm > CLEAR_OF_NOISE and len(cluster) >= _LEAST_NEW:
            new.append(cluster)
            origins.append(own)
    # A scarce template gives way to the clusters that hold most of its spikes.
    is_kept = 2 * np.sum(origins, axis=0) <= counts
    known = model.select(np.flatnonzero(is_kept))
    if not new:
        return Revision(model, np.zeros(0, np.int64))
    learned = learner.fit(new, len(chunks) * STEP, known=known.templates)

    pool = snippets[labels == NO_TEMPLATE]
    rows = [own for one in learned.clusters for own in (one.snippets.records["row"], _may_hold(pool, one))]
    rows.append(np.flatnonzero(~np.append(is_kept, True)[table.rows["template"]]))
    fits = [fit._replace(template=fit.template.untracked()) for fit in learned.fits]
    return Revision(known.with_own_units(fits), np.unique(table.rows["chunk"][np.concatenate(rows)]))


def _may_hold(events: Snippets, cluster: Cluster) -> Ints:
    """The rows of those unexplained events that a cluster's spike could be part of."""
    events, mean = events[np.isin(events.records["channel"], cluster.channels[: 2 * QUARTET])], cluster.mean[:CORE]
    waveforms = events.weights(cluster.channels[:CORE], mean.shape[1]).reshape(len(events), mean.size)
    components = events.layout.components
    moved = np.array([(np.roll(mean @ components, lag, 1) @ components.T).ravel() for lag in _LAGS])
    products = (waveforms @ moved.T).max(1)
    explains_most = 2 * products - np.vdot(mean, mean) > _MAY_HOLD**2 * ((waveforms**2).sum(1) - mean.size)
    return np.asarray(events.records["row"][(products > _MAY_HOLD * np.vdot(mean, mean)) & explains_most])
