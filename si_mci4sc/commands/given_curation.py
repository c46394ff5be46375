"""Add a curation in SpikeInterface's format to a log, if it was made on the present units.

That format names a sorting only by its unit ids, which most sortings share. The report adds the name of the state. For
any other file, its place and its date are all that there is to go by.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import load

from si_mci4sc.analysis.curation.log import Log
from si_mci4sc.analysis.curation.state import State
from si_mci4sc.commands.runs import REPLACED
from si_mci4sc.commands.session import Session
from si_mci4sc.files.parameters import read_json
from si_mci4sc.plugin.inputs.curations import OtherUnits, curated_by, stamp_in
from si_mci4sc.plugin.inputs.edits import with_edits_of
from si_mci4sc.plugin.inputs.gui import GUI, GUI_FILE
from si_mci4sc.plugin.inputs.recordings import STAMP
from si_mci4sc.sorter.engine.folders import OUTPUT, automatic_folder
from si_mci4sc.sorter.engine.results import MANIFEST

Edits = str | os.PathLike[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]]
_MOST_BYTES = 2**29  # of a curation: its splits list spikes one by one
_REMEDY = "Curate the present report or analyzer"


def _check_stamp(given: str, name: str, log: Log) -> None:
    """A report from before labels were named gives only the part before the hyphen."""

    def names(stamp: str) -> bool:
        return given in (stamp, stamp.partition("-")[0])

    if not names(log.stamp):
        is_earlier = any(names(entry["on"]) for entry in log.entries)
        raise OtherUnits(
            f"{name} was made before the last curation of this sorting. {_REMEDY}, or go back first with --undo."
            if is_earlier
            else f"{name} is a curation of another sorting. {_REMEDY}."
        )


def _check_origin(path: Path, session: Session, log: Log, state: State) -> None:
    """Refuse a file that names no state, and would lead to this one, if it is known to be of other units."""
    written, insist = path.stat().st_mtime, f'If it is meant for these units, add "{STAMP}": "{log.stamp}" to it.'
    if path.parent.name == Path(GUI_FILE).parent.name and (beside := path.parents[1] / "sorting").is_dir():
        theirs, ours = load(beside).to_spike_vector(), session.results.spikes
        if not all(np.array_equal(theirs[field], ours[field]) for field in ("sample_index", "unit_index")):
            raise OtherUnits(f"{path} is a curation of another sorting: its analyzer has other spikes. {_REMEDY}.")
    if written < session.record.get(REPLACED, 0):
        raise OtherUnits(f"{path} dates from another sorting, which this one has replaced. {_REMEDY}. {insist}")
    if written > (automatic_folder(session.home) / OUTPUT / MANIFEST).stat().st_mtime:
        then, now, after = log.at(written).listings[-1], log.listings[-1], log.lister.listing(state)
        for unit in (one for one in now if one in then and after.get(one) != now[one]):
            old, new = then[unit]["labels"], after.get(unit, now[unit])["labels"]
            newer = [kind for kind, words in now[unit]["labels"].items() if old.get(kind) != words != new.get(kind)]
            if newer or then[unit]["spikes"] != now[unit]["spikes"]:
                raise OtherUnits(f"{path} dates from before unit {unit} was last curated. {_REMEDY}. {insist}")


def with_curation(session: Session, log: Log, edits: Edits) -> Log:
    """Return the log with a curation, which is a file or its content."""
    path = Path(edits) if isinstance(edits, str | os.PathLike) else None
    if path and path.is_file() and path.resolve() == (session.home / GUI_FILE).resolve():
        return with_edits_of(GUI, session.home, log, session.automatic, session.results)
    name, given = (str(path), read_json(path, _MOST_BYTES)) if path else ("The curation", edits)
    state = curated_by(given, name, log.state, log.ids(only_in_effect=True), max(log.ids(), default=0))
    if named := stamp_in(given):
        _check_stamp(named, name, log)
    elif path:
        _check_origin(path.resolve(), session, log, state)
    return log.with_edit(path.name if path else "Python", state)
