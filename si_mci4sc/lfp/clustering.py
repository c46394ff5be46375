"""Cluster sweeps by k-means, a self-organising map or agglomeration (sections 2.3 and 3.2.3.4)."""

import itertools
from typing import Any

import numpy as np
from scipy import fft, ndimage
from scipy.cluster import hierarchy
from scipy.spatial import distance

from si_mci4sc.base.arrays import Floats, Ints, robust_sd
from si_mci4sc.lfp.params import SweepParams

_METRICS = {"manhattan": "cityblock", "uncentered_correlation": "cosine"}
_COMPONENTS = 5
_MOST_FOUND = 8  # clusters
_RESTARTS, _SOM_STEPS = 10, 1500
_SAME = 0.1  # of their size: clusters that differ by less are one, however quiet the recording
_APART = 3.5  # SDs between two clusters; the halves of one Gaussian are 2.7 apart, and of a flat cloud 3.5
_LUCK = 20.0  # over the number of sweeps: what choosing the cut adds to that


def waveform_features(white: Floats) -> Floats:
    """From whitened cosine coefficients, waveforms with little but the directions in which sweeps differ."""
    excess = ndimage.gaussian_filter1d((white**2).mean(0), 5) - 1
    white = white[:, : max(int(np.flatnonzero(excess > 0.2 + 1 / np.sqrt(len(white))).max(initial=0)) + 1, 8)]
    weighted = white * np.sqrt(np.clip(excess[: white.shape[1]], 0.05, None) / (1 + np.abs(excess[: white.shape[1]])))
    left, values, right = np.linalg.svd(weighted, full_matrices=False)
    return np.asarray(fft.idct((left * values)[:, :_COMPONENTS] @ right[:_COMPONENTS], norm="ortho"))


def landmark_features(table: Floats) -> Floats:
    """Times and amplitudes have no common unit, so each is scaled by its spread."""
    spread = np.maximum(robust_sd(table, 0), 0.5 * table.std(0))
    return np.asarray(
        (table - np.median(table, axis=0)) / np.where(spread > 1e-9 * np.abs(table).max(0), spread, np.inf)
    )


class Clusterer:
    """Of (sweeps, features) points. `tree` is their dendrogram, in SciPy's form."""

    def __init__(self, points: Floats, params: SweepParams) -> None:
        name = params.metric or ("correlation" if params.features == "waveforms" else "euclidean")
        self._metric: dict[str, Any] = {"metric": _METRICS.get(name, name)}
        self._metric |= {"p": params.minkowski_p} if name == "minkowski" else {}
        if "correlation" in name:  # it is blind to size, and so must the centres be
            points = points - points.mean(1, keepdims=True) * (name == "correlation")
            points = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
        self._points, self._params = points, params
        self.tree = hierarchy.linkage(np.nan_to_num(distance.pdist(points, **self._metric)).clip(0), params.linkage)

    def labels(self) -> Ints:
        """From 0, the largest cluster first. Unless their number is given, it is the most that all lie apart."""
        given, labels = self._params.num_clusters, np.zeros(len(self._points), np.int64)
        counts = [min(given, len(labels))] if given else range(min(_MOST_FOUND, len(labels) // 4), 1, -1)
        for count in counts:
            found = np.unique(getattr(self, f"_{self._params.clustering}")(count), return_inverse=True)[1]
            if given or self._are_apart(found):
                labels = found
                break
        return np.asarray(np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels])

    def _distances(self, points: Floats, centres: Floats) -> Floats:
        return np.asarray(np.nan_to_num(distance.cdist(points, centres, **self._metric)).clip(0))

    def _are_apart(self, labels: Ints) -> bool:
        members = [self._points[labels == label] for label in range(labels.max() + 1)]
        for a, b in itertools.combinations(members, 2):
            line = a.mean(0) - b.mean(0)
            spread = sum(((side - side.mean(0)) @ line).var() * len(side) for side in (a, b)) / max(
                len(a) + len(b) - 2, 1
            )
            needed = _APART + _LUCK / (len(a) + len(b)) + 4 / min(len(a), len(b))
            if (
                line @ line <= needed * np.sqrt(spread)
                or line @ line < _SAME**2 * (self._points**2).sum(1).mean()
                or len(a) + len(b) < 6
            ):
                return False
        return True

    def _agglomerative(self, count: int) -> Ints:
        return np.asarray(hierarchy.fcluster(self.tree, count, "maxclust"))

    def _seeds(self, count: int, rng: np.random.Generator) -> Floats:
        """Points drawn with a chance that grows with their distance from those drawn before."""
        rows = [int(rng.integers(len(self._points)))]
        for _ in range(count - 1):
            gaps = distance.cdist(self._points, self._points[rows], "sqeuclidean").min(1) + 1e-300
            rows.append(rng.choice(len(gaps), p=gaps / gaps.sum()))
        return self._points[rows]

    def _kmeans(self, count: int) -> Ints:
        """With the user's metric and objective: scikit-learn's knows only the Euclidean."""
        rng, tries = np.random.default_rng(self._params.seed), []
        for _ in range(_RESTARTS):
            labels = self._distances(self._points, self._seeds(count, rng)).argmin(1)
            for _ in range(100):
                members = np.unique(labels)[:, None] == labels
                last, labels = (
                    labels,
                    self._distances(self._points, members @ self._points / members.sum(1, keepdims=True)).argmin(1),
                )
                if (labels == last).all():
                    break
            tries.append(labels)
        return np.asarray(min(tries, key=lambda labels: (-len(np.unique(labels)), self._cost(labels))))

    def _cost(self, labels: Ints) -> float:
        """The three objectives of section 2.3.5.1."""
        members = [self._points[labels == label] for label in np.unique(labels)]
        squares, sizes = np.array([((m - m.mean(0)) ** 2).sum() for m in members]), np.array([len(m) for m in members])
        if self._params.objective == "distance":
            return float(sum(np.linalg.norm(m - m.mean(0), axis=1).sum() for m in members))
        within = (squares / np.maximum(sizes - 1, 1)).sum()
        between = ((self._points - self._points.mean(0)) ** 2).sum() - squares.sum()
        return float(within if self._params.objective == "variance" else within / max(between, 1e-300))

    def _som(self, count: int) -> Ints:
        from minisom import MiniSom

        def activation(point: Floats, weights: Floats) -> Floats:
            return self._distances(point[None], weights[0])

        som = MiniSom(
            1,
            count,
            self._points.shape[1],
            0.7,
            activation_distance=activation,
            random_seed=self._params.seed,
            decay_function="linear_decay_to_zero",
        )
        som.get_weights()[0] = self._seeds(count, np.random.default_rng(self._params.seed))
        som.train(self._points, _SOM_STEPS, random_order=True)
        return np.asarray(self._distances(self._points, som.get_weights()[0]).argmin(1))
