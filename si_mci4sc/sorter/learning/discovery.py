"""The first clusters of a table: each template's own rows, and the unexplained events of each neighbourhood."""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.score import principal_axes
from si_mci4sc.sorter.table.features import QUARTET
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, RAISED, noise_factor
from si_mci4sc.sorter.table.snippets import Snippets

_CALMEST, _TOO_LOUD = 0.25, 2.0  # a cell is learned from its calmer moments: up to so many times this quantile's noise
_ENOUGH = 100  # spikes: the quantile is lower if that leaves so many
_NEIGHBOURHOOD = 8  # nearest channels: those that share them pool their events
_LEAST_ALIKE = 5  # few, since a cell's spikes peak on several channels
_COMPONENTS = 16  # on each of the nearest four channels, by which events are compared
_NOISE_APART = 2.6  # two spikes of a cell differ by about 2 noise variances in each feature,
_SIZE_APART = 0.35  # and by this share of their size, much of it from timing
_COMPARED = 1024  # events at most, each with each


def calm_enough(noise: Floats) -> Bools:
    """Which of a cell's spikes to learn from, given the local noise of each."""
    return np.asarray(noise <= max(RAISED, _TOO_LOUD * float(np.quantile(noise, min(_CALMEST, _ENOUGH / len(noise))))))


def calmer(cluster: Cluster) -> Cluster:
    """Less its spikes in a raised noise, if those are most of it: merging can bring them back."""
    is_calm = calm_enough(cluster.snippets.records["noise"])
    return (
        Cluster.of(cluster.snippets[is_calm], cluster.channels[0])
        if LEAST_SPIKES <= is_calm.sum() < len(cluster) / 2
        else cluster
    )


def by_template(snippets: Snippets) -> list[Snippets]:
    """Those that each template fits, if they are enough."""
    sets = [snippets[rows] for rows in rows_by_label(snippets.records["template"] - NO_TEMPLATE, 1)[1:]]
    calm = [own[calm_enough(own.records["noise"])] for own in sets if len(own)]
    return [own for own in calm if len(own) >= LEAST_SPIKES]


def unexplained(snippets: Snippets, least: int, workers: Workers) -> list[Snippets]:
    """Sets of at `least` so many that no template fits: by neighbourhood and sign, and apart in a raised noise."""
    snippets = snippets[snippets.records["template"] == NO_TEMPLATE]
    records, nearest = snippets.records, np.sort(snippets.layout.channels[:, :_NEIGHBOURHOOD], axis=1)
    places = np.unique(nearest, axis=0, return_inverse=True)[1].ravel()[records["channel"]]
    is_positive = snippets.features[records["index"], 0] > 0
    sets = rows_by_label(4 * places + 2 * is_positive + (records["noise"] > RAISED), 1)
    sets = [rows for rows in sets if len(rows) >= least]
    chosen = workers.distribute(repeating, [snippets[rows] for rows in sets])
    return [snippets[rows[own]] for rows, own in zip(sets, chosen, strict=True) if own.sum() >= least]


def repeating(snippets: Snippets) -> Bools:
    """Which are like a few others on their channel. The rest are collisions, or artefacts no two of which agree."""
    channels, is_kept = snippets.records["channel"], np.zeros(len(snippets), bool)
    for channel in np.unique(channels):
        own = snippets[rows := np.flatnonzero(channels == channel)]
        points = own.weights(own.layout.around(channel)[:QUARTET], _COMPONENTS).reshape(len(own), -1)
        is_kept[rows] = count_alike(points, noise_factor(own.records["noise"])) >= _LEAST_ALIKE
    return is_kept


def count_alike(points: Floats, noise: Floats) -> Ints:
    """How many of (n, d) points are like each, itself included. Many are first halved across their widest axis."""
    counts, waiting = np.zeros(len(points), np.int64), [np.arange(len(points))]
    while waiting:
        some = points[rows := waiting.pop()]
        if len(rows) > _COMPARED:
            axis = principal_axes(some[:: len(rows) // _COMPARED] - some.mean(0), 1)[1][0]
            waiting += np.array_split(rows[np.argsort(some @ axis, kind="stable")], 2)
            continue
        energies = np.einsum("nd,nd->n", some, some)
        limits = _NOISE_APART * points.shape[1] * noise[rows] + _SIZE_APART**2 * energies
        counts[rows] = np.count_nonzero(energies / 2 - some @ some.T < ((limits - energies) / 2)[:, None], axis=1)
    return counts
