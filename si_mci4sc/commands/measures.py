"""Keep what was measured and drawn of a folder's units, so that a label or a removal needs no traces."""

import json
from typing import NamedTuple

import pandas as pd
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.analysis.curation.proposals import proposals
from si_mci4sc.analysis.hybrid.record import unit_keys
from si_mci4sc.base.storage import writing
from si_mci4sc.commands.session import CutoutSession, Session
from si_mci4sc.files.output import Draft
from si_mci4sc.plugin.extension import can_read
from si_mci4sc.plugin.jobs import global_workers
from si_mci4sc.sorter.engine.folders import ANALYZER
from si_mci4sc.views.report import cutouts as cutout_report
from si_mci4sc.views.report.figures import Events, Figures, draw
from si_mci4sc.views.report.units import measured

_FILE, _FORMAT_VERSION = "si_mci4sc_measures.json", 1


class Measures(NamedTuple):
    """The table of units without their labels, and their figures."""

    table: pd.DataFrame
    figures: Figures


def measures_file(session: Session) -> str:
    """Return where in its folder a session keeps them. Cut-outs have no analyzer."""
    return _FILE if isinstance(session, CutoutSession) else f"{ANALYZER}/{_FILE}"


def measure(session: Session, analyzer: SortingAnalyzer, events: Events | None) -> Measures:
    """Measure and draw the present units. Without the traces, only what the analyzer holds is drawn."""
    results, proposed, seen = session.results, None, None
    table = measured(analyzer, results)
    if can_read(analyzer) and session.evidence:
        with global_workers("report") as workers:
            proposed = proposals(session.evidence, session.log.state, results, workers)
    if isinstance(session, CutoutSession):
        seen = cutout_report.glimpses(session.source, results)
    # The table gets the types that it has once it is stored, so that its numbers are written alike either way.
    return Measures(pd.DataFrame(table.to_dict("list")), draw(analyzer, table, results, proposed, events, seen))


def store_measures(session: Session, draft: Draft, measures: Measures) -> None:
    """Write them into a draft, with a digest of each unit's spikes."""
    stored = {"format_version": _FORMAT_VERSION, "keys": unit_keys(session.results)}
    stored |= {"table": measures.table.to_dict("list"), "figures": measures.figures._asdict()}
    with writing(draft.place(measures_file(session))) as file:
        file.write(json.dumps(stored).encode())


def stored_measures(session: Session) -> Measures | None:
    """Read those of the present units, if the folder has them all."""
    try:
        stored = json.loads((session.home / measures_file(session)).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    if stored["format_version"] != _FORMAT_VERSION:
        return None
    rows = {unit: row for row, unit in enumerate(zip(stored["table"]["unit"], stored["keys"], strict=True))}
    ids = session.results.unit_ids.tolist()
    if not rows.keys() >= set(wanted := list(zip(ids, unit_keys(session.results), strict=True))):
        return None
    table = pd.DataFrame(stored["table"]).iloc[[rows[unit] for unit in wanted]].reset_index(drop=True)
    return Measures(table, Figures(**stored["figures"]).of(ids))
