"""Give each snippet to its likeliest cluster, as a pass would, but on the table alone."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning.clusters import CORE, Cluster, aligned_pairs, whitening
from si_mci4sc.sorter.table.features import LAG_STEPS, LONGEST_LAG, shifters, slopes
from si_mci4sc.sorter.table.snippets import Snippets

_RIVALS = 7.0  # noise SDs between means, beyond which noise takes no spike from one to the other
_COMPONENTS = 24
_AMPLITUDE_SD, _LEAST_AMPLITUDE_SD = 0.08, 0.7  # of its size, and in noise SDs
_JITTER = 0.5  # samples: the SD of a snippet's alignment
_FREEDOMS = 32  # of a mean, which has fitted that much of its own snippets' noise


class _Choice(NamedTuple):
    """Among a cluster and its rivals."""

    cluster: Cluster
    channels: Ints
    means: Floats  # (rivals, channels, components), aligned with the cluster's own, which is the first
    priors: Floats  # log


def reassigned(clusters: list[Cluster], workers: Workers) -> list[Cluster]:
    """After one step of EM. A cluster that is left with too few snippets is gone."""
    noise = np.array([one.noise for one in clusters])
    pairs = aligned_pairs(clusters, _RIVALS * np.sqrt(np.minimum.outer(noise, noise)))
    rivals = [[(u, 0.0)] for u in range(len(clusters))]
    for first, second, lag, _ in pairs:
        rivals[first].append((second, lag))
        rivals[second].append((first, -lag))
    contested = [u for u, own in enumerate(rivals) if len(own) > 1]
    counts = np.array([one.snippets.spikes for one in clusters])

    def choice(u: int) -> _Choice:
        cluster, layout = clusters[u], clusters[u].snippets.layout
        means = np.zeros((len(rivals[u]), len(layout.channels), cluster.mean.shape[1]), np.float32)
        for mean, (v, lag) in zip(means, rivals[u], strict=True):
            mean[clusters[v].channels] = (
                clusters[v].mean @ shifters(layout.window)[round((LONGEST_LAG + lag) * LAG_STEPS)]
            )
        channels = np.argsort(-(means**2).sum(2).max(0), kind="stable")[:CORE]
        priors = np.log(counts[[v for v, _ in rivals[u]]])
        priors[0] -= _FREEDOMS / len(cluster)
        return _Choice(cluster, channels, means[:, channels, :_COMPONENTS], priors)

    gained: dict[int, list[Snippets]] = {u: [] for u in contested}
    for u, (best, delays) in zip(
        contested, workers.distribute(_likeliest, [choice(u) for u in contested]), strict=True
    ):
        moved = clusters[u].snippets.shifted(delays - np.array([lag for _, lag in rivals[u]])[best])
        for index in np.unique(best):
            gained[rivals[u][index][0]].append(moved[best == index])
    enough = [u for u in contested if sum(map(len, gained[u])) >= LEAST_SPIKES]
    anew = workers.distribute(_averaged, [(gained[u], clusters[u].channels[0]) for u in enough])
    return [one for u, one in enumerate(clusters) if u not in gained] + anew


def _averaged(task: tuple[list[Snippets], int]) -> Cluster:
    return Cluster.of(Snippets.join(task[0]), task[1])


def _likeliest(choice: _Choice) -> tuple[Ints, Floats]:
    """For each snippet, the rival that it is likeliest under, and how much later it lies than that."""
    cluster, channels, means, priors = choice
    snippets, count, white = cluster.snippets, means.shape[2], whitening(cluster, channels, means.shape[2])
    steep = np.dot((means @ slopes(snippets.layout.window)[:count, :count]).reshape(len(means), -1), white)
    means = np.dot(means.reshape(len(means), -1), white)
    features = np.dot(snippets.weights(channels, count).reshape(len(snippets), -1), white)
    sizes, steepness = np.linalg.norm(means, axis=1)[:, None] + 1e-9, (steep**2).sum(1, keepdims=True)
    along, sideways = means @ features.T / sizes, steep @ features.T
    spread = 1 + np.maximum(_AMPLITUDE_SD * sizes, _LEAST_AMPLITUDE_SD) ** 2
    delays = -sideways / (steepness + _JITTER**-2)
    gains = along**2 - (along - sizes) ** 2 / spread - delays * sideways - np.log(spread * (1 + steepness * _JITTER**2))
    best = (gains / 2 + priors[:, None]).argmax(0)
    return best, delays[best, np.arange(len(best))] * (best > 0)
