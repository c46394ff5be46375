"""Split and merge clusters for as long as that raises the score."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning.clusters import CORE, Cluster, aligned_pairs, features_of
from si_mci4sc.sorter.learning.score import Spikes, best_division, gain_of_two, widest_variance
from si_mci4sc.sorter.matching.templates import leeway
from si_mci4sc.sorter.table.snippets import Snippets

_COMPARED = 1500  # snippets of each cluster, at most, in the test of a pair
# Means are compared within so many of one cell's SDs, and so many errors of the smaller cluster's mean on top.
_NEAR, _NEAR_ERRORS = 2.5, 10.0
# Drift takes a cell further, up to a share of its size. Its clusters then overlap less in so many periods of time.
_NEAR_IN_TURNS, _TAKING_TURNS, _PERIODS = 0.8, 0.85, 8
_FEW = 1.5  # over their number: by how much less a few spikes overlap by chance


class _Pair(NamedTuple):
    """Clusters that may be one."""

    nearness: float  # their distance, over the most at which they are compared
    larger: Cluster
    smaller: Cluster
    lag: float  # by which the smaller comes later


def in_question(snippets: Snippets, channels: Ints, like: Cluster, variability: float) -> tuple[Spikes, Ints]:
    """Some snippets as the score takes them, and the order in which it does."""
    order = np.argsort(snippets.times, kind="stable")
    features, mean = features_of(snippets := snippets[order], channels, like)
    size = float(np.linalg.norm(mean)) * leeway(like.mean)
    return Spikes(features, mean, snippets.times, size, variability, len(channels), snippets.layout.dead_ms), order


def split(cluster: Cluster, variability: float, least: int = LEAST_SPIKES) -> list[Cluster]:
    """The cells in a cluster. A part with fewer than `least` spikes is left out."""
    done, waiting = [], [cluster]
    while waiting:
        cluster = waiting.pop()
        if len(cluster) >= least + LEAST_SPIKES:
            spikes, order = in_question(cluster.snippets, cluster.channels[:CORE], cluster, variability)
            gain, second = best_division(spikes)
            if gain > 0 and second.any() and not second.all():
                waiting += [cluster.part(rows) for rows in (order[second], order[~second]) if len(rows) >= least]
                continue
        done.append(cluster)
    return done


def merge(clusters: Sequence[Cluster], variability: float, workers: Workers) -> list[Cluster]:
    """Join clusters, the most alike first. Those that share no member with a nearer pair are tried side by side."""
    clusters, fresh, waiting = list(clusters), set(clusters), list[_Pair]()
    while True:
        waiting = sorted(waiting + _near_pairs(clusters, fresh, variability), key=lambda pair: pair.nearness)
        busy, now, later = set[Cluster](), [], []
        for pair in waiting:
            if busy.isdisjoint(pair[1:3]):
                busy.update(pair[1:3])
                now.append(pair)
            else:
                later.append(pair)
        if not now:
            return clusters
        fresh = set()
        for pair, joined in zip(now, workers.distribute(partial(_joined, variability=variability), now), strict=True):
            if joined:
                clusters = [joined if one is pair.larger else one for one in clusters if one is not pair.smaller]
                later = [other for other in later if {pair.larger, pair.smaller}.isdisjoint(other[1:3])]
                fresh.add(joined)
        waiting = later


def _joined(pair: _Pair, variability: float) -> Cluster | None:
    """The two as one, unless the score is higher with both."""
    _, a, b, lag = pair
    if gain_apart(a, b, lag, variability, 0) > 0:
        return None
    return Cluster.of(Snippets.join([a.snippets, b.snippets.shifted(lag)]), a.channels[0])


def gain_apart(a: Cluster, b: Cluster, lag: float, variability: float, enough: float = np.inf) -> float:
    """The `gain_of_two` clusters, of which the second comes later."""
    channels = np.array(list(dict.fromkeys(np.ravel([*zip(a.channels, b.channels, strict=False)]).tolist()))[:CORE])
    first, second = a.snippets.at_most(_COMPARED), b.snippets.at_most(_COMPARED).shifted(lag)
    spikes, order = in_question(Snippets.join([first, second]), channels, a, variability)
    return gain_of_two(spikes, order >= len(first), enough)


def _near_pairs(clusters: list[Cluster], fresh: set[Cluster], variability: float) -> list[_Pair]:
    """Those with a fresh member that are worth scoring."""
    if not fresh:
        return []
    counts, noise, norms = np.array([[len(one), one.noise, one.norm] for one in clusters]).T
    sizes = np.array([one.norm * leeway(one.mean) for one in clusters])
    fewer, channels = np.minimum.outer(counts, counts), len(clusters[0].channels)

    def sds(rows: Ints, outward: Floats | float = 1.0) -> Floats:
        variances = widest_variance(sizes[rows] / np.sqrt(noise[rows]), variability, channels, outward)
        return np.asarray(np.sqrt(variances * noise[rows]))

    widest, reach = sds(np.arange(len(clusters))), _NEAR + _NEAR_ERRORS / np.sqrt(fewer)
    in_turns = _NEAR_IN_TURNS * np.maximum.outer(norms, norms) * (_overlaps(clusters) < _TAKING_TURNS - _FEW / fewer)
    limits, is_fresh = (
        np.maximum(np.maximum.outer(widest, widest) * reach, in_turns),
        np.array([one in fresh for one in clusters]),
    )
    pairs = []
    for first, second, lag, nearness in aligned_pairs(clusters, limits * (is_fresh | is_fresh[:, None])):
        a, b, apart = clusters[first], clusters[second], max(nearness * limits[first, second], 1e-9)
        sd = sds(np.array([first, second]), min(abs(a.norm - b.norm) / apart, 1)).max()  # amplitudes vary the most
        if apart < max(sd * reach[first, second], in_turns[first, second]):
            pairs.append(_Pair(nearness, a, b, lag) if len(a) >= len(b) else _Pair(nearness, b, a, -lag))
    return pairs


def _overlaps(clusters: list[Cluster]) -> Floats:
    """(clusters, clusters): Bhattacharyya's coefficient of their spikes in time."""
    times = [one.snippets.records["time"] for one in clusters]
    start, stop = min(own.min() for own in times), max(own.max() for own in times) + 1e-6
    periods = [((own - start) * _PERIODS / (stop - start)).astype(np.int64) for own in times]
    roots = np.sqrt([np.bincount(own, minlength=_PERIODS) / len(own) for own in periods])
    return np.asarray(roots @ roots.T)
