"""`si-mci4sc curate`: add a person's edits to a folder's log, and bring all that follows from it up to date."""

import shutil
import warnings
from typing import NamedTuple

from si_mci4sc.analysis.curation.log import EDITS, Log
from si_mci4sc.analysis.curation.phy_folder import finish_rewriting
from si_mci4sc.analysis.curation.rejudging import curated
from si_mci4sc.analysis.curation.state import NOISE, REMOVED, State, stamp
from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.progress import showing
from si_mci4sc.commands.given_curation import Edits, with_curation
from si_mci4sc.commands.programs import update_programs
from si_mci4sc.commands.publishing import CLUSTERS, NWB, PUBLISHED, Additions, costs, know_origin, publish, write_events
from si_mci4sc.commands.session import SHOWS, CutoutSession, Session
from si_mci4sc.files.output import Draft, updating
from si_mci4sc.plugin.inputs.edits import programs_in, waiting, with_edits_of
from si_mci4sc.plugin.inputs.link import DUMP, repoint
from si_mci4sc.plugin.inputs.recordings import save_quietly
from si_mci4sc.plugin.jobs import global_workers
from si_mci4sc.sorter.engine.folders import ATTRIBUTES, CURATED, LOG, OUTPUT, PHY, automatic_folder, output_folder
from si_mci4sc.sorter.engine.results import MANIFEST, MODEL_FILE, Results, load_results, write_results

_OF_THE_RUN = "spikeinterface_params.json", "spikeinterface_log.json", ATTRIBUTES


class Request(NamedTuple):
    """What `curate` is asked for. With nothing, it takes in what Phy and spikeinterface-gui have saved."""

    edits: Edits | None = None
    undo: bool = False
    redo: bool = False
    additions: Additions = Additions()


def _longer_log(session: Session, request: Request) -> Log:
    """Return the log with the edits that are asked for."""
    home, automatic = session.home, session.automatic
    log = waiting(home, session.log, automatic, session.results)[0]
    if request.undo or request.redo:
        if not (changed := log.undone() if request.undo else log.redone()):
            raise ValueError(f"{home} has no curation to {'undo' if request.undo else 'redo'}.")
        return changed
    if request.edits is not None:
        return with_curation(session, log, request.edits)
    if request.additions.are_given:
        return log
    for program in programs_in(home):
        log = with_edits_of(program, home, log, automatic, session.results)
    return log.with_edit(NOISE, log.state.without_noise())  # edits of format 1 keep a unit that they call noise


def _among(state: State, shown: State) -> State | None:
    """Return a state as one of just the spikes that another keeps, if it has no units but those of the other."""
    if state.same_units(shown) != {unit: unit for unit in state.units}:
        return None
    return State(state.owners[shown.owners != REMOVED], state.units)


def _write_curated(session: Session, draft: Draft, narrowed: State | None, earlier: Results) -> Ints | None:
    """Judge the present units, and write them as a sorter's folder. Return the cells of the table's rows, for a `Fit`.

    If they are just `narrowed` down from the `earlier` results, nothing needs to be judged, or any trace to be read.
    """
    home, log, origin, folder = session.home, session.log, automatic_folder(session.home), draft.place(CURATED)
    draft.superseded += [f"{CURATED}/{name}" for name in (OUTPUT, EDITS, f"{DUMP}.json", *_OF_THE_RUN)]
    if not log.in_effect:
        session.results = session.automatic
        return None
    start, state = (earlier, narrowed) if narrowed else (session.automatic, log.state)
    is_changed = not narrowed and len(state.same_units(log.lister.automatic)) < len(state.units)
    evidence, path = session.evidence if is_changed else None, output_folder(home if narrowed else origin / OUTPUT)
    model = session.model_kind().load(path / MODEL_FILE) if (path / MODEL_FILE).exists() else None
    with global_workers("curate") as workers:
        session.results, model, cells = curated(
            session.to_be_curated(start, earlier), state, log.kinds, model, evidence, workers
        )
    for note in session.results.warnings[len(start.warnings) :]:
        warnings.warn(note, stacklevel=2)
    (output := folder / OUTPUT).mkdir(parents=True)
    for name in (name for name in _OF_THE_RUN if (origin / name).exists()):
        shutil.copyfile(origin / name, folder / name)
    repoint(origin, folder, home / CURATED)
    save_quietly(session.sorting(), output / "sorting")
    if model:
        model.save(output / MODEL_FILE)
    log.save_edits(folder)
    write_results(output, session.results)
    return cells


def _update(session: Session, log: Log, additions: Additions, is_in_step: bool = True) -> None:
    """Switch in a log with all that follows from it. The folder's files need not be `in_step` with its own log."""
    home, earlier, shown = session.home, session.results, session.log.state
    narrowed = _among(log.state, shown) if is_in_step else None
    is_changed, session.log = log.stamp != session.log.stamp or not is_in_step, log
    has_nwb, events = NWB in session.record["entries"] and (home / NWB).exists(), None
    exports = [NWB] * (has_nwb or NWB in additions.exports)
    exports += [PHY] * (PHY in additions.exports and PHY not in programs_in(home))
    if session.is_the_commands:
        session.complete_record()
        if additions.are_given:
            events, facts = additions._replace(exports=exports).read(session.recording, session.record["start_s"])
            session.record |= facts
    session.record[SHOWS] = log.stamp
    with updating(home, session.record) as draft, showing("curate", session.is_the_commands) as progress:
        progress.plan({"judging": 1} | costs(exports))
        with progress.stage("judging"):
            cells = _write_curated(session, draft, narrowed, earlier) if is_changed else None
        if log.entries:
            log.save(draft.place(LOG).parent)
            draft.superseded.append(LOG)
        if events:
            write_events(draft, events)
        if session.is_the_commands:
            know_origin(session, exports)
            is_nwb_new = NWB in additions.exports or bool(additions.metadata)
            publish(session, draft, exports, progress, earlier if narrowed else None, cells, is_nwb_new)


def _check(session: Session, request: Request) -> None:
    home, additions = session.home, request.additions
    if (request.edits is not None) + request.undo + request.redo > 1:
        raise ValueError("Give only one of a curation, undo and redo.")
    if additions.are_given and not session.is_the_commands:
        raise ValueError(
            f"--nwb, --phy, --events and --metadata add to a folder of `sort`, and {home} is a sorter's own."
        )
    if PHY in additions.exports and (
        isinstance(session, CutoutSession) or len(session.record.get("segments", [0])) > 1
    ):
        raise ValueError(f"Phy takes a trace in one segment, which {home} was not sorted from. Leave --phy out.")


def _repair(session: Session) -> bool:
    """Make the curated units and the tables again unless they are those of the log. Return whether that was needed."""
    path = session.home / CURATED / OUTPUT
    session.results = stored = load_results(path) if (path / MANIFEST).exists() else session.automatic
    if is_stale := stamp(stored.spikes, State.of(stored)) != session.log.stamp or not session.is_in_step:
        _update(session, session.log, Additions(), is_in_step=False)
    return is_stale


def run_curate(session: Session, request: Request) -> bool:
    """Curate a folder that is held. Return whether it has new units or labels, or lacked files that it now has."""
    _check(session, request)
    finish_rewriting(session.home / PHY)
    home, was_repaired = session.home, _repair(session)
    log = _longer_log(session, request)
    has_changed = log.stamp != session.log.stamp
    is_lacking = any(not (home / name).exists() for name in {*PUBLISHED, CLUSTERS} & set(session.record["entries"]))
    if has_changed or is_lacking or request.additions.are_given:
        _update(session, log, request.additions)
    elif len(log.entries) > len(session.log.entries):
        log.save(home)
        session.log = log
    elif request.edits is None and not (was_repaired or programs_in(home)):
        raise ValueError(
            f"{home} has no {PHY}/, and nothing from spikeinterface-gui. Give --json a curation, such as the report's."
        )
    update_programs(session, PHY in request.additions.exports)
    return has_changed or is_lacking or was_repaired
