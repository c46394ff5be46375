"""Settle which tile keeps a cell at a border, so that it is neither doubled nor lost.

A template belongs to the tile that holds its largest channel. But a cell may be about as large on both sides, and two
tiles then disagree by chance. So each offers all templates that are nearly its own, and copies are paired off.
"""

from collections.abc import Sequence

import numpy as np

from si_mci4sc.base.arrays import Bools, Ints
from si_mci4sc.sorter.matching.templates import Template, best_lag, distance_bounds

_OFFERED, _UNDISPUTED = 0.8, 2.0  # claims from which a template is offered, and no other tile can offer its copy
_COPY = 0.35  # of its size, within which another tile's template may be of the same spikes


def _claim(template: Template, core: Ints) -> float:
    """Return a template's largest size on a channel of the core, over its largest on any other."""
    sizes, is_inside = np.linalg.norm(template.shape, axis=1), np.isin(template.channels, core)
    return float(sizes[is_inside].max(initial=0) / sizes[~is_inside].max(initial=1e-9))


def kept_at_borders(templates: Sequence[Template], tiles: Ints, cores: Sequence[Ints]) -> Bools:
    """Choose among the templates of all tiles, given the tile that each is from. They must share one window."""
    claims = np.array([_claim(template, cores[tile]) for template, tile in zip(templates, tiles, strict=True)])
    is_kept = claims >= _OFFERED
    disputed = np.flatnonzero(is_kept & (claims < _UNDISPUTED))
    energies, bounds = distance_bounds([templates[u] for u in disputed.tolist()])
    scales = np.maximum.outer(energies, energies)
    may_be_copies = (bounds < _COPY**2 * scales) & (tiles[disputed, None] < tiles[disputed])
    pairs = []
    for i, j in np.argwhere(may_be_copies):
        product = best_lag(templates[disputed[i]], templates[disputed[j]])[1]
        pairs.append(((energies[i] + energies[j] - 2 * product) / scales[i, j], disputed[i], disputed[j]))
    paired = set[tuple[int, int]]()  # a template has one copy in each other tile: a second is a similar cell
    for apart, u, v in sorted(pairs):
        if apart < _COPY**2 and paired.isdisjoint(own := {(u, tiles[v]), (v, tiles[u])}):
            paired |= own
            is_kept[u if claims[u] < claims[v] else v] = False
    return is_kept
