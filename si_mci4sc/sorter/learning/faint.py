"""Cells so faint that only their luckier spikes are found.

Those spikes give a template that is too large and a rate that is too low, and both raise the threshold of matching.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats
from si_mci4sc.sorter.matching.templates import Template, best_lag, distance_bounds

FAINT = 7.0  # noise SDs: of a larger cell hardly a spike is lost to the threshold
_LEAST_SPIKES = 30  # to see where their sizes end
_EDGE = 0.04  # the quantile of the sizes that stands for that end
_CUTS = np.linspace(-3, 1, 81)  # thresholds, in SDs above a cell's true size
_WORTH_REPORTING = 3.0  # odds against a spike: summed over its lags they halve, and at 1.5 it still raises the accuracy
_LOWEST = 3.7  # noise SDs: below this threshold noise gives a spike every other second
_MOST_RAISED = 20  # times, in one round
_APART = 0.85  # of its distance from silence: a template that is nearer another is cut off by that one


def cut_off(sizes: Floats) -> tuple[float, float]:
    """The true size of a cell whose found spikes have these sizes, in noise SDs, and the share that was not found."""
    if len(sizes) < _LEAST_SPIKES or sizes.mean() > FAINT:
        return float(sizes.mean()), 0.0
    found = special.ndtr(-_CUTS)
    means, edges = np.exp(-(_CUTS**2) / 2) / np.sqrt(2 * np.pi) / found, -special.ndtri((1 - _EDGE) * found)
    cut = np.abs(means - edges - (sizes.mean() - np.quantile(sizes, _EDGE))).argmin()
    return float(sizes.mean() - means[cut]), float(1 - found[cut])


def below_threshold(heights: Floats) -> float:
    """The share of a cell's spikes that never crossed a threshold, from the heights of the others over it.

    The heights are taken as a Gaussian that is cut off at 1, whose deciles show where.
    """
    if len(heights) < _LEAST_SPIKES / 2:
        return 0.0
    found = special.ndtr(-_CUTS)
    low, middle, high = (-special.ndtri((1 - share) * found) for share in (0.1, 0.5, 0.9))
    seen = np.quantile(heights, [0.1, 0.5, 0.9])
    above = (seen[1] - 1) / max(seen[2] - seen[0], 1e-9)
    return float(np.interp(-above, (_CUTS - middle) / (high - low), 1 - found, left=0))


def reaching_lower(templates: list[Template], sizes: dict[int, Floats]) -> list[Template]:
    """The templates, of which some faint ones have `sizes`, with the rates that give those their true thresholds."""
    (energies, bounds), templates = distance_bounds(templates), list(templates)
    for u, own in sizes.items():
        template, limit = templates[u], _APART**2 * energies[u]
        near = (v for v in np.flatnonzero(bounds[u] < limit) if v != u)
        if not any(energies[u] + energies[v] - 2 * best_lag(template, templates[v])[1] < limit for v in near):
            size, missed = cut_off(own)
            threshold = max(size / 2 - np.log(_WORTH_REPORTING * template.rate / (1 - missed)) / size, _LOWEST)
            variance = template.covariance[0, 0]
            gain = threshold**2 - (threshold - template.norm) ** 2 / (1 + variance) - np.log1p(variance)
            rate = np.exp(-gain / 2)  # with which a spike at the threshold just pays
            templates[u] = replace(template, rate=float(np.clip(rate, template.rate, _MOST_RAISED * template.rate)))
    return templates
