"""`si-mci4sc report`: the page for any sorter's analyzer or folder, which is left as it is."""

from pathlib import Path

from spikeinterface.core import SortingAnalyzer, load_sorting_analyzer
from spikeinterface.sorters import read_sorter_folder, sorter_dict

from si_mci4sc.analysis.hybrid.record import Check
from si_mci4sc.base.progress import showing
from si_mci4sc.commands.analysis import analyze
from si_mci4sc.commands.cutout_tables import analyzer_of
from si_mci4sc.commands.measures import measure, stored_measures
from si_mci4sc.commands.notices import noting
from si_mci4sc.commands.publishing import EVENTS, REPORT, extras_of, stored_events
from si_mci4sc.commands.session import CutoutSession, Session
from si_mci4sc.commands.stored_analyzer import has_analyzer, opened_analyzer, with_any_traces
from si_mci4sc.files.output import finished_record
from si_mci4sc.files.stimuli import Clock, read_events
from si_mci4sc.plugin.extension import can_read
from si_mci4sc.plugin.inputs.edits import warn_of_waiting
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.folders import ANALYZER, SORTING
from si_mci4sc.views.report.methods import run_of
from si_mci4sc.views.report.sorting import Extras, write_report

_ANALYZER_FILES = "sorting_provenance.json", "sorting_provenance.pickle", "settings.json", ".zattrs", "zarr.json"


def check_page(path: Path, overwrite: bool) -> None:
    """Refuse a place where no page can, or may, be written."""
    if path.suffix.casefold() not in (".html", ".htm") or path.is_dir():
        raise ValueError(f"{path} is not a page's name. End it with .html.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Give another --output, or --overwrite to replace it.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent}. Create it, or give another --output.")


def _of_run(folder: Path, session: Session | None) -> SortingAnalyzer:
    """Make an analyzer in memory, of a folder that `run_sorter` wrote."""
    if session:
        return analyze(session.sorting(), session.recording, session.results)
    name = run_of(folder).get("sorter_name")
    try:
        sorting, recording = read_sorter_folder(folder), sorter_dict[name].load_recording_from_folder(folder)
    except Exception as error:  # whatever another sorter's reader raises
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"The run of {name} in {folder} cannot be read ({cause}). Check that it finished.") from None
    if recording is None:
        raise ValueError(f"The recording of {folder} was not found. Put it back, or give an analyzer of the sorting.")
    return analyze(sorting.remove_empty_units(), recording, None)


def run_report(folder: Path, output: Path | None, overwrite: bool, events: Path | None, times_from: str | None) -> None:
    """Write the report of an analyzer's folder, of any sorter's, or of one that `sort` wrote."""
    if not folder.is_dir():
        raise ValueError(f"There is no folder {folder}. Give that of a SortingAnalyzer, of run_sorter or of `sort`.")
    folder = folder.resolve()
    with noting() as notes:
        home = folder.parent if folder.name == ANALYZER else folder
        is_whole = SORTING in (finished_record(home) or {}).get("entries", [])
        stored, run = home / ANALYZER if is_whole else folder, run_of(folder)
        if not (run or is_whole or any((stored / name).exists() for name in _ANALYZER_FILES)):
            raise ValueError(f"{folder} holds no SortingAnalyzer. Save one with save_as, or give a sorter's folder.")
        output = output or (
            folder / REPORT if folder == home and is_whole else folder.with_name(f"{folder.stem}-{REPORT}")
        )
        check_page(output, overwrite)
        session = Session.of(home) if is_whole or run.get("sorter_name") in SORTERS else None
        if session:
            session.check_in_step()
            warn_of_waiting(session.home)
        results, record = session and session.results, session.record if session else {}
        with showing("report") as progress:
            progress.plan({"noise_model": 1, "pouzat_tests": 4, "writing": 1})
            if is_of_cutouts := isinstance(session, CutoutSession):
                analyzer = analyzer_of(session)
            elif session and is_whole and has_analyzer(home):
                analyzer = with_any_traces(session, opened_analyzer(home))
            else:
                analyzer = _of_run(folder, session) if run or session else load_sorting_analyzer(stored)
            if events and not can_read(analyzer):
                raise ValueError("--events needs the recording's clock, and the recording was not found. Put it back.")
            clock = events and Clock(analyzer.recording, times_from, record.get("start_s", 0.0))
            given = read_events(events, clock)._asdict() if events and clock else None
            for name in ("noise_model", "pouzat_tests"):
                if can_read(analyzer) and not (is_of_cutouts or analyzer.has_extension(name)):
                    with progress.stage(name):
                        analyzer.compute(name, save=False)
            with progress.stage("writing"):
                extras = Extras(run, events=given)
                if session:
                    measures = None if given else stored_measures(session)
                    measures = measures or measure(session, analyzer, given or stored_events(session.home / EVENTS))
                    extras = extras_of(session, analyzer, measures, Check.load(session.home))
                facts = {"Sorter": extras.run["sorter_name"]} if extras.run else {}
                warned = [*record.get("warnings", []), *(results.warnings if results else ()), *notes]
                write_report(analyzer, output, record.get("title", folder.name), facts, warned, results or None, extras)
    print(f"Open {output}")
