"""From a cluster to its template: the mean, how it varies from spike to spike, and how it drifts (Camarda's A4)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, middle, robust_sd, spread
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.vectors import LANES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning.clusters import CORE, Cluster, denoised, features_of
from si_mci4sc.sorter.learning.score import principal_axes
from si_mci4sc.sorter.matching.templates import LEAST_VARIANCE, MAX_RANK, Template, make_template
from si_mci4sc.sorter.table.snippets import Snippets

VARIABILITY = 0.04, 0.12  # of a cell's size: the least and the most that its shape is allowed to vary
_LARGE, _TELLING = 12.0, 7e6  # noise SDs, and spikes times their fourth power: from here a variation of 6 % shows
_SOME_VARY_MORE = 1.3  # the allowance on the median of such cells
_AVERAGED, _SIZED, _GLIMPSED = 1000, 400, 50  # snippets, at most: in a template, its sizes, and a first median
_VARIED = 32  # clusters, which show how much a cell's spikes vary
_OUTLIER_SD = 4
_AMPLITUDE_SD = 0.03  # no cell is steadier than this
_CUT_OFF, _HIDDEN_SD = 6.0, 0.7  # noise SDs: the threshold hides how much a fainter cell's amplitudes vary
_EIGEN_MARGIN, _FOLLOWING_MARGIN = 1.1, 1.5  # on what noise alone gives each of these estimates
_KNOTS, _PER_KNOT = 24, 30  # of a template's track through time, at most, and snippets for each
_BEYOND_CHANCE = 3  # times the variance that noise would give a track
_TRACK_ERROR = 0.1  # share of a track's variance that stays in the covariance, since a changing cell is known less well

Allowed = Callable[[Floats, Floats], Floats]  # from the variations of a mean, to those that a sorter's model has


class Fitted(NamedTuple):
    """A template, and what else its cluster showed."""

    template: Template
    sizes: Floats  # of some of its spikes, in noise SDs
    variability: float  # of its shape, as a share of its size; NaN if it is too small to tell


def fit_template(cluster: Cluster, duration: int, allowed: Allowed | None = None) -> Fitted:
    """Clean a cluster of its outliers, and fit the rest. Its spikes were counted over so many samples."""
    snippets, layout = cluster.snippets.at_most(_AVERAGED), cluster.snippets.layout
    around = layout.around(cluster.channels[0])
    # A fault on a far channel would enter the mean too, and the template would then match such faults.
    views = (
        features_of(snippets, cluster.channels[:CORE])[0],
        snippets.weights(around, LANES).reshape(len(snippets), -1),
    )
    distances = np.array(
        [np.sqrt(np.linalg.norm(view - middle(view[spread(len(view), _GLIMPSED)].T), axis=1)) for view in views]
    )
    is_near = middle(distances) + _OUTLIER_SD * robust_sd(distances) >= distances.T
    typical = np.flatnonzero(is_near.all(1))
    snippets = snippets[typical]
    order, mean = denoised(snippets.mean(around), len(snippets))
    channels = around[order]

    features = features_of(snippets, channels[:CORE], cluster)[0]
    changes, shape = variations(features, mean) @ layout.components, mean @ layout.components
    template = make_template(
        channels, shape, allowed(changes, shape) if allowed else changes, cluster.snippets.spikes / duration
    )

    core = (template.basis[:, :CORE] @ layout.components.T).reshape(len(template.mean), -1)
    seen = cluster.snippets.at_most(_AVERAGED).weights(channels[:CORE], len(layout.components))
    coefficients = seen.reshape(len(seen), -1) @ core.T
    sizes = coefficients[spread(len(seen), _SIZED), 0] / max(core[0] @ core[0], 1e-9)
    is_telling = template.norm > _LARGE and len(cluster) * template.norm**4 > _TELLING
    variability = np.linalg.norm(changes[1:], axis=(1, 2)).max(initial=0) / template.norm if is_telling else np.nan
    template = replace(_tracked(template, snippets, coefficients[typical]), noise=cluster.noise)
    return Fitted(template, sizes, float(variability))


def usual_variability(fits: list[Fitted]) -> float:
    """The most that one cell's shape varies in this recording, as its large cells show."""
    seen = [one.variability for one in fits if not np.isnan(one.variability)]
    return float(np.clip(_SOME_VARY_MORE * np.median(seen), *VARIABILITY)) if seen else VARIABILITY[1]


def variability_of(sets: list[Snippets], workers: Workers) -> float:
    """Return the `usual_variability` of the commonest of some templates, given the snippets of each."""
    commonest = [own for own in sorted(sets, key=len)[-_VARIED:] if len(own) >= LEAST_SPIKES]
    return usual_variability(workers.map(lambda own: fit_template(Cluster.of(own), 1), commonest))


def variations(features: Floats, mean: Floats) -> Floats:
    """(k, c, components): independent changes of a mean by one SD, beyond what noise would show in its features."""
    (count, size), core = features.shape, min(len(mean), CORE)
    axis = mean[:core, : size // core].ravel()
    scale = max(float(np.linalg.norm(axis)), 1e-9)
    along = features @ axis / scale
    amplitude_sd = np.sqrt(max(along.var() - 1, 0))
    # The part of the shape that follows the amplitude, as in a burst.
    follows = (along @ features - along @ along * axis / scale) / (count * max(amplitude_sd, 1))
    noise = size * along.var() / (count * max(amplitude_sd, 1) ** 2)
    follows *= max(1 - _FOLLOWING_MARGIN * noise / max(follows @ follows, 1e-9), 0)
    rest = features - np.outer(along, (axis / scale + follows * amplitude_sd / max(along.var(), 1)).astype(np.float32))

    (values, axes), ratio = principal_axes(rest, MAX_RANK), size / count
    is_clear = values > _EIGEN_MARGIN * (1 + np.sqrt(ratio)) ** 2  # Marchenko and Pastur's edge
    excess = values[is_clear] - 1 - ratio
    variances = (excess + np.sqrt(excess**2 - 4 * ratio)) / 2
    variances *= (1 - ratio / variances**2) / (1 + ratio / variances)  # the share that points the right way
    found = np.vstack([follows, axes[is_clear] * np.sqrt(variances)[:, None]])
    changes = np.zeros((len(found), *mean.shape))
    changes[:, :core, : size // core] = found.reshape(len(found), core, -1)
    if scale < _CUT_OFF:
        amplitude_sd = max(amplitude_sd, _HIDDEN_SD)
    changes[0] += max(amplitude_sd / scale, _AMPLITUDE_SD) * mean
    return changes


def _tracked(template: Template, snippets: Snippets, coefficients: Floats) -> Template:
    """Move what changes slowly out of a template's covariance and into its track."""
    knots = min(len(snippets) // _PER_KNOT, _KNOTS)
    if knots < 3:
        return template
    times, coefficients = snippets.times, coefficients - coefficients.mean(0)
    at = np.sort(times)[np.linspace(0, len(times) - 1, knots).astype(np.int64)]
    hats = np.maximum(1 - np.abs(np.interp(times, at, np.arange(knots))[:, None] - np.arange(knots)), 0)
    offsets = np.linalg.solve(hats.T @ hats + np.eye(knots), hats.T @ coefficients)
    slow = hats @ offsets
    by_chance = (coefficients - slow).var(0) * knots / len(times)
    offsets *= slow.var(0) > _BEYOND_CHANCE * by_chance + LEAST_VARIANCE
    if not offsets.any():
        return template
    slow = hats @ offsets
    values, vectors = np.linalg.eigh(template.covariance - slow.T @ slow / len(slow))
    covariance = (vectors * np.maximum(values, _TRACK_ERROR)) @ vectors.T + _TRACK_ERROR * slow.T @ slow / len(slow)
    covariance[0, 0] = max(covariance[0, 0], (_AMPLITUDE_SD * template.norm) ** 2)
    return replace(template, covariance=covariance, track=np.column_stack([at, offsets]))
