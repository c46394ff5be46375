"""Have Phy and spikeinterface-gui open on the present units, unless that would cost edits that they have saved."""

import warnings
from contextlib import suppress
from pathlib import Path

from si_mci4sc.analysis.curation.merging import Conflict
from si_mci4sc.analysis.curation.phy import Phy
from si_mci4sc.base.switching import keeping_place
from si_mci4sc.commands.measures import stored_measures
from si_mci4sc.commands.phy import phy_columns
from si_mci4sc.commands.session import Session
from si_mci4sc.plugin.inputs.edits import grades_of, phy_of, programs_in, waiting, warn_of_waiting
from si_mci4sc.plugin.inputs.gui import GUI, Gui
from si_mci4sc.sorter.engine.folders import PHY


def _rewrite(session: Session, phy: Phy) -> Path:
    """What Phy has saved is first copied to a place in `kept/`, which is returned."""
    measures, kept = stored_measures(session), keeping_place(session.home) / PHY
    new, log = phy.rewritten(grades_of(session.results), phy_columns(measures.table) if measures else {})
    if phy.folder.was_saved or not phy.is_ours:
        phy.folder.copy_to(kept)
    log.save(session.home)
    session.log = log
    phy.folder.become(new)
    return kept


def _update_phy(session: Session, afresh: bool) -> None:
    """Edits that wait are left there, unless they contradict the log and Phy is to start `afresh`."""
    home = session.home
    phy = phy_of(home, session.log, session.automatic)
    try:
        log = phy.taken_in(grades_of(session.results))
    except Conflict:
        if afresh:
            kept = _rewrite(session, phy)
            warnings.warn(
                f"Phy's edits contradict another curation, and are not used. They are in {kept}.", stacklevel=2
            )
        return
    if log.stamp != session.log.stamp:
        return
    phy = phy if log is session.log else Phy(phy.folder, log, grades_of(session.automatic))
    if phy.holds_undone and not afresh:
        warnings.warn(
            f"{home / PHY} is left as it is, with the edits that were undone. They are not taken in again. To have it "
            f"show the present units, close Phy and run: si-mci4sc curate {home} --phy",
            stacklevel=2,
        )
    elif not phy.is_current or (afresh and not phy.is_ours):
        _rewrite(session, phy)


def update_programs(session: Session, afresh: bool) -> None:
    """Update the files of both programs, and warn of edits that wait there. Phy can be made to start `afresh`."""
    home, programs = session.home, programs_in(session.home)
    if PHY in programs:
        with suppress(*[ValueError] * (not afresh)):  # what cannot be read is left to wait
            _update_phy(session, afresh)
    log, left = waiting(home, session.log, session.automatic, session.results)
    if GUI in programs and GUI not in left and not (gui := Gui(home, log)).fits_analyzer:
        session.log = gui.put_away()
    warn_of_waiting(home, left)
