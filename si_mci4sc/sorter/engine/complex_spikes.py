"""Make one unit of a cell's complex spikes, which the matcher finds as a first peak and some spikelets."""

from dataclasses import replace
from itertools import product
from typing import TypeVar

import numpy as np
from scipy import sparse

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.trains import LEAST_SPIKES, count_between
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, best_lag
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units
from si_mci4sc.sorter.units.parts import COMPLEX, LEADER, NONE, PART, SPIKELET, SPIKELETS_MS, TAIL, Parts

_WAKE_MS = 12.0  # after a complex spike's peak, by when all its parts have come
_SAME_PEAK = 0.35  # of its size, within which a template may match the same peaks as another
_HELD = 0.2  # of its size: the trail that a template of complex spikes holds within its own window
_LEAST_TRAIL, _USUAL_TRAIL = 0.48, 0.75  # a share of this quantile of all trails
_NEVER = 1e-12  # the rate of a template that only stands for its unit, and should match nothing
_Model = TypeVar("_Model", bound=Model)


def _families(model: Model, parts: Parts) -> list[tuple[Ints, Ints]]:
    """Return for each cell that has spikelets the templates that match its first peak, and those of the spikelets."""
    is_spikelet, templates = parts.spikelet_odds > 0, model.templates
    peaks = np.where(is_spikelet, parts.leaders[:, 0], np.arange(len(templates)))
    while is_spikelet[peaks].any():  # a spikelet may follow a larger one most closely
        peaks = peaks[peaks]
    links = np.zeros((len(templates),) * 2, bool)
    links[is_spikelet, peaks[is_spikelet]] = True
    # Simple spikes may be so common that the few complex ones among them show no excess.
    for u, v in product(np.unique(peaks[is_spikelet]), np.flatnonzero(~is_spikelet & (model.roles == NONE))):
        a, b = templates[u], templates[v]
        links[u, v] = a.norm**2 + b.norm**2 - 2 * best_lag(a, b)[1] < (_SAME_PEAK * a.norm) ** 2
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    kinds = [labels == name for name in np.unique(labels[is_spikelet & (model.norms > CLEAR_OF_NOISE)])]
    return [(np.flatnonzero(own & ~is_spikelet), np.flatnonzero(own & is_spikelet)) for own in kinds]


def _trail_sizes(peaks: Floats, spikelets: Floats, sizes: Floats | float = 1.0) -> Floats:
    """Sum the sizes of the spikelets that follow each of some ordered peaks, before the next."""
    stops = np.minimum(peaks + SPIKELETS_MS[1], np.append(peaks[1:], np.inf))
    totals = np.append(0, np.cumsum(sizes * np.ones(len(spikelets))))
    return np.asarray(totals[np.searchsorted(spikelets, stops)] - totals[np.searchsorted(spikelets, peaks)])


def with_complex_units(model: _Model, spikes: np.ndarray, parts: Parts) -> tuple[_Model, np.ndarray, Ints]:
    """Give the model a unit for each cell's complex spikes and one for their stray parts, and relabel the spikes.

    Also return the index that each template had, or that of the one that it is a copy of.
    """
    count = len(model.templates)
    if not (found := _families(model, parts)):
        return model, spikes, np.arange(count)
    trains, norms = model.trains(spikes), model.norms
    units, roles, families, copied = model.units.copy(), model.roles.copy(), model.families.copy(), []
    for family, (leaders, trail) in enumerate(found):
        spikelets = trail[norms[trail] > CLEAR_OF_NOISE]
        small, unit = np.sort(np.concatenate([trains[u] for u in spikelets])), units.max() + 1
        counts = np.array([np.count_nonzero(_trail_sizes(trains[u], small)) for u in leaders])
        if counts.sum() < LEAST_SPIKES:
            continue
        own = leaders[2 * counts > np.array([len(trains[u]) for u in leaders])]
        roles[leaders], roles[own], roles[trail], roles[spikelets] = LEADER, COMPLEX, PART, SPIKELET
        families[leaders] = families[trail] = family
        units[own], units[trail] = unit + 1, unit
        if not len(own):  # every unit has a template of its own
            copied.append(leaders[counts.argmax()])
            units, roles, families = np.append(units, unit + 1), np.append(roles, COMPLEX), np.append(families, family)
    model = model.select(sources := np.append(np.arange(count), copied).astype(np.int64))
    templates = [one if u < count else replace(one, rate=_NEVER) for u, one in enumerate(model.templates)]
    model = replace(model, templates=templates, roles=roles, families=families)

    # A unit that lost its own template to another is led by the next.
    names, mains = np.unique(units, return_index=True)
    labels = np.where(units == BACKGROUND, BACKGROUND, np.searchsorted(names[names != BACKGROUND], units))
    is_whole = (model.is_good | (roles == COMPLEX)) & (roles < SPIKELET)
    model, order = model.with_units(Units(labels, model.peak_lags, mains[names != BACKGROUND], is_whole))
    spikes["template_index"] = np.argsort(order)[spikes["template_index"]]
    spikes["unit_index"] = model.units[spikes["template_index"]]
    return model, spikes, sources[order]


def count_once(model: Model, spikes: np.ndarray) -> Bools:
    """Move the spikes that spikelets follow to their complex unit, in place. Tell which are more than a part of one."""
    is_kept = np.ones(len(spikes), bool)
    norms, rates = model.norms, np.array([template.rate for template in model.templates])
    for family in np.unique(model.families[(model.roles == COMPLEX) & (model.units != BACKGROUND)]):
        roles = np.where(model.families == family, model.roles, NONE)
        roles[(roles < SPIKELET) & (model.units == BACKGROUND)] = NONE
        own = spikes[rows := np.flatnonzero((roles != NONE)[spikes["template_index"]])]
        times, sizes = model.clock(own), own["amplitude"] * norms[own["template_index"]]
        found = roles[own["template_index"][order := np.argsort(times, kind="stable")]]
        is_peak = (found == LEADER) | (found == COMPLEX)
        peaks, parts, seem_complex = order[is_peak], order[found >= SPIKELET], found[is_peak] == COMPLEX
        spikelets = order[found == SPIKELET]
        trails = _trail_sizes(times[peaks], times[spikelets], sizes[spikelets])
        trails += _HELD * sizes[peaks] * seem_complex
        # An ill-solved collision can pass for one spikelet, but seldom for much of the usual trail.
        is_complex = trails > _LEAST_TRAIL * np.quantile(np.append(trails[trails > 0], 0), _USUAL_TRAIL)
        is_complex |= LEADER not in roles
        # Spikelets that overlap can pass for a second peak.
        is_late = count_between(times[peaks[is_complex]], times[peaks] - SPIKELETS_MS[1], times[peaks]) > 0
        is_kept[rows[peaks[is_late & (is_complex | seem_complex)]]] = False
        for role, is_moved in ((COMPLEX, is_complex & ~seem_complex), (LEADER, seem_complex & ~is_complex)):
            template, moved = np.argmax((roles == role) * rates), rows[peaks[is_moved]]
            spikes["amplitude"][moved] *= norms[spikes["template_index"][moved]] / norms[template]
            spikes["template_index"][moved], spikes["unit_index"][moved] = template, model.units[template]
        is_kept[rows[parts]] = (
            count_between(times[peaks[trails > 0]], times[parts] - _WAKE_MS, times[parts] + SPIKELETS_MS[0]) == 0
        )
    return np.asarray(is_kept & (spikes["unit_index"] != BACKGROUND) & (model.roles != TAIL)[spikes["template_index"]])
