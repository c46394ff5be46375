"""Carry what a person has done in another program over to the present units, which may have changed meanwhile."""

from itertools import count
from typing import NamedTuple

import numpy as np

from si_mci4sc.analysis.curation.log import Log
from si_mci4sc.analysis.curation.state import REMOVED, State, agreed, relabelled


class Conflict(ValueError):
    """Two edits that were made without knowing of each other concern the same spikes. The argument lists the units."""


class Saved(NamedTuple):
    """What another program showed before, and what it has saved since, in its own numbers."""

    before: State
    after: State  # whose labels are only those that have changed; one that was taken away has no words


def taken_in(log: Log, saved: Saved) -> State:
    """Return the present state with the clusters that a person has made, labelled or removed. All else stays."""
    (before, after), now = saved, log.state
    untouched, present, spikes = after.same_units(before), after.same_units(now), after.spikes()
    made = [one for one, labels in after.units.items() if (labels or one not in untouched) and one not in present]
    is_removed = (after.owners == REMOVED) & (before.owners != REMOVED) & (now.owners != REMOVED)
    is_moved = np.isin(after.owners, made) | is_removed

    known = [*now.same_units(before), *now.same_units(log.lister.automatic)]
    is_known = np.isin(now.owners, known) | ((now.owners == REMOVED) & (before.owners == REMOVED))
    if (is_contested := is_moved & ~is_known).any():
        contested = np.unique(np.where(after.owners == REMOVED, before.owners, after.owners)[is_contested])
        raise Conflict(", ".join(map(str, contested)))

    highest = max([*log.ids(), *after.units], default=0)
    spare, owners, units = count(highest + 1), np.where(is_moved, REMOVED, now.owners), dict(now.units)
    for cluster, unit in present.items():
        units[unit] = relabelled(units[unit], after.units[cluster])
    wanted = dict[int, int | None]()  # by a new unit's id for the time being
    for cluster in made:
        sources = np.unique(now.owners[spikes[cluster]]).tolist()
        owners[spikes[cluster]] = unit = next(spare)
        units[unit] = relabelled(agreed(now.units.get(one, {}) for one in sources), after.units[cluster])
        wanted[unit] = cluster
    for unit in np.setdiff1d(now.owners[is_moved], [REMOVED]).tolist():
        labels = units.pop(unit)
        if (is_left := owners == unit).any():
            owners[is_left] = rest = next(spare)
            units[rest], wanted[rest] = labels, None
    return _named(log, State(owners, dict(sorted(units.items()))), wanted)


def _named(log: Log, state: State, wanted: dict[int, int | None]) -> State:
    """Give each new unit the id that its spikes have had, or else its cluster's number if that is above all ids."""
    listing, highest, names = log.lister.listing(state), max(log.ids(), default=0), dict[int, int]()
    had = {frozenset(own["spikes"].items()): int(unit) for one in log.listings for unit, own in one.items()}
    for unit, number in wanted.items():
        old = had.get(frozenset(listing[str(unit)]["spikes"].items()))
        if old is not None and old not in state.units and old not in names.values():
            names[unit] = old
        elif number is not None and number > highest:
            names[unit] = number
    spare = count(max([highest, *names.values()]) + 1)
    names |= {unit: next(spare) for unit in wanted if unit not in names}
    return log.lister.state({str(names.get(int(unit), unit)): own for unit, own in listing.items()})
