"""Tell what a person has done in Phy since it was last shown the units.

Phy may have been open since before its files were last rewritten. So each rewriting is noted in the log, and the files
get a column with its version. Phy saves that column again as it loaded it, which says what the person started from.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from si_mci4sc.analysis.curation.listing import Listing
from si_mci4sc.analysis.curation.log import Log, View
from si_mci4sc.analysis.curation.merging import Saved, taken_in
from si_mci4sc.analysis.curation.phy_folder import GROUP, UNSORTED, VERSION, PhyFolder, table_of
from si_mci4sc.analysis.curation.phy_showing import NO_LABELS, Grades, showing
from si_mci4sc.analysis.curation.state import GRADES, NOISE, REMOVED, Labels, State, graded, stamp
from si_mci4sc.sorter.engine.folders import PHY
from si_mci4sc.sorter.engine.results import BETWEEN, QUALITY

_GROUPS, _MOVED = f"{table_of(GROUP)}/{GROUP}", f"phy.log/{GROUP}"  # a column goes by its file and its heading


def _heading(column: str) -> str:
    return column.partition("/")[2]


def _is_group(column: str) -> bool:
    return _heading(column).casefold() == GROUP


def _is_quality(column: str) -> bool:
    return _heading(column).casefold() in (GROUP, QUALITY)


def _words(cell: list[str]) -> list[str]:
    return [word for text in cell for word in text.split(BETWEEN)]


def _grades(cell: list[str]) -> list[str]:
    return [word for word in graded(_words(cell)) if word.casefold() != UNSORTED]


def _view(folder: PhyFolder, **notes: Any) -> View:
    """Return what a folder shows. A cluster's labels are its cells, each by its column, as a list of one text."""
    columns = {
        f"{name}/{heading}": own
        for name, table in folder.tables.items()
        for heading, own in table.items()
        if not NO_LABELS.fullmatch(heading)
    }
    groups = columns.get(_GROUPS, {})
    columns[_MOVED] = {cluster: word for cluster, word in folder.moves.items() if groups.get(cluster) == word}
    units = {
        cluster: {column: [own[cluster]] for column, own in columns.items() if cluster in own}
        for cluster in np.unique(folder.clusters).tolist()
    }
    versions = folder.tables.get(table_of(VERSION), {}).get(VERSION, {}).values()
    return View(State(folder.clusters, units), {"version": min(versions, default=None)} | notes)


def _without_noise(shown: State, now: State, grades: Grades) -> State:
    """Phy removes nothing, so a cluster that any column of quality calls noise counts as removed.

    That does not hold for the group of a present unit that the sorter calls noise, unless Phy's log shows it as chosen.
    """
    ours = {
        one
        for one, unit in shown.same_units(now).items()
        if grades.get(unit) == NOISE and QUALITY not in now.units[unit]
    }
    units = {
        cluster: {
            QUALITY: [
                word
                for column, cell in cells.items()
                if _is_quality(column) and not (cluster in ours and column == _GROUPS)
                for word in _grades(cell)
            ]
        }
        for cluster, cells in shown.units.items()
    }
    return State(shown.owners, units).without_noise()


def _new_labels(cells: Labels, old: Labels, held: list[str], inherited: list[list[str]], ours: str | None) -> Labels:
    """Return the labels that a person has changed, given a cluster's cells now and as they were.

    Its unit has the words `held` for its quality. A group is not the person's if the cluster may have `inherited` it,
    or if it is the sorter's own, `ours`, unless Phy's log shows that they chose it.
    """
    changes: Labels = {}
    for column in dict.fromkeys([*cells, *old]):
        was = old.get(column, old.get(_GROUPS, []) if _is_group(column) and column != _MOVED else [])
        cell = cells.get(column, was if _is_group(column) else [])
        if cell == was:
            continue
        if not _is_quality(column):
            changes[_heading(column)] = _words(cell)
            continue
        words = _grades(cell)
        if _is_group(column) and _MOVED not in cells:
            if words in inherited:
                continue
            words = [] if words == [ours] else words
        replaced = [*_grades(was), *GRADES * (_is_group(column) or bool(set(words) & set(GRADES)))]
        changes[QUALITY] = graded([*changes.get(QUALITY, [one for one in held if one not in replaced]), *words])
    return changes


class Phy:
    """An exported folder beside the log. `automatic` has the quality that each automatic unit was exported with."""

    def __init__(self, folder: PhyFolder, log: Log, automatic: Grades) -> None:
        self.folder, self.log, self._noted, self._automatic = folder, log, list(log.views(PHY)), automatic
        self._saved = _view(folder).state
        self._base = self._starting_point(automatic)
        for cluster, was in self._saved.same_units(self._base.state).items():  # Phy never takes a group away
            groups = {column: cell for column, cell in self._base.state.units[was].items() if column == _GROUPS}
            self._saved.units[cluster] = groups | self._saved.units[cluster]

    def _starting_point(self, automatic: Grades) -> View:
        """Choose what the person started from: the last save or rewriting that has the version of the files.

        A script may save clusters and leave the version. If it has numbers that Phy could not have given from there, it
        may have started from any rewriting since the last save.
        """
        views = self._first_views(automatic) + [(listing, notes) for _, listing, notes in self._noted]
        saved, version = self.log.lister.listing(self._saved), _view(self.folder).notes["version"]
        last = max(
            (place for place, (_, notes) in enumerate(views) if notes["version"] == version), default=len(views) - 1
        )
        first = max((place for place, (_, notes) in enumerate(views[: last + 1]) if not notes["is_ours"]), default=0)
        shown = views[last][0]
        if version is not None and all(one in shown or int(one) > max(map(int, shown)) for one in saved):
            first = last

        def likeness(place: int) -> tuple[int, int, int]:
            pairs = [(own, saved[number]) for number, own in views[place][0].items() if number in saved]
            same = sum(own["spikes"] == other["spikes"] for own, other in pairs)
            return same, sum(own == other for own, other in pairs) * (version is None), place

        listing, notes = views[max(range(first, last + 1), key=likeness)]
        return View(self.log.lister.state(listing), notes)

    def _first_views(self, automatic: Grades) -> list[tuple[Listing, dict[str, Any]]]:
        """List the export, and each state that was copied from a list of edits, which does not say what Phy showed."""
        exported, views = replace(self.folder, clusters=self.folder.exported, tables={}, moves={}), []
        for log in map(self.log.until, range(1 + sum("copied" in entry for entry in self.log.entries))):
            grades = {unit: automatic[was] for unit, was in log.state.same_units(log.lister.automatic).items()}
            state, notes = _view(showing(exported, log.state, grades, "0"), shows=log.stamp, is_ours=True)
            views.append((log.lister.listing(state), notes))
        return views

    def _edits(self, grades: Grades) -> Saved:
        before, after, now = self._base.state, self._saved, self.log.state
        same, present, spikes = after.same_units(before), after.same_units(now), after.spikes()
        was_kept, kept, changes = (
            _without_noise(before, now, grades),
            _without_noise(after, now, grades),
            dict[int, Labels](),
        )
        columns = {f"{name}/{heading}" for name, table in self.folder.tables.items() for heading in table} | {_MOVED}
        ungrouped = [cluster for cluster, cells in after.units.items() if _GROUPS not in cells]
        bare = np.unique(before.owners[np.isin(after.owners, ungrouped)])  # sources that have passed no group on
        firsts = after.same_units(self.log.lister.automatic)  # a unit that was removed has its first quality again
        for cluster in kept.units:
            old, inherited, unit = dict[str, list[str]](), [], present.get(cluster, REMOVED)
            if same.get(cluster) in was_kept.units:  # a table that is gone takes no label away
                old = {column: cell for column, cell in before.units[same[cluster]].items() if column in columns}
            elif cluster not in same:
                # Phy gives all parts the group of the largest source. Over several merges, which only its log shows,
                # that may be any of them.
                sources, sizes = np.unique(before.owners[spikes[cluster]], return_counts=True)
                sources = sources if self.folder.moves else sources[[sizes.argmax()]]
                inherited = [
                    _grades(before.units[one].get(_GROUPS, [])) for one in np.setdiff1d(sources, bare).tolist()
                ]
            held = now.units.get(unit, {}).get(QUALITY, [])
            ours = grades.get(unit, self._automatic.get(firsts.get(cluster, REMOVED)))
            labels = _new_labels(after.units[cluster], old, held, inherited, ours)
            changes[cluster] = {kind: words for kind, words in labels.items() if words or cluster in present}
        return Saved(was_kept, State(kept.owners, changes))

    def taken_in(self, grades: Grades) -> Log:
        """Add to the log what the person has done. `grades` has the sorter's quality of the present units."""
        if self._saved.equals(self._base.state):
            return self.log
        state = taken_in(self.log, self._edits(grades))
        shows = stamp(self.log.spikes, state) if self.is_current else None
        return self.log.with_edit(PHY, state, View(self._saved, _view(self.folder, shows=shows, is_ours=False).notes))

    @property
    def is_current(self) -> bool:
        """Whether the folder shows the present units, but for any edits that wait in it."""
        return bool(self._base.notes["shows"] == self.log.stamp)

    @property
    def holds_undone(self) -> bool:
        """Whether the folder shows edits of its own that have been undone."""
        saves = [number for number, *_ in self._noted if not self._base.notes["is_ours"]]
        last = max((number for number in saves if "change" in self.log.entries[number]), default=None)
        written = max((number for number, _, notes in self._noted if notes["is_ours"]), default=-1)
        return last is not None and last > written and last not in self.log.in_effect

    @property
    def is_ours(self) -> bool:
        """Whether the folder shows just what we have written into it."""
        return bool(self._base.notes["is_ours"]) and self._saved.equals(self._base.state)

    def rewritten(self, grades: Grades, columns: Mapping[str, Mapping[int, Any]]) -> tuple[PhyFolder, Log]:
        """Return the folder as it shows the present units, and the log that notes it, which is to be saved first."""
        used = max((int(number) for _, listing, _ in self._noted for number in listing), default=-1)
        new = showing(self.folder, self.log.state, grades, str(len(self.log.entries)), used, columns)
        return new, self.log.with_edit(PHY, self.log.state, _view(new, shows=self.log.stamp, is_ours=True))
