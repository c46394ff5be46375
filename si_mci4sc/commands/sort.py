"""`si-mci4sc sort`: from a rig's files to a sorting, an analyzer, tables and a report."""

import json
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording
from spikeinterface.sorters import run_sorter

from si_mci4sc.base.progress import say, showing
from si_mci4sc.base.switching import remove
from si_mci4sc.commands.notices import noting
from si_mci4sc.commands.publishing import EVENTS, PUBLISHED, REPORT, Additions, costs, publish, write_events
from si_mci4sc.commands.runs import Output, Run, note_replaced
from si_mci4sc.commands.selection import Geometry, Stretch, stretch_of
from si_mci4sc.commands.session import Session
from si_mci4sc.files import nwb_units
from si_mci4sc.files.output import claimed
from si_mci4sc.files.recordings import Reading, check_gains, recognise
from si_mci4sc.files.stimuli import Clock, read_artefact_times, read_periods
from si_mci4sc.plugin.inputs.geometry import channel_groups
from si_mci4sc.plugin.inputs.link import fingerprint, repoint
from si_mci4sc.plugin.inputs.periods import outside, spans_of, within
from si_mci4sc.plugin.inputs.recordings import as_source, check_recording, lacks_positions
from si_mci4sc.plugin.sorting.resuming import resume
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.folders import PHY, SORTING, output_folder

_READERS = {"artefact_times": read_artefact_times, "exclude_periods": read_periods}
_SORTING_COST = 10  # against those of `publish`


def _check_exports(exports: Collection[str], stretch: Stretch) -> None:
    if PHY in exports and len(stretch.segments) > 1:
        raise ValueError(f"Phy takes one segment, and the recording has {len(stretch.segments)}. Leave --phy out.")


def _run_of(path: Path, recording: BaseRecording, sorter: str, params: dict[str, Any]) -> Run:
    source = as_source(recording)
    facts = fingerprint(recording), recording.channel_ids, source.rate, source.positions, source.gains
    return Run(path, source.lengths, sorter, params, [*facts, spans_of(recording)])


def _sorted(name: str, recording: BaseRecording, folder: Path, params: dict[str, Any]) -> None:
    """Sort, from where an unfinished run stopped if it had got as far as laying out its folder."""
    laid_out = None
    with suppress(OSError, ValueError):
        laid_out = json.loads((folder / "spikeinterface_params.json").read_bytes())
    if laid_out:
        say("Going on from where the last run stopped.")
        resume(folder, **{key: params.get(key) for key in ("n_jobs", "dask_scheduler", "progress_bar")})
    else:
        remove(folder)
        run_sorter(name, recording, folder=folder, **params)


def run_sort(
    path: Path,
    reading: Reading,
    geometry: Geometry,
    span: tuple[float | None, float | None],
    params: Mapping[str, Any],
    additions: Additions,
    output: Output,
) -> None:
    """Sort a recording. `params` name the `sorter` too. All is checked before anything is written."""
    params, exports = dict(params), additions.exports
    name = params.pop("sorter", "mci4sc")
    if name not in SORTERS:
        raise ValueError(f"No sorter is called {name}. Choose from {', '.join(SORTERS)}.")
    lists = {key: Path(params.pop(key)) for key in _READERS if isinstance(params.get(key), str | Path)}
    checked = SORTERS[name].checked(params)
    entries = [SORTING, *PUBLISHED, *exports, *[EVENTS] * bool(additions.events)]
    inputs = [one for one in (path, geometry.probe, checked.model and output_folder(checked.model)) if one]
    inputs += lists.values()
    with noting() as notes:
        found = recognise(path, reading)
        check_recording(whole := geometry.of(found.recording))
        stretch = stretch_of(whole, *span)
        recording = stretch.recording
        params |= {key: _READERS[key](file, Clock(whole, additions.times_from)) for key, file in lists.items()}
        if recording is not whole:
            given = {key: getattr(SORTERS[name].checked(params), key) for key in _READERS}
            params |= {key: within(whole, recording, stretch.segments, key, own) for key, own in given.items()}
            for note in outside(whole, **given):
                warnings.warn(note, stacklevel=1)
        run = _run_of(path, recording, name, SORTERS[name]._check_params(recording, output.folder, params))
        _check_exports(exports, stretch)
        events, facts = additions.read(recording, span[0] or 0.0)
        run_name = output.check(run, entries, inputs, facts)
        check_gains(recording)
        channels, rate = recording.get_num_channels(), recording.sampling_frequency
        is_placed = recording.has_probe() or geometry.group_size or channel_groups(recording).any()
        if channels > 1 and not (is_placed or lacks_positions(recording)):  # the sorter itself warns of those
            warnings.warn(
                "No probe was given, so all channels are neighbours, and the map shows them on a ring.", stacklevel=1
            )
        seconds = recording.get_total_samples() / rate
        print(f"Sorting {channels} channels, {seconds:.1f} s at {rate:g} Hz, with {name}.", flush=True)

        with (
            claimed(output.folder, entries, output.overwrite, inputs, run_name) as draft,
            showing(name, checked.progress_bar is not False) as progress,
        ):
            progress.plan({"sorting": _SORTING_COST} | costs(exports))
            for entry in entries[1:]:
                remove(draft.folder / entry)
            with progress.stage("sorting"):
                _sorted(name, recording, folder := draft.folder / SORTING, params)
            results = (session := Session(draft.folder, record := draft.record)).automatic
            for note in results.warnings:  # of a sorting that an unfinished run had done
                warnings.warn(note, stacklevel=1)
            say(f"Found {len(results.unit_ids)} units and {len(results.spikes)} spikes. Testing them.")
            if recording.check_serializability("json"):
                session.recording = recording
            record |= facts | {"title": path.absolute().name, "source": str(path.resolve()), "start_s": span[0] or 0.0}
            record |= {"segments": stretch.segments.tolist(), "first_samples": stretch.firsts.tolist()}
            record |= {"origin": nwb_units.origin_of(path, found.format, whole), "has_probe": recording.has_probe()}
            record["warnings"] = notes
            if events:
                write_events(draft, events)
            publish(session, draft, exports, progress)
            note_replaced(draft, results)
            repoint(folder, folder, draft.home / SORTING)
    print(f"Open {output.folder / REPORT}")
