"""Which unit each spike of the automatic result is in, and how a person has labelled the units."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Ints, rows_by_label
from si_mci4sc.sorter.engine.results import BETWEEN, QUALITY, Results

REMOVED = -1
NOISE = "noise"
GRADES = "good", "mua", NOISE  # the words of the label `quality` that decide how a unit is used
Step = dict[str, Any]  # a curation in SpikeInterface's format, with whole numbers for ids and every new id given
Labels = dict[str, list[str]]  # of one unit, by their kind


class State(NamedTuple):
    """A curation of some spikes."""

    owners: Ints  # the id of each spike's unit, or REMOVED
    units: dict[int, Labels]  # by their ids, in order

    @classmethod
    def of(cls, results: Results) -> "State":
        """Return the state that some results show, of their own spikes."""
        kinds = (results.manual_labels or {}).items()
        units = {
            unit: {kind: words[index].split(BETWEEN) for kind, words in kinds if words[index]}
            for index, unit in enumerate(results.unit_ids.tolist())
        }
        return cls(results.unit_ids[results.spikes["unit_index"]], dict(sorted(units.items())))

    def places(self) -> Ints:
        """Return the place of each spike's unit among the units, counted from 1. Removed spikes have 0."""
        return np.searchsorted([REMOVED, *self.units], self.owners)

    def spikes(self) -> dict[int, Ints]:
        """Return the indices of each unit's spikes."""
        return dict(zip(self.units, rows_by_label(self.places(), len(self.units) + 1)[1:], strict=True))

    def equals(self, other: "State") -> bool:
        """Tell whether another state has the same units with the same labels."""
        return self.units == other.units and np.array_equal(self.owners, other.owners)

    def same_units(self, other: "State") -> dict[int, int]:
        """For each unit that has just the spikes of a unit of another state, give the id of that one."""
        ours, theirs, ids = self.places(), other.places(), [REMOVED, *other.units]
        sizes, their_sizes = np.bincount(ours, minlength=len(self.units) + 1), np.bincount(theirs, minlength=len(ids))
        guesses = np.zeros(len(sizes), np.int64)
        guesses[ours] = theirs
        shared = np.bincount(ours[guesses[ours] == theirs], minlength=len(sizes))
        is_same = (guesses > 0) & (shared == sizes) & (sizes == their_sizes[guesses])
        silent = {unit for unit, size in zip(ids, their_sizes, strict=True) if not size}
        return {
            unit: ids[guesses[place]] if sizes[place] else unit
            for place, unit in enumerate(self.units, 1)
            if is_same[place] or (not sizes[place] and unit in silent)
        }

    def without_noise(self) -> "State":
        """Remove the units that are labelled as noise."""
        gone = [unit for unit, labels in self.units.items() if NOISE in graded(labels.get(QUALITY, []))]
        units = {unit: labels for unit, labels in self.units.items() if unit not in gone}
        return State(np.where(np.isin(self.owners, gone), REMOVED, self.owners), units)


def graded(words: Iterable[str]) -> list[str]:
    """Spell good, mua and noise in lower case, and list each word once."""
    return list(dict.fromkeys(plain if (plain := word.strip().casefold()) in GRADES else word for word in words))


def agreed(labels: Iterable[Labels]) -> Labels:
    """Return the labels that all of some units have."""
    first, *others = list(labels) or [{}]
    return {kind: words for kind, words in first.items() if all(one.get(kind) == words for one in others)}


def relabelled(labels: Labels, changes: Labels) -> Labels:
    """Replace some kinds of a unit's labels. A kind with no words is taken away."""
    return {kind: words for kind, words in (labels | changes).items() if words}


def stamp(spikes: np.ndarray, state: State) -> str:
    """Name a state of some spikes: by a digest of their times and units, a hyphen, and a digest of the labels."""
    is_kept = state.owners != REMOVED
    times = hashlib.sha256()
    for column in spikes["segment_index"], spikes["sample_index"], state.owners:
        times.update(column[is_kept].astype("<i8", copy=False).data)
    labels = [[unit, {kind: BETWEEN.join(words) for kind, words in own.items()}] for unit, own in state.units.items()]
    return f"{times.hexdigest()[:16]}-{hashlib.sha256(json.dumps(labels, sort_keys=True).encode()).hexdigest()[:8]}"


def applied(state: State, steps: Iterable[Step]) -> State:
    """Take steps as SpikeInterface does: labels first, which parts inherit and a merge keeps where all agree."""
    for step in steps:
        owners, units, spikes = state.owners.copy(), dict(state.units), state.spikes()
        for one in step.get("manual_labels", []):
            units[one["unit_id"]] = relabelled(units[one["unit_id"]], one["labels"])
        for unit in step.get("removed", []):
            owners[spikes[unit]] = REMOVED
            del units[unit]
        for merge in step.get("merges", []):
            owners[np.concatenate([spikes[unit] for unit in merge["unit_ids"]])] = merge["new_unit_id"]
            units[merge["new_unit_id"]] = agreed([units.pop(unit) for unit in merge["unit_ids"]])
        for split in step.get("splits", []):
            own, labels = spikes[split["unit_id"]], units.pop(split["unit_id"])
            owners[own] = split["new_unit_ids"][-1]  # of the spikes that no list names
            for unit, indices in zip(split["new_unit_ids"], split["indices"], strict=False):
                owners[own[indices]] = unit
            units |= dict.fromkeys(split["new_unit_ids"], labels)
        state = State(owners, dict(sorted(units.items())))
    return state
