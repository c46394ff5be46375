"""The score that decides whether spikes are one cell's or two: their log likelihood, waveforms and firing together.

Two cells differ from one only along the line between them. That line is chosen on half of the spikes, and the other
half is scored on it. Then the halves change places. So the noise on the line is 1, however many features there are.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.correlogram import REFRACTORY, Correlogram, Meetings
from si_mci4sc.sorter.learning.lines import fit_lines
from si_mci4sc.sorter.traces.chunks import CHUNK, STEP, WORKING_RATE

_NOISE = 1.05  # variance of whitened noise along a spike's shape, where faint cells add to it
_STEADIEST = 0.03  # of its size: no cell's spikes vary by less
# In amplitude they may vary by this much more than in shape, as in bursts. The fewer the channels, the less is allowed,
# since two cells then often differ in nothing else: on one wire by so much less.
_AMPLITUDE, _LESS_ON_A_WIRE = 0.142, 0.052
_AXES, _TRIED = 8, 3  # principal components that a line may mix, and from how many of the widest one is sought
_FARTHEST, _AGREEING = 24, 5  # spikes among which a rare cell is sought, and that give its direction
_PER_TREND, _MOST_TRENDS = 30, 8  # held-out spikes for each cosine of time that a mean may follow, and cosines


class Spikes(NamedTuple):
    """Those that are in question, in time order and in SDs of their local noise."""

    features: Floats  # (n, d), around their mean
    mean: Floats  # (d,)
    times: Floats  # in chunks
    size: float  # against which their variation is measured
    variability: float  # the share of that by which one cell's shape may vary in any direction
    channels: int
    dead_ms: float = 0.0  # within which no two can have been seen


class Division(NamedTuple):
    """Of some spikes into two cells."""

    gain: float  # by how much it raises the score
    second: Bools


def widest_variance(size: Floats | float, variability: float, channels: int, outward: Floats | float = 1.0) -> Floats:
    """That one cell may have along lines which have such cosines with its mean."""
    amplitude = _AMPLITUDE - _LESS_ON_A_WIRE / channels**2
    return np.asarray(_NOISE + size**2 * (variability**2 + (amplitude * outward) ** 2))


def best_division(spikes: Spikes, at_any_gain: bool = False) -> Division:
    """The likeliest that can be found. One that cannot raise the score is worked out only if that is asked."""
    gain, found = 0.0, []
    for held_out in _halves(spikes.times):
        lines = _principal_lines(spikes, ~held_out)
        gains = _gains(spikes, held_out, lines, np.zeros(len(lines)))
        gain += gains.max()
        found.append(lines[gains.argmax()])
    if gain + _firing_bound(spikes.times, spikes.dead_ms) <= 0 and not at_any_gain:
        return Division(gain, np.zeros(len(spikes.times), bool))
    second = _divided(spikes, np.array(found))
    if second.any() and not second.all():  # all the spikes give a better line than half of them
        second = _divided(spikes, np.vstack([found, _lines_between(spikes.features, second)]))
    return Division(gain + firing_gain(spikes.times, second, spikes.dead_ms), second)


def gain_of_two(spikes: Spikes, second: Bools, enough: float = np.inf) -> float:
    """By how much the score is higher with a given division than without. Past `enough`, no better line is sought."""
    halves = [half for half in _halves(spikes.times, second) if second[~half].any() and not second[~half].all()]
    sides = [(spikes.features[~half & second].mean(0), spikes.features[~half & ~second].mean(0)) for half in halves]

    def gains(lines: list[Floats]) -> Floats:
        tried = zip(halves, lines, sides, strict=True)
        return np.array([_gains(spikes, half, line, line @ (a + b) / 2)[0] for half, line, (a, b) in tried])

    firing, found = firing_gain(spikes.times, second, spikes.dead_ms), gains([_unit((a - b)[None]) for a, b in sides])
    if firing + found.sum() <= enough:
        found = np.maximum(found, gains([_lines_between(spikes.features[~half], second[~half])[1:] for half in halves]))
    return float(firing + found.sum())


def firing_gain(times: Floats, second: Bools, dead_ms: float = 0.0) -> float:
    """By how much likelier some ordered times are as two trains than as one."""
    apart = sum(_refractoriness(_meetings(times[side], dead_ms)) for side in (second, ~second))
    return apart - _refractoriness(_meetings(times, dead_ms))


def _meetings(times: Floats, dead_ms: float) -> Meetings:
    """Count the violations of the refractory period among some ordered times in chunks."""
    samples = np.round(times) * (STEP - CHUNK) + times * CHUNK
    return Correlogram.of(samples * 1000 / WORKING_RATE, None, dead_ms).within(REFRACTORY)


def _refractoriness(meetings: Meetings) -> float:
    """Return the log odds that a train keeps a refractory period, or 0 for one that does not: it may be multi-unit."""
    return max(meetings.refractory, 0.0)


def _firing_bound(times: Floats, dead_ms: float) -> float:
    """Return about the most that `firing_gain` can be."""
    meetings = _meetings(times, dead_ms)
    return _refractoriness(Meetings(0, meetings.chance / 2)) - _refractoriness(meetings)


def _halves(times: Floats, second: Bools | None = None) -> list[Bools]:
    """Every other spike, of each label if there are any."""
    counts: Ints = np.arange(len(times)) if second is None else np.where(second, second.cumsum(), (~second).cumsum())
    return [counts % 2 == half for half in range(2)]


def _lines_between(features: Floats, second: Bools) -> Floats:
    """(2, d): the line between the means of two sets, and Fisher's, which avoids what varies within them."""
    centred, apart = features - features.mean(0), features[second].mean(0) - features[~second].mean(0)
    prior = 2 * features.shape[1]  # few spikes say little about their covariance
    return _unit(
        np.array([apart, np.linalg.solve(centred.T @ centred + prior * np.eye(len(apart), dtype=np.float32), apart)])
    )


def _principal_lines(spikes: Spikes, chosen: Bools) -> Floats:
    """(lines, d): the widest principal components of some spikes, and Fisher's line for the two cells on each."""
    features = spikes.features[chosen]
    variances, axes = principal_axes(features, _AXES)
    points, widest = features @ axes.T, axes[:_TRIED]
    lines = widest
    for _ in range(2):
        second = _fit(spikes, chosen, lines, np.zeros(len(lines)), drifts=False)[2] > 0
        apart = (second - second.mean(1, keepdims=True)).astype(np.float32) @ points
        lines = _unit((apart / np.maximum(variances, _NOISE)) @ axes + 1e-6 * widest)
    return np.vstack([widest, lines, _line_to_outliers(features)])


def _line_to_outliers(features: Floats) -> Floats:
    """(1, d): towards the few distant spikes that agree best. A rare cell hardly shows in the principal components."""
    farthest = features[np.argsort(np.einsum("nd,nd->n", features, features))[-_FARTHEST:]]
    cosines = _unit(farthest) @ _unit(farthest).T
    nearest = np.argsort(cosines)[:, -_AGREEING:]
    return _unit(farthest[nearest[np.take_along_axis(cosines, nearest, 1).sum(1).argmax()]].mean(0)[None])


def principal_axes(features: Floats, count: int) -> tuple[Floats, Floats]:
    """The variances and the (count, d) directions of the widest axes of (n, d) features, the widest first."""
    if len(features) >= features.shape[1]:
        values, vectors = np.linalg.eigh(features.T @ features)
    else:
        values, mixtures = np.linalg.eigh(features @ features.T)
        vectors = features.T @ mixtures[:, -count:]
    return values[::-1][:count] / len(features), _unit(vectors.T[::-1][:count])


def _unit(lines: Floats) -> Floats:
    return np.asarray(lines / np.maximum(np.sqrt((lines**2).sum(1, keepdims=True)), 1e-20), np.float32)


def _fit(
    spikes: Spikes, chosen: Bools, lines: Floats, cuts: Floats, drifts: bool = True
) -> tuple[Floats, Floats, Floats]:
    seen = (lines @ spikes.features.T)[:, chosen]
    count = seen.shape[1]
    waves = np.arange(1, 1 + drifts * min(count // _PER_TREND, _MOST_TRENDS))
    trends = np.sqrt(2 / count) * np.cos(np.pi / count * np.outer(waves, np.arange(count) + 0.5), dtype=np.float32)
    caps = widest_variance(spikes.size, spikes.variability, spikes.channels, lines @ _unit(spikes.mean[None])[0])
    return fit_lines(seen, trends, _NOISE + (_STEADIEST * spikes.size) ** 2, caps, cuts)


def _gains(spikes: Spikes, held_out: Bools, lines: Floats, cuts: Floats) -> Floats:
    one, two, _ = _fit(spikes, held_out, lines, cuts)
    return two - one


def _divided(spikes: Spikes, lines: Floats) -> Bools:
    """All the spikes, on the line on which that gains most."""
    one, two, margins = _fit(spikes, np.ones(len(spikes.times), bool), lines, np.zeros(len(lines)))
    return np.asarray(margins[np.argmax(two - one)] > 0)
