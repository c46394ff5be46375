"""Cells so faint that only their luckier spikes are found.

Those spikes give a template that is too large and a rate that is too low, and both raise the threshold of matching.
"""

from dataclasses import replace

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.sorter.matching.templates import Template, best_lag, distance_bounds
from si_mci4sc.sorter.units.missed import cut_off

_WORTH_REPORTING = 3.0  # odds against a spike: summed over its lags they halve, and at 1.5 it still raises the accuracy
_LOWEST = 3.7  # noise SDs: below this threshold noise gives a spike every other second
_MOST_RAISED = 20  # times, in one round
_APART = 0.85  # of its distance from silence: a template that is nearer another is cut off by that one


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
