"""Work out the clusters and tables with which a Phy folder shows a state. Removed spikes are shown as noise."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from si_mci4sc.analysis.curation.phy_folder import GROUP, UNSORTED, VERSION, Column, PhyFolder, is_phys_own, table_of
from si_mci4sc.analysis.curation.state import GRADES, NOISE, REMOVED, State
from si_mci4sc.base.arrays import Ints
from si_mci4sc.sorter.engine.results import BETWEEN, QUALITY, with_manual

_ID = "si_unit_id"
NO_LABELS = re.compile(rf"{VERSION}|{_ID}|channel_group|pouzat_.*")  # headings of the columns that we export
Grades = Mapping[int, str]  # the sorter's quality of each unit


def _unlabelled(clusters: Ints) -> State:
    return State(clusters, {number: {} for number in np.unique(clusters).tolist()})


def _numbered(folder: PhyFolder, state: State, used: int) -> tuple[Ints, dict[int, int]]:
    """Return each spike's cluster, and each cluster's unit. Old clusters keep their numbers; new ones exceed `used`."""
    shown, exported = _unlabelled(folder.clusters), _unlabelled(folder.exported)
    used, numbers = max([used, *shown.units, *exported.units]), state.same_units(exported) | state.same_units(shown)
    removed = State(np.where(state.owners == REMOVED, shown.owners, REMOVED), shown.units)
    whole, spare = removed.same_units(shown), count(max([used, *state.units]) + 1)
    wishes = [(unit, own, numbers.get(unit, unit if unit > used else None)) for unit, own in state.spikes().items()]
    wishes += [(REMOVED, own, whole.get(number)) for number, own in removed.spikes().items()]
    clusters, units = shown.owners.copy(), dict[int, int]()
    for unit, own, wanted in wishes:
        if len(own):
            clusters[own] = number = next(spare) if wanted is None or wanted in units else wanted
            units[number] = unit
    return clusters, units


def _fits(kind: str) -> bool:
    """Tell whether a kind of label can be a column of Phy's."""
    return bool(re.fullmatch(r"\w+", kind, re.ASCII) and not NO_LABELS.fullmatch(kind) and kind.casefold() != GROUP)


def showing(
    folder: PhyFolder,
    state: State,
    grades: Grades,
    version: str,
    used: int = -1,
    columns: Mapping[str, Mapping[int, Any]] | None = None,
) -> PhyFolder:
    """Return the folder as it should be. `columns` has further values of the units, by their headings."""
    clusters, units = _numbered(folder, state, used)
    numbers, firsts = np.unique(clusters, return_index=True)
    parents = dict(zip(numbers.tolist(), folder.clusters[firsts].tolist(), strict=True))
    columns = {_ID: {unit: unit for unit in state.units}, **(columns or {})}

    def cell(name: str, heading: str, old: Column, number: int) -> str:
        unit = units[number]
        words = state.units.get(unit, {}).get(QUALITY if heading == GROUP else heading, [])
        if heading == VERSION:
            return version
        if heading == _ID and unit == REMOVED:  # SpikeInterface reads no folder in which a cluster lacks an id
            return str(number + (max(state.units) + 1 if number in state.units else 0))
        if heading in columns:
            return str(columns[heading].get(unit, ""))
        if heading == GROUP and name == table_of(GROUP):
            return (
                NOISE if unit == REMOVED else str(with_manual([grades.get(unit, UNSORTED)], [BETWEEN.join(words)])[0])
            )
        if NO_LABELS.fullmatch(heading):
            return old.get(parents[number], "")
        if unit == REMOVED or name != table_of(heading) or not _fits(heading):
            return old.get(number, "")
        is_in_group = heading == QUALITY and number not in old and set(words) <= set(GRADES)
        return "" if is_in_group else BETWEEN.join(words)

    tables, present = dict(folder.tables), {heading for table in folder.tables.values() for heading in table}
    kinds = [kind for labels in state.units.values() for kind in labels if _fits(kind)]
    for heading in dict.fromkeys([GROUP, VERSION, *kinds, *(one for one in columns if one not in present)]):
        tables[table_of(heading)] = {heading: {}} | tables.get(table_of(heading), {})
    for name in filter(is_phys_own, list(tables)):
        tables[name] = {
            heading: {number: text for number in sorted(units) if (text := cell(name, heading, old, number))}
            for heading, old in tables[name].items()
        }
    is_needed = {name: name in folder.tables or any(table.values()) for name, table in tables.items()}
    return replace(folder, clusters=clusters, tables={name: own for name, own in tables.items() if is_needed[name]})
