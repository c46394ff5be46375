"""The SD test, the χ² test and the projection test.

The paper compares events with the noise's covariance. Here they are compared with sweeps of
noise that went through the same steps, so that the error of that covariance, which thousands
of spikes would show, is part of the null hypothesis.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from si_mci4sc.base.arrays import Floats


class Residuals(NamedTuple):
    """What a model of the waveform leaves of some sweeps."""

    traces: Floats  # (n, channels, samples)
    chi2: Floats  # their squared Mahalanobis norms
    freedom: int  # of those norms


class SdTest(NamedTuple):
    """The SD at each (channel, sample), what noise alone gives, and the largest ratio of the two."""

    sd: Floats
    expected: Floats
    ratio: float
    p: float


class Dip(NamedTuple):
    """By what share the SD at the peak is below the noise's, and the share of spikes whose loss would do that."""

    depth: float
    p: float
    missed: float


class Projection(NamedTuple):
    """Two units on the line between their means, in noise SDs."""

    distance: float  # between the means, less what their own noise adds
    sd: float  # of the events around their own unit: 1 by the model, less for one cloud that was cut in two
    p: float  # of that SD
    first: Floats  # the events, from the midpoint
    second: Floats


def freedoms(mean: Floats, slope: Floats, strict: bool) -> Floats:
    """(k, channels * samples): the ways in which a spike may differ from the mean of its unit.

    Any spike may be a little early or late. Unless `strict`, it has its own amplitude on each channel.
    """
    amplitudes = (np.eye(len(mean))[:, :, None] * mean).reshape(len(mean), -1)
    return slope.reshape(1, -1) if strict else np.vstack([slope.ravel(), amplitudes])


def residuals(deviations: Floats, whitener: Floats, free: Floats, white: Floats | None = None) -> Residuals:
    """Take the `free` waveforms out of (n, channels, samples) deviations from a mean, which may be at hand `white`."""
    flat = deviations.reshape(len(deviations), whitener.shape[1])
    white, seen = flat @ whitener.T if white is None else white, (free @ whitener.T).astype(float)
    left, values, right = np.linalg.svd(seen, full_matrices=False)
    kept = values > 1e-4 * values.max(initial=0)  # a dead or copied channel adds no freedom
    along = white @ right[kept].T.astype(white.dtype)
    chi2 = np.einsum("nf,nf->n", white, white).astype(float) - (along**2).sum(1)
    traces = flat - along @ ((left[:, kept] / values[kept]).T @ free).astype(white.dtype)
    return Residuals(np.asarray(traces, np.float32).reshape(deviations.shape), chi2, len(whitener) - int(kept.sum()))


def sd_test(events: Floats, noise: Floats) -> SdTest:
    """Whether residual traces vary more, or less, than noise at any point of the waveform."""
    sd, expected = events.std(0, ddof=1), noise.std(0, ddof=1)
    live = expected > 1e-3 * expected.max()
    ratios = np.maximum(sd[live] / expected[live], 1e-6)
    halves = (len(events) - 1) / 2, (len(noise) - 1) / 2
    centre = np.diff([special.digamma(half) - np.log(half) for half in halves[::-1]])[0]
    scores = (2 * np.log(ratios) - centre) / np.sqrt(special.polygamma(1, halves).sum())
    # Neighbouring scores are correlated, so their sum of squares is fitted with a χ² law by three moments.
    standard = (noise - noise.mean(0))[:, live] / expected[live]
    between = (standard.T @ standard / (len(noise) - 1)) ** 2
    second, third = float((between**2).sum()), float((between @ between * between).sum())
    freedom = second**3 / third**2
    statistic = freedom + (scores @ scores - len(scores)) * np.sqrt(freedom / second)
    return SdTest(sd, expected, float(ratios.max()), float(special.chdtrc(freedom, max(statistic, 0))))


def dip_test(peaks: Floats, noise: Floats) -> Dip:
    """Whether the peaks of events vary less than noise, as when a threshold has missed the smallest."""
    ratio = float(peaks.std(ddof=1) / noise.std(ddof=1))
    cuts = np.linspace(-4, 3, 141)
    hazard = stats.norm.pdf(cuts) / special.ndtr(-cuts)
    sds = np.sqrt(1 + cuts * hazard - hazard**2)  # of a normal law that is cut off below
    missed = float(np.interp(-ratio, -sds, special.ndtr(cuts), left=0))
    return Dip(1 - ratio, float(special.fdtr(len(peaks) - 1, len(noise) - 1, ratio**2)), missed)


def chi2_test(events: Floats, noise: Floats) -> tuple[float, float]:
    """The ratio of the median χ² of events to that of noise, and the p-value of a shift to the right."""
    p = stats.mannwhitneyu(events, noise, alternative="greater", method="asymptotic").pvalue
    return float(np.median(events) / np.median(noise)), float(p)


def noise_along(noise: Floats, line: Floats) -> float:
    """The SD of whitened (n, freedom) sweeps in one direction."""
    return float((noise @ line).std(ddof=1) / np.linalg.norm(line)) if line.any() else 1.0


def projection_test(first: Floats, second: Floats, noise: Floats) -> Projection:
    """Project the whitened (n, freedom) events of two units. Each is left out of the line that it is projected on."""
    means = first.mean(0), second.mean(0)
    line = means[1] - means[0]
    length, scale = float(line @ line), noise_along(noise, line)

    def project(deviations: Floats, sign: int) -> tuple[Floats, float]:
        """The events, and what their noise adds to the squared distance. Each has pulled its own mean by a `share`."""
        along, squares, share = (
            deviations @ line,
            np.einsum("nf,nf->n", deviations, deviations),
            1 / (len(deviations) - 1),
        )
        products = along * (1 + share / 2) + sign * (length - sign * share * along - share * (2 + share) * squares) / 2
        lengths = np.maximum(length - 2 * sign * share * along + share**2 * squares, 1e-30)
        return np.asarray(products / (scale * np.sqrt(lengths))), float(squares.mean()) * share

    (low, chance), (high, more) = project(first - means[0], -1), project(second - means[1], 1)
    sides = low, high
    freedom = len(first) + len(second) - 2
    variance = sum(float(side.var()) * len(side) for side in sides) / freedom
    below = float(special.fdtr(freedom, len(noise) - 1, variance))
    distance = float(np.sqrt(max(length - chance - more, 0))) / scale
    return Projection(distance, float(np.sqrt(variance)), 2 * min(below, 1 - below), *sides)


def misclassification(distance: float) -> float:
    """The share of spikes that two equally active units lose to each other."""
    return float(special.ndtr(-distance / 2))
