"""Make one unit of a cell's complex spikes, which the matcher finds as a first peak and some spikelets."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from si_mci4sc.base.arrays import Bools
from si_mci4sc.base.trains import LEAST_SPIKES, count_between
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units
from si_mci4sc.sorter.units.parts import (
    COMPLEX,
    LEADER,
    NONE,
    PART,
    SPIKELET,
    SPIKELETS_MS,
    TAIL,
    are_in_wake,
    find_complexes,
    trail_sizes,
)

_MOSTLY = 0.5  # share of a leader's spikes that are complex, from which it is a template of theirs
_HELD = 0.2  # of its size: the trail that a template of complex spikes holds within its own window
_LEAST_TRAIL, _USUAL_TRAIL = 0.48, 0.75  # a share of this quantile of all trails
_NEVER = 1e-12  # the rate of a template that only stands for its unit, and should match nothing
_Model = TypeVar("_Model", bound=Model)


def with_complex_units(model: _Model, spikes: np.ndarray, is_cell: Bools) -> tuple[_Model, np.ndarray]:
    """Give the model a unit for each cell's complex spikes and one for their stray parts, and relabel the spikes."""
    per_ms, trains = model.whitener.grid.rate / 1000, model.trains(spikes)
    found = find_complexes(model.templates, trains, is_cell, per_ms)
    if not found:
        return model, spikes
    units, roles, families, copied = model.units.copy(), model.roles.copy(), model.families.copy(), []
    for family, (leaders, spikelets, parts) in enumerate(found):
        small, unit = np.sort(np.concatenate([trains[u] for u in spikelets])), units.max() + 1
        counts = np.array([np.count_nonzero(trail_sizes(trains[u], small, per_ms)) for u in leaders])
        if counts.sum() < LEAST_SPIKES:
            continue
        own = leaders[counts > _MOSTLY * np.array([len(trains[u]) for u in leaders])]
        roles[leaders], roles[own], roles[parts], roles[spikelets] = LEADER, COMPLEX, PART, SPIKELET
        families[leaders] = families[parts] = family
        units[own], units[parts] = unit + 1, unit
        if not len(own):  # every unit has a template of its own
            copied.append(leaders[counts.argmax()])
            units, roles, families = np.append(units, unit + 1), np.append(roles, COMPLEX), np.append(families, family)
    model = model.select(np.append(np.arange(len(is_cell)), copied).astype(np.int64))
    templates = [one if u < len(is_cell) else replace(one, rate=_NEVER) for u, one in enumerate(model.templates)]
    model = replace(model, templates=templates, roles=roles, families=families)

    # A unit that lost its own template to another is led by the next.
    names, mains = np.unique(units, return_index=True)
    labels = np.where(units == BACKGROUND, BACKGROUND, np.searchsorted(names[names != BACKGROUND], units))
    is_whole = (model.is_good | (roles == COMPLEX)) & (roles < SPIKELET)
    model, order = model.with_units(Units(labels, model.peak_lags, mains[names != BACKGROUND], is_whole))
    spikes["template_index"] = np.argsort(order)[spikes["template_index"]]
    spikes["unit_index"] = model.units[spikes["template_index"]]
    return model, spikes


def count_once(model: Model, spikes: np.ndarray) -> Bools:
    """Move the spikes that spikelets follow to their complex unit, in place. Tell which are more than a part of one."""
    is_kept, per_ms = np.ones(len(spikes), bool), model.whitener.grid.rate / 1000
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
        trails = trail_sizes(times[peaks], times[spikelets], per_ms, sizes[spikelets])
        trails += _HELD * sizes[peaks] * seem_complex
        # An ill-solved collision can pass for one spikelet, but seldom for much of the usual trail.
        is_complex = trails > _LEAST_TRAIL * np.quantile(np.append(trails[trails > 0], 0), _USUAL_TRAIL)
        is_complex |= LEADER not in roles
        # Spikelets that overlap can pass for a second peak.
        is_late = count_between(times[peaks[is_complex]], times[peaks] - SPIKELETS_MS * per_ms, times[peaks]) > 0
        is_kept[rows[peaks[is_late & (is_complex | seem_complex)]]] = False
        for role, is_moved in ((COMPLEX, is_complex & ~seem_complex), (LEADER, seem_complex & ~is_complex)):
            template, moved = np.argmax((roles == role) * rates), rows[peaks[is_moved]]
            spikes["amplitude"][moved] *= norms[spikes["template_index"][moved]] / norms[template]
            spikes["template_index"][moved], spikes["unit_index"][moved] = template, model.units[template]
        is_kept[rows[parts]] = ~are_in_wake(times[parts], times[peaks[trails > 0]], per_ms)
    return np.asarray(is_kept & (spikes["unit_index"] != BACKGROUND) & (model.roles != TAIL)[spikes["template_index"]])
