"""Cluster points in whitened noise, finding the number of clusters from the valleys between them."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.kernels import kernel

_BINS = 96
_VALLEY_Z = 3.5  # significance of a dip in the counts, whatever the shape around it
_MIXTURE_GAIN = 24.0  # twice the log likelihood ratio of two Gaussians to one
_SAME_CELL = 0.15  # of a spike's size: the spikes of one cell differ by this much
_MIXTURE_SD = 1.6  # of the noise: wider parts have a shape of their own, and need a dip
_MIXTURE_DISTANCE = 2.6  # in their SDs: closer parts could not be told apart anyway


class Axes(NamedTuple):
    """The principal axes of some points, the widest last. Like `kmeans`, this stands in for scikit-learn's."""

    mean: Floats
    centred: Floats
    variances: Floats
    directions: Floats  # (d, axes)

    @classmethod
    def of(cls, points: Floats) -> "Axes":
        """Of (n, d) points."""
        mean = points.mean(0)
        centred = points - mean
        if len(centred) >= centred.shape[1]:
            return cls(mean, centred, *np.linalg.eigh(centred.T @ centred / len(centred)))
        variances, mixtures = np.linalg.eigh(centred @ centred.T / len(centred))
        directions = centred.T @ mixtures
        return cls(mean, centred, variances, directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-9))

    def points(self, count: int) -> Floats:
        """Their coordinates along so many of the widest."""
        return np.asarray(self.centred @ self.directions[:, -count:], float)


def principal_components(points: Floats, count: int) -> Floats:
    """Coordinates of (n, d) points along their `count` widest axes."""
    return Axes.of(points).points(count)


def kmeans(points: Floats, count: int, rng: np.random.Generator, rounds: int = 12) -> Ints:
    """Labels from Lloyd's algorithm with k-means++ seeds.

    scikit-learn's takes a second to import, and checks its input under the GIL in each of thousands of small calls.
    """
    points = np.ascontiguousarray(points, float)
    centres = np.zeros((count, points.shape[1]))
    labels, distances = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    _kmeans(points, rng.random(count), rounds, centres, np.zeros(count), distances, labels)
    return np.unique(labels, return_inverse=True)[1]


def cluster(points: Floats, pieces: int, least: int, size: float, rng: np.random.Generator) -> list[Ints]:
    """Cut the points into pieces, then join neighbours that no valley separates.

    Clusters of fewer than `least` points are left out. `size` is the spikes' norm.
    """
    labels = kmeans(points, pieces, rng)
    members = {label: np.flatnonzero(labels == label) for label in range(labels.max() + 1)}
    centres = np.array([points[rows].mean(0) for rows in members.values()])
    untested = np.triu(np.ones((len(centres), len(centres)), bool), 1)
    while untested.any():
        distances = ((centres[:, None] - centres) ** 2).sum(2)
        a, b = divmod(int(np.where(untested, distances, np.inf).argmin()), len(centres))
        untested[a, b] = False
        rows = np.concatenate([members[a], members[b]])
        second = divide(points[rows], np.arange(len(rows)) >= len(members[a]), size)
        if second is None:
            members[a] = rows
            del members[b]
            untested[b] = untested[:, b] = False
            for other in members.keys() - {a}:
                untested[min(a, other), max(a, other)] = True
        else:
            members[a], members[b] = rows[~second], rows[second]
            centres[b] = points[members[b]].mean(0)
        centres[a] = points[members[a]].mean(0)
    return [np.sort(rows) for rows in members.values() if len(rows) >= least]


def divide(points: Floats, second: Bools, size: float) -> Bools | None:
    """The projection test: a better division of two groups, or None if they are one.

    They are two if their density on a line has a clear dip, or is that of two narrow Gaussians.
    """
    luck = min(1500 / len(points), 16)  # what choosing the line gains on few points
    for _ in range(3):
        line = project(points, second)
        result = np.zeros(6)
        _fit_line(line, second, np.zeros(_BINS + 1), result)
        dip, dip_at, gain, widest, distance, cut = result
        are_apart = distance > _MIXTURE_DISTANCE and (widest < _MIXTURE_SD or distance > 6)
        second = line > (dip_at if dip > _VALLEY_Z else cut)
        if second.all() or not second.any():
            break
        if dip > _VALLEY_Z or (gain > _MIXTURE_GAIN + luck * (distance < 6) and are_apart):
            apart = np.linalg.norm(points[second].mean(0) - points[~second].mean(0))
            return second if apart > _SAME_CELL * size or distance > 8 else None
        if gain < _MIXTURE_GAIN / 2 or distance < 2:  # else a better line may show more
            break
    return None


def project(points: Floats, second: Bools) -> Floats:
    """The points on the line that best separates two groups (Fisher's), where noise has SD 1."""
    first_mean, second_mean = points[~second].mean(0), points[second].mean(0)
    spread = points - np.where(second[:, None], second_mean, first_mean)
    prior = 5 * points.shape[1]  # few points say little about their covariance
    axis = np.linalg.solve(spread.T @ spread + prior * np.eye(points.shape[1]), second_mean - first_mean)
    return np.asarray(points @ (axis / max(np.sqrt(axis @ axis), 1e-300)))


@kernel
def _kmeans(
    points: Floats, draws: Floats, rounds: int, centres: Floats, sizes: Floats, distances: Floats, labels: Ints
) -> None:
    count, dimensions = centres.shape
    for round_ in range(rounds):
        for k in range(count):
            if round_ == 0:  # the next seed, drawn with a chance that grows with distance
                chosen = int(draws[k] * len(points))
                if k:
                    left = 0.0
                    for n in range(len(points)):
                        left += draws[k] * np.sqrt(distances[n])
                    for chosen in range(len(points)):
                        left -= np.sqrt(distances[chosen])
                        if left <= 0:
                            break
                for d in range(dimensions):
                    centres[k, d] = points[chosen, d]
            for n in range(len(points)):
                distance = 0.0
                for d in range(dimensions):
                    distance += (points[n, d] - centres[k, d]) ** 2
                if k == 0 or distance < distances[n]:
                    distances[n], labels[n] = distance, k
        for k in range(count):
            sizes[k] = 0
        for n in range(len(points)):
            k = labels[n]
            sizes[k] += 1
            for d in range(dimensions):
                centres[k, d] += (points[n, d] - centres[k, d]) / sizes[k]


@kernel
def _fit_line(line: Floats, second: Bools, counts: Floats, result: Floats) -> None:
    """Measure the deepest dip in a histogram of the line, and fit it with two Gaussians."""
    n0 = n1 = m0 = m1 = s0 = s1 = 0.0
    for i in range(len(line)):
        x = line[i]
        if second[i]:
            n1, m1, s1 = n1 + 1, m1 + x, s1 + x * x
        else:
            n0, m0, s0 = n0 + 1, m0 + x, s0 + x * x
    m0, m1 = m0 / n0, m1 / n1
    s0, s1 = np.sqrt(max(s0 / n0 - m0 * m0, 1.0)), np.sqrt(max(s1 / n1 - m1 * m1, 1.0))
    low = min(m0 - 4 * s0, m1 - 4 * s1)
    step = (max(m0 + 4 * s0, m1 + 4 * s1) - low) / _BINS
    for x in line:
        if 0 <= (x - low) / step < _BINS:
            counts[1 + int((x - low) / step)] += 1

    total = mean = square = 0.0
    for b in range(_BINS):
        x = low + (b + 0.5) * step
        total, mean, square = total + counts[b + 1], mean + counts[b + 1] * x, square + counts[b + 1] * x * x
    variance = square / total - (mean / total) ** 2
    alone = -total * (np.log(max(variance, 1.0)) + variance / max(variance, 1.0))
    between = (m0 - low) / step, (m1 - low) / step
    likelihood = -np.inf
    for _ in range(60):
        a0 = a1 = b0 = b1 = c0 = c1 = better = 0.0
        for b in range(_BINS):
            count, x = counts[b + 1], low + (b + 0.5) * step
            if count:
                p0 = n0 / s0 * np.exp(-0.5 * ((x - m0) / s0) ** 2) + 1e-100
                p1 = n1 / s1 * np.exp(-0.5 * ((x - m1) / s1) ** 2) + 1e-100
                better += 2 * count * np.log((p0 + p1) / (n0 + n1))
                w0, w1 = count * p0 / (p0 + p1), count * p1 / (p0 + p1)
                a0, b0, c0 = a0 + w0, b0 + w0 * x, c0 + w0 * x * x
                a1, b1, c1 = a1 + w1, b1 + w1 * x, c1 + w1 * x * x
        if better < likelihood + 0.02:
            break
        likelihood, n0, n1, m0, m1 = better, a0, a1, b0 / a0, b1 / a1
        s0, s1 = np.sqrt(max(c0 / a0 - m0 * m0, 1.0)), np.sqrt(max(c1 / a1 - m1 * m1, 1.0))
    result[2], result[3] = likelihood - alone, max(s0, s1)
    result[4] = (m1 - m0) / np.sqrt((s0 * s0 + s1 * s1) / 2)
    result[5] = (m0 * s1 + m1 * s0) / (s0 + s1) + s0 * s1 * np.log(n0 / n1) / max(m1 - m0, 1.0)

    for b in range(_BINS):
        counts[b + 1] += counts[b]
    width = max(int(0.7 / step), 2)
    while width <= _BINS // 3:
        for b in range(max(width, int(between[0]) - width // 2), min(_BINS - 2 * width, int(between[1])) + 1):
            left = right = 0.0
            for k in range(b - width + 1):
                left = max(left, counts[k + width] - counts[k])
            for k in range(b + width, _BINS - width + 1):
                right = max(right, counts[k + width] - counts[k])
            # Square roots of Poisson counts have SD 1/2.
            dip = np.sqrt(2 * min(left, right) + 0.5) - np.sqrt(2 * (counts[b + width] - counts[b]) + 0.5)
            if dip > result[0]:
                result[0], result[1] = dip, low + (b + width / 2) * step
        width += max(width // 2, 1)
