"""The log of a folder's edits, which only grows.

Each line of `edits.jsonl` is an entry with a `date` and a `source`. It names the state that it was made `on`, and the
one that it `gives`. It may hold a `change` of the units, or say which earlier entry it `undoes` or `redoes`. It may
also hold a `view`: what the files of Phy or of spikeinterface-gui showed then, by which their later edits are told.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.analysis.curation.listing import Lister, Listing, change_between, changed
from si_mci4sc.analysis.curation.state import State, applied, stamp
from si_mci4sc.base.storage import check_version, writing
from si_mci4sc.base.switching import current
from si_mci4sc.sorter.engine.folders import CURATED, LOG
from si_mci4sc.sorter.engine.results import Results

EDITS = "edits.json"  # in the curated folder: the entries that it was made from
_FORMAT_VERSION = 2
Entry = dict[str, Any]


class View(NamedTuple):
    """What another program's files showed, as units of its own numbering, with whatever else was noted of them."""

    state: State
    notes: dict[str, Any]


@dataclass(frozen=True)
class Log:
    """The entries for one automatic result. They are numbered from 0, and a longer log is a new object."""

    spikes: np.ndarray  # of the automatic result
    lister: Lister
    entries: tuple[Entry, ...] = ()

    @classmethod
    def read(cls, home: Path, automatic: Results) -> "Log":
        """Read a folder's log. If it has none, the edits that its curated folder lists are the start of one."""
        log, path = cls(automatic.spikes, Lister(State.of(automatic))), current(home, LOG)
        if path.exists():
            try:
                entries = [json.loads(line) for line in path.read_bytes().splitlines()]
            except ValueError:
                raise ValueError(f"{path} is damaged. Move it away: {CURATED}/{EDITS} has the edits too.") from None
        elif (path := current(home, CURATED) / EDITS).exists():
            stored = json.loads(path.read_bytes())
            if stored["format_version"] == 1:
                return log._with_steps(stored["curations"])
            entries = [
                one | {"format_version": stored["format_version"], "copied": True} for one in stored["curations"]
            ]
        else:
            return log
        check_version(max((one["format_version"] for one in entries), default=0), path, _FORMAT_VERSION)
        if entries and entries[0]["on"] != log.stamp:
            raise ValueError(f"{path} has the edits of another sorting. Move it, and {CURATED}/, out of {home}.")
        return replace(log, entries=tuple(entries))

    def _with_steps(self, curations: list[dict[str, Any]]) -> "Log":
        """Convert format 1, in which each curation is SpikeInterface's steps from the last state or from the first."""
        log = self
        for one in curations:
            state = applied(self.lister.automatic if one["starts_afresh"] else log.state, one["steps"])
            log = log.with_edit(one["source"], state, date=one["date"], copied=True)
        return log

    def save(self, folder: Path) -> None:
        """Write the log, which is whole at any moment."""
        with writing(folder / LOG) as file:
            file.writelines(json.dumps(entry).encode() + b"\n" for entry in self.entries)

    def save_edits(self, curated: Path) -> None:
        """List the edits that are in effect, in a folder of the units that they give."""
        edits = [{key: value for key, value in self.entries[n].items() if key != "view"} for n in self.in_effect]
        with writing(curated / EDITS) as file:
            file.write(json.dumps({"format_version": _FORMAT_VERSION, "curations": edits}).encode())

    @cached_property
    def _stacks(self) -> tuple[list[int], list[int]]:
        done, undone = list[int](), list[int]()
        for number, entry in enumerate(self.entries):
            if "undoes" in entry:
                undone.append(done.pop())
            elif "redoes" in entry:
                done.append(undone.pop())
            elif entry.get("change"):
                done, undone = [*done, number], []
        return done, undone

    @property
    def in_effect(self) -> list[int]:
        """The numbers of the edits that have not been undone."""
        return self._stacks[0]

    @cached_property
    def listings(self) -> list[Listing]:
        """The units at first, and after each entry."""
        found = [self.lister.listing(self.lister.automatic)]
        for entry in self.entries:
            if "undoes" in entry:
                found.append(found[entry["undoes"]])
            elif "redoes" in entry:
                found.append(found[entry["redoes"] + 1])
            else:
                found.append(changed(found[-1], entry.get("change", {})))
        return found

    @cached_property
    def state(self) -> State:
        """The present units."""
        return self.lister.state(self.listings[-1])

    @cached_property
    def stamp(self) -> str:
        """The name of the present state."""
        return str(self.entries[-1]["gives"]) if self.entries else stamp(self.spikes, self.lister.automatic)

    @property
    def kinds(self) -> list[str]:
        """The kinds of label, in the order in which they were first given."""
        described = [
            *self.listings[0].values(),
            *(own for one in self.entries for own in one.get("change", {}).values()),
        ]
        return list(dict.fromkeys(kind for own in described for kind in (own or {}).get("labels", {})))

    def until(self, count: int) -> "Log":
        """Return the log as it was when it had so many entries."""
        return replace(self, entries=self.entries[:count])

    def at(self, time: float) -> "Log":
        """Return the log as it was at a time, in seconds since 1970."""
        return self.until(sum(datetime.fromisoformat(entry["date"]).timestamp() <= time for entry in self.entries))

    def ids(self, only_in_effect: bool = False) -> set[int]:
        """Return all ids that units have had, or those of the automatic result and of the edits in effect."""
        numbers = self.in_effect if only_in_effect else range(len(self.entries))
        return {
            *self.lister.automatic.units,
            *(int(unit) for n in numbers for unit in self.entries[n].get("change", {})),
        }

    def views(self, tool: str) -> Iterator[tuple[int, Listing, dict[str, Any]]]:
        """List what was noted of a program's files: the entry's number, the units that they showed, and the notes."""
        listing = self.listings[0]
        for number, entry in enumerate(self.entries):
            if (view := entry.get("view")) and view["tool"] == tool:
                yield number, (listing := changed(listing, view["change"])), view["notes"]

    def _with(self, source: str, gives: str, **parts: Any) -> "Log":
        entry = {"format_version": _FORMAT_VERSION, "date": datetime.now(UTC).isoformat(), "source": source}
        return replace(self, entries=(*self.entries, entry | {"on": self.stamp, "gives": gives} | parts))

    def with_edit(self, source: str, state: State, view: View | None = None, **parts: Any) -> "Log":
        """Add the edit that leads to a state, if there is any. With a `view`, the source is the program showing it."""
        if change := change_between(self.listings[-1], self.lister.listing(state)):
            parts["change"] = change
        if view:
            before = [self.listings[0], *(listing for _, listing, _ in self.views(source))][-1]
            shown = change_between(before, self.lister.listing(view.state))
            parts["view"] = {"tool": source, "change": shown, "notes": view.notes}
        return (
            self._with(source, stamp(self.spikes, state) if change else self.stamp, **parts) if change or view else self
        )

    def undone(self) -> "Log | None":
        """Take back the last edit that is in effect, if there is one."""
        done = self._stacks[0]
        return self._with("undo", self.entries[done[-1]]["on"], undoes=done[-1]) if done else None

    def redone(self) -> "Log | None":
        """Make the edit that was last undone again, unless another has been made since."""
        undone = self._stacks[1]
        return self._with("redo", self.entries[undone[-1]]["gives"], redoes=undone[-1]) if undone else None
