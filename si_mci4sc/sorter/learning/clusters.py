"""A cluster: snippets that are aligned on their mean waveform."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints, middle
from si_mci4sc.sorter.matching.templates import distance_bounds
from si_mci4sc.sorter.table.features import LONGEST_LAG, slopes
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, RAISED, noise_factor
from si_mci4sc.sorter.table.snippets import Snippets

CORE = 12  # strongest channels, which tell one waveform from another
_FEATURES, _COMPONENTS = 96, (12, 28)  # that a decision reads, and the least and most on each channel
_GLIMPSED = 400  # snippets, at most, in a cluster's mean
_CLEARLY_HIGHER = 1.2  # than the centre, for another peak to take its place: a spike's two phases may be about equal
_FARTHEST_STEP, _LEAST_AMPLITUDE = 1.5, 0.5  # in samples, and relative: beyond them Newton's step is not trusted
_WIENER_MARGIN, _SMOOTHED = 1.3, 7  # on what noise gives a component, and components over which its power is measured
_LEFT_OUT = 1.5  # energy, in noise variances, that a small waveform may leave on other channels
_LARGE_ENERGY, _LARGE_ALLOWANCE = 1000, 3  # a larger one may leave out more, up to so many times more
_SWEEPS, _LEAST_SWEEPS = 600, 50  # of a raised noise, from which its covariance is measured
_CALMER, _WITH_PARTS = 0.9, 1.5  # the share of them that is used, and how much louder a snippet is with its parts
_FINE = 4  # steps in a sample, at which two means are aligned
_TETRODE = 4  # channels, which are always kept
_WHITENINGS: WeakKeyDictionary[Snippets, dict[object, Floats | None]] = (
    WeakKeyDictionary()
)  # by the sweeps that gave them


@dataclass(frozen=True, eq=False)
class Cluster:
    """In noise SDs."""

    snippets: Snippets
    channels: Ints  # (c,) where the mean stands out of its own noise, strongest first
    mean: Floats  # (c, components)

    @classmethod
    def of(cls, snippets: Snippets, channel: int | None = None) -> "Cluster":
        """Average snippets that peak near a channel, by default the first one's, and centre them on the peak."""
        layout, some = snippets.layout, snippets.at_most(_GLIMPSED)
        mean = some.mean(channels := layout.around(snippets.records["channel"][0] if channel is None else channel))
        heights = np.abs(mean @ layout.components).max(0)
        if heights.max() > _CLEARLY_HIGHER * heights[layout.window.before]:
            snippets = snippets.shifted(heights.argmax() - layout.window.before)
            mean = snippets.at_most(_GLIMPSED).mean(channels)
        order, mean = denoised(mean, len(some))
        return cls(snippets, channels[order], mean)

    def __len__(self) -> int:
        return len(self.snippets)

    @cached_property
    def shape(self) -> Floats:
        """The mean waveform, (c, samples)."""
        return np.asarray(self.mean @ self.snippets.layout.components)

    @cached_property
    def norm(self) -> float:
        """Of that."""
        return float(np.linalg.norm(self.mean))

    @cached_property
    def noise(self) -> float:
        """The `noise_factor` of a typical snippet."""
        return float(noise_factor(middle(self.snippets.records["noise"])))

    @property
    def is_matched(self) -> bool:
        """Whether a template has found some of its snippets."""
        return bool((self.snippets.records["template"] != NO_TEMPLATE).any())

    def part(self, rows: Ints) -> "Cluster":
        """Some of its snippets, each moved onto the mean of them all by one Newton step."""
        snippets, channels = self.snippets[rows], self.channels[:CORE]
        features, mean, slope = _with_slope(snippets, channels)
        amplitudes = np.maximum(features @ mean / max(float(mean @ mean), 1e-9), _LEAST_AMPLITUDE)
        delays = -(features @ slope) / (amplitudes * (slope @ slope + 1))
        strongest = channels[(mean.reshape(len(channels), -1) ** 2).sum(1).argmax()]
        return Cluster.of(snippets.shifted(np.clip(delays, -_FARTHEST_STEP, _FARTHEST_STEP)), strongest)


def _with_slope(snippets: Snippets, channels: Ints) -> tuple[Floats, Floats, Floats]:
    count = min(int(np.clip(_FEATURES // len(channels), *_COMPONENTS)), len(snippets.layout.components))
    features = snippets.weights(channels, count).reshape(len(snippets), -1)
    mean = features.mean(0)
    return features, mean, (mean.reshape(-1, count) @ slopes(snippets.layout.window)[:count, :count]).ravel()


def features_of(snippets: Snippets, channels: Ints, like: Cluster | None = None) -> tuple[Floats, Floats]:
    """(n, channels * components) around their mean, blind to small errors of alignment; and that mean.

    They are in SDs of the local noise of a cluster that they are `like`, if one is given.
    """
    features, mean, slope = _with_slope(snippets, channels)
    if like and like.noise > 1:
        white = whitening(like, channels, len(mean) // len(channels))
        features, mean, slope = (np.dot(one, white) for one in (features, mean, slope))
    slope /= max(float(np.linalg.norm(slope)), 1e-9)
    features -= mean
    features -= np.outer(features @ slope, slope)
    return features, mean


def whitening(cluster: Cluster, channels: Ints, count: int) -> Floats:
    """What a cluster's features are multiplied by, so that its local noise has variance 1: a matrix, or a number."""
    sweeps = cluster.snippets.sweeps
    if cluster.noise < RAISED - 1 or sweeps is None:
        return np.array(cluster.noise**-0.5, np.float32)
    order = np.argsort(channels)
    key = frozenset(cluster.channels[:CORE].tolist()), tuple(channels[order].tolist()), count
    known = _WHITENINGS.setdefault(sweeps, {})
    white = known[key] if key in known else known.setdefault(key, _whitening(sweeps, *key))
    places = (np.argsort(order)[:, None] * count + np.arange(count)).ravel()
    return np.array(cluster.noise**-0.5, np.float32) if white is None else np.asarray(white[np.ix_(places, places)])


def _whitening(sweeps: Snippets, homes: frozenset[int], channels: tuple[int, ...], count: int) -> Floats | None:
    sweeps = sweeps[np.isin(sweeps.records["channel"], list(homes))].at_most(_SWEEPS)
    if len(sweeps) < _LEAST_SWEEPS:
        return None
    noise = sweeps.weights(np.array(channels), count).reshape(len(sweeps), -1)
    energies = (noise**2).sum(1)
    noise = noise[energies <= np.quantile(energies, _CALMER)]  # the others hold spikes
    values, vectors = np.linalg.eigh(noise.T @ noise / len(noise))
    edge = (1 + np.sqrt(len(values) / len(noise))) ** 2  # Marchenko and Pastur's
    values = np.where(values > edge, values * _WITH_PARTS, 1)
    return np.asarray(vectors / np.sqrt(values) @ vectors.T, np.float32)


def denoised(mean: Floats, count: int) -> tuple[Ints, Floats]:
    """The rows of an average of `count` snippets that hold signal, strongest first, with less noise."""
    power = mean**2
    top = power[np.argsort(-power.sum(1), kind="stable")[:3]].mean(0)
    taper = np.hanning(_SMOOTHED + 2)[1:-1]
    smooth = np.convolve(top, taper, "same") / np.convolve(np.ones(len(top)), taper, "same")
    passed = np.maximum(1 - _WIENER_MARGIN / (count * np.maximum(smooth, 1e-30)), 0)  # a Wiener filter
    if not passed.any():
        passed[:] = 1
    mean, freedom = mean * passed, (passed**2).sum()
    energy = (mean**2).sum(1) - freedom / count
    order = np.argsort(-energy, kind="stable")
    seen = np.where(energy > 2 * np.sqrt(2 * freedom) / count, energy, 0)[order]
    left_out = np.cumsum(seen[::-1])[::-1]
    allowed = _LEFT_OUT * (1 + min(left_out[0] / _LARGE_ENERGY, _LARGE_ALLOWANCE))
    order = order[: max((left_out > allowed).sum(), _TETRODE)]
    values, vectors = np.linalg.eigh(mean[order] @ mean[order].T)
    rank = max(int((values > (np.sqrt(len(order)) + np.sqrt(freedom)) ** 2 / count).sum()), 1)
    return order, (vectors[:, -rank:] @ vectors[:, -rank:].T @ mean[order]).astype(np.float32)


def aligned_pairs(clusters: list[Cluster], limits: Floats) -> list[tuple[int, int, float, float]]:
    """Those whose means lie within their limit: the two, the lag of the second, and their share of the limit."""
    energies, bounds = distance_bounds(clusters)
    firsts, seconds = np.nonzero(np.triu((bounds < limits**2) & (limits > 0), 1))
    pairs = []
    for first in np.unique(firsts).tolist():
        others = seconds[firsts == first]
        lags, products = _best_lags(clusters[first], [clusters[other] for other in others])
        shares = np.sqrt(np.maximum(energies[first] + energies[others] - 2 * products, 0)) / limits[first, others]
        pairs += [
            (first, *pair) for pair in zip(others.tolist(), lags.tolist(), shares.tolist(), strict=True) if pair[2] < 1
        ]
    return pairs


def _best_lags(cluster: Cluster, others: list[Cluster]) -> tuple[Floats, Floats]:
    """By how much each of the others comes later than a cluster, and their products once aligned."""
    layout = cluster.snippets.layout
    means = np.zeros((len(others), len(layout.channels), cluster.mean.shape[1]), np.float32)
    for row, other in zip(means, others, strict=True):
        row[other.channels] = other.mean
    size = layout.window.length + LONGEST_LAG
    own, theirs = (fft.rfft(mean @ layout.components, size) for mean in (cluster.mean, means[:, cluster.channels]))
    lags = np.arange(-LONGEST_LAG * _FINE, LONGEST_LAG * _FINE + 1)
    products = _FINE * fft.irfft((own.conj() * theirs).sum(1), _FINE * size)[:, lags]
    return lags[products.argmax(1)] / _FINE, products.max(1)
