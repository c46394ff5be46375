"""From a finished sorter's folder to what the commands hand over: tables, an analyzer, the report and the exports."""

import itertools
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, SortingAnalyzer

from si_mci4sc.analysis.curation.state import REMOVED
from si_mci4sc.analysis.hybrid.record import CHECK, Check
from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.progress import Progress
from si_mci4sc.base.storage import disk_space, writing
from si_mci4sc.base.switching import digest
from si_mci4sc.commands import cutout_tables
from si_mci4sc.commands.measures import Measures, measure, measures_file, store_measures, stored_measures
from si_mci4sc.commands.phy import write_phy
from si_mci4sc.commands.session import SPIKES, UNITS, CutoutSession, Session
from si_mci4sc.commands.stored_analyzer import (
    has_analyzer,
    new_analyzer,
    relabelled_analyzer,
    with_any_traces,
    with_traces,
)
from si_mci4sc.files import nwb_labels, nwb_units
from si_mci4sc.files.metadata import read_metadata
from si_mci4sc.files.output import Draft, write_csv
from si_mci4sc.files.stimuli import Clock, read_events
from si_mci4sc.plugin.inputs.recordings import manual_columns
from si_mci4sc.sorter.engine.folders import ANALYZER, PHY, automatic_folder
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.views.report import cutouts as cutout_report
from si_mci4sc.views.report.figures import Events
from si_mci4sc.views.report.methods import run_of
from si_mci4sc.views.report.sorting import Extras, write_report
from si_mci4sc.views.report.units import with_labels

REPORT, NWB, EVENTS, CLUSTERS = "report.html", "units.nwb", "events.json", "clusters"
PUBLISHED = ANALYZER, SPIKES, UNITS, REPORT
PUBLISHED_OF_CUTOUTS = CLUSTERS, SPIKES, UNITS, REPORT
_COSTS = {"testing": 8, "writing the report": 1}  # roughly, for the time left
_EXPORT_COSTS = {PHY: 10, NWB: 0.1}


class Additions(NamedTuple):
    """The flags that add to a result: exports, and the files of events and of metadata."""

    exports: Collection[str] = ()
    events: Path | None = None
    metadata: Path | None = None
    times_from: str | None = None

    @property
    def are_given(self) -> bool:
        """Whether any export or file is asked for."""
        return bool(self.exports or self.events or self.metadata)

    def read(self, recording: BaseRecording, start_s: float) -> tuple[dict[str, Any] | None, dict[str, Any]]:
        """Return the events, if any, and what is added to the folder's record. The recording starts at `start_s`."""
        if self.metadata and NWB not in self.exports:
            raise ValueError("--metadata describes an NWB file. Give --nwb too.")
        if NWB in self.exports:
            nwb_units.check_can_write()
        events = read_events(self.events, Clock(recording, self.times_from, start_s))._asdict() if self.events else None
        return events, {"metadata": read_metadata(self.metadata)} if self.metadata else {}


def write_events(draft: Draft, events: dict[str, Any]) -> None:
    """Keep events for every later report. The folder's record has their format version."""
    with writing(draft.place(EVENTS)) as file:
        file.write(json.dumps(events).encode())


def stored_events(path: Path) -> Events | None:
    """Read what `write_events` has written, if anything."""
    return json.loads(path.read_bytes()) if path.exists() else None


def costs(exports: Collection[str]) -> dict[str, float]:
    """Return what each stage of `publish` takes, roughly."""
    return _COSTS | {f"writing {export}": _EXPORT_COSTS[export] for export in exports}


def _spike_table(results: Results, recording: BaseRecording, record: dict[str, Any]) -> pd.DataFrame:
    """List the spikes, with the segments and the samples of the whole recording."""
    spikes = results.spikes
    segments, clock = spikes["segment_index"], np.zeros(len(spikes))
    for segment in range(recording.get_num_segments()):
        rows = segments == segment
        clock[rows] = recording.sample_index_to_time(spikes["sample_index"][rows], segment)
    samples = spikes["sample_index"] + np.take(record["first_samples"], segments)
    table = {
        "unit": results.unit_ids[spikes["unit_index"]],
        "segment": np.take(record["segments"], segments),
        "sample": samples,
    }
    table["time_s"] = np.round(samples / results.sampling_frequency, 6)
    table[f"amplitude_{results.voltage_unit}"] = spikes["amplitude"]
    table |= {name: spikes[name] for name in ("collision", "confidence") if name in (spikes.dtype.names or ())}
    return pd.DataFrame(table | {"clock_s": np.round(clock, 6)})


def _write_spikes(session: Session, draft: Draft, earlier: Results | None) -> None:
    """If units have only been removed from the `earlier` results, so are their lines, which needs no clock."""
    results, path = session.results, session.home / SPIKES
    if earlier and len(earlier.spikes) == len(results.spikes) and path.is_file():
        return
    if earlier and path.is_file() and session.record.get("files", {}).get(SPIKES, own := digest(path)) == own:
        heading, *lines = path.read_bytes().splitlines(keepends=True)
        if len(lines) == len(earlier.spikes):
            is_kept = np.isin(earlier.unit_ids, results.unit_ids)[earlier.spikes["unit_index"]]
            with writing(draft.place(SPIKES)) as file:
                return file.writelines([heading, *itertools.compress(lines, is_kept)])
    spikes = _spike_table(results, session.recording, session.record)
    if isinstance(session, CutoutSession):
        spikes = cutout_tables.with_spike_columns(spikes, session.source, results)
    write_csv(spikes, draft.place(SPIKES))


def _on_curation(session: Session) -> str:
    state, first = session.log.state, session.log.lister.automatic
    if state.equals(first):
        return ""
    same, labelled = len(state.same_units(first)), sum(map(bool, state.units.values()))
    return (
        f"Manual curation left {same} of the {len(first.units)} automatic units as they were, made "
        f"{len(state.units) - same} by merging or splitting, removed {(state.owners == REMOVED).sum()} spikes, and "
        f"labelled {labelled} units."
    )


def extras_of(session: Session, analyzer: SortingAnalyzer, measures: Measures, check: Check | None) -> Extras:
    """Gather what the report on a session needs beside its analyzer."""
    results = session.results
    table = with_labels(measures.table, analyzer.sorting).assign(**check.columns(results) if check else {})
    sections = []
    if isinstance(session, CutoutSession):
        table = cutout_tables.with_unit_columns(table, session.source, results)
        sections = cutout_report.sections(session.source, results, table)
    run = run_of(automatic_folder(session.home))
    return Extras(run, _on_curation(session), None, check, table, measures.figures, sections)


def publish(
    session: Session,
    draft: Draft,
    exports: Collection[str],
    progress: Progress,
    earlier: Results | None = None,
    cells: Ints | None = None,
    is_nwb_new: bool = False,
) -> None:
    """Write the tables, the analyzer, the report and the `exports`. `cells` are those of a `Fit`.

    If the folder's files are of `earlier` results that have all the present units, what they hold is used again.
    """
    _write_spikes(session, draft, earlier)
    if isinstance(session, CutoutSession):
        analyzer = cutout_tables.analyzer_of(session)
        if not (
            earlier and np.array_equal(earlier.unit_ids, session.results.unit_ids) and (draft.home / CLUSTERS).exists()
        ):
            cutout_tables.write_all_clusters(draft.place(CLUSTERS), session.source, session.results)
    elif earlier and has_analyzer(draft.home):
        analyzer = relabelled_analyzer(session, draft)
    else:
        with progress.stage("testing"):
            analyzer = new_analyzer(session, draft, cells)
    table = describe(session, draft, analyzer, progress, bool(earlier))
    if NWB in exports:
        with progress.stage(f"writing {NWB}"):
            write_nwb(session, draft, analyzer, table, bool(earlier) and not is_nwb_new)
    if PHY in exports and len(session.automatic.spikes):
        with progress.stage(f"writing {PHY}"), disk_space(draft.home / PHY / "recording.dat"):
            write_phy(session, table, draft.place(PHY))


def describe(
    session: Session, draft: Draft, analyzer: SortingAnalyzer, progress: Progress, is_measured: bool
) -> pd.DataFrame:
    """Write the report and the table of units, and return that table. What `is_measured` already is not so again."""
    record, results = session.record, session.results
    with progress.stage("writing the report"):
        measures = stored_measures(session) if is_measured and EVENTS not in draft.names else None
        is_to_be_stored = not measures or ANALYZER in draft.names
        measures = measures or measure(session, with_any_traces(session, analyzer), stored_events(draft.newest(EVENTS)))
        if is_to_be_stored and measures.figures.has_traces:
            store_measures(session, draft, measures)
        extras = extras_of(session, analyzer, measures, Check.load(draft.newest(CHECK).parent))
        assert extras.table is not None
        write_csv(extras.table, draft.place(UNITS))
        warned, facts = [*record["warnings"], *results.warnings], {"Sorter": results.sorter_name}
        write_report(analyzer, draft.place(REPORT), record["title"], facts, warned, results, extras)
        draft.superseded += [REPORT, measures_file(session)]  # `report` may have written the first
    return extras.table


def write_nwb(
    session: Session, draft: Draft, analyzer: SortingAnalyzer, table: pd.DataFrame, is_relabelled: bool = False
) -> None:
    """Write the NWB file. If its units have only been labelled or removed, that is done to a copy of the old one."""
    results, old = session.results, draft.home / NWB
    if is_relabelled and len(results.unit_ids) and set(results.unit_ids) <= set(nwb_labels.unit_ids_in(old)):
        columns: dict[str, list[Any]] = manual_columns(results)
        if (partners := analyzer.sorting.get_property("belongs_with")) is not None:
            columns["belongs_with"] = partners.tolist()
        return nwb_labels.write_labels(old, draft.place(NWB), results.unit_ids, columns)
    nwb_units.check_can_write()
    nwb_units.write_units(with_traces(session, analyzer), table, results.masked, session.record, draft.place(NWB))


def know_origin(session: Session, exports: Collection[str]) -> None:
    """Note the origin of NWB's times in a record of format 1: that of its NWB file, or else when it was sorted."""
    if NWB in exports and "origin" not in session.record:
        has_file = (session.home / NWB).is_file()
        path, format = (session.home / NWB, "nwb") if has_file else (automatic_folder(session.home), "sorting")
        session.record["origin"] = nwb_units.origin_of(path, format, session.recording)
