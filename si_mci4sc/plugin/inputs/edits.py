"""Find the edits that Phy and spikeinterface-gui have saved into a folder, and that its log lacks."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from si_mci4sc.analysis.curation.log import Log
from si_mci4sc.analysis.curation.merging import Conflict
from si_mci4sc.analysis.curation.phy import Phy
from si_mci4sc.analysis.curation.phy_folder import CLUSTERS, PhyFolder
from si_mci4sc.plugin.inputs.gui import GUI, GUI_FILE, Gui
from si_mci4sc.sorter.engine.folders import (
    CURATED,
    LOG,
    OUTPUT,
    PHY,
    automatic_folder,
    automatic_results,
    groups_in,
    read_results,
)
from si_mci4sc.sorter.engine.results import MANIFEST, Results

_PLACES = {PHY: PHY, GUI: GUI_FILE}  # where each program saves


def grades_of(results: Results) -> dict[int, str]:
    """Return the sorter's label of each unit, by its id."""
    return dict(zip(results.unit_ids.tolist(), results.sorter_label.tolist(), strict=True))


def programs_in(home: Path) -> list[str]:
    """List the programs that have files in a folder."""
    return [PHY] * (home / PHY / CLUSTERS).exists() + [GUI] * (home / GUI_FILE).exists()


def phy_of(home: Path, log: Log, automatic: Results) -> Phy:
    """Read a folder's phy/."""
    return Phy(PhyFolder.read(home / PHY, automatic.spikes), log, grades_of(automatic))


def with_edits_of(program: str, home: Path, log: Log, automatic: Results, present: Results) -> Log:
    """Add to a log what a program has saved, if that is new."""
    try:
        return (
            phy_of(home, log, automatic).taken_in(grades_of(present)) if program == PHY else Gui(home, log).taken_in()
        )
    except Conflict as conflict:
        afresh = "start again from the present units with --phy" if program == PHY else "move that file away"
        raise ValueError(
            f"{home / _PLACES[program]} has edits of its clusters {conflict}, whose spikes another curation has "
            "merged, split or removed meanwhile. Take those edits back there, or the other curation with --undo, "
            f"or {afresh}."
        ) from None


def waiting(home: Path, log: Log, automatic: Results, present: Results) -> tuple[Log, list[str]]:
    """List the programs whose edits would change the units, or cannot be read. Other saves join the log."""
    programs = []
    for program in programs_in(home):
        with suppress(OSError, ValueError):
            if (longer := with_edits_of(program, home, log, automatic, present)).stamp == log.stamp:
                log = longer
                continue
        programs.append(program)
    return log, programs


def _waiting_in(home: Path) -> list[str]:
    if not programs_in(home):
        return []
    try:
        automatic = automatic_results(home)
        return waiting(home, Log.read(home, automatic), automatic, read_results(home))[1]
    except (OSError, ValueError):
        return programs_in(home)


def warn_of_waiting(home: Path, programs: Iterable[str] | None = None) -> None:
    """Warn of edits that have not been taken in, in a folder or in its channel groups."""
    for group in groups_in(home):
        warn_of_waiting(group.folder)
    for program in _waiting_in(home) if programs is None else programs:
        warnings.warn(
            f"{home / _PLACES[program]} holds edits that have not been taken in, and are not used. "
            f"Run: si-mci4sc curate {home}",
            stacklevel=3,
        )


def holders_of_work(home: Path) -> list[Path]:
    """List what holds a person's edits of the sorting in a folder. Edits that were all undone do not count."""
    if not (automatic_folder(home) / OUTPUT / MANIFEST).exists():
        return []
    try:
        is_edited = bool((home / LOG).exists() and Log.read(home, automatic_results(home)).in_effect)
    except ValueError:
        is_edited = True
    is_edited |= (home / CURATED).exists()
    names = [CURATED, LOG] * is_edited + [_PLACES[one] for one in (programs_in if is_edited else _waiting_in)(home)]
    return [home / name for name in names if (home / name).exists()]
