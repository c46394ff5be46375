"""`si-mci4sc sort` and `info` on files of cut-outs."""

import hashlib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import spread
from si_mci4sc.base.params import validated
from si_mci4sc.base.progress import say, showing
from si_mci4sc.base.switching import remove
from si_mci4sc.commands.notices import noting
from si_mci4sc.commands.publishing import EVENTS, PUBLISHED_OF_CUTOUTS, REPORT, Additions, costs, publish, write_events
from si_mci4sc.commands.runs import Output, Run, note_replaced
from si_mci4sc.commands.selection import Geometry
from si_mci4sc.commands.session import CutoutSession
from si_mci4sc.files import nwb_units
from si_mci4sc.files.cutouts.opening import open_cutouts
from si_mci4sc.files.formats.streams import Reading
from si_mci4sc.files.output import claimed
from si_mci4sc.plugin.cutouts import Traceless, run_on
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.sorter.cutouts.electrodes import Cutouts, Electrode
from si_mci4sc.sorter.engine.folders import PHY, SORTING, output_folder

_SORTING_COST = 10  # against those of `publish`
_DIGESTED = 10_000  # cut-outs of an electrode, in its fingerprint


def _refuse(given: Mapping[str, object]) -> None:
    if names := [name for name, value in given.items() if value]:
        raise ValueError(f"Cut-outs have no trace, and take no {' or '.join(names)}. Leave that out.")


def _fingerprint(electrode: Electrode) -> list[Any]:
    arrays = electrode.times, electrode.waveforms[spread(len(electrode.times), _DIGESTED)]
    return [
        electrode.name,
        electrode.rate,
        electrode.gains,
        hashlib.sha256(b"".join(one.tobytes() for one in arrays)).hexdigest(),
    ]


def sort_cutout_files(
    path: Path,
    reading: Reading,
    geometry: Geometry,
    span: tuple[float | None, float | None],
    params: Mapping[str, Any],
    additions: Additions,
    output: Output,
) -> None:
    """Sort cut-outs, with the arguments of `run_sort`. All is checked before anything is written."""
    flags: dict[str, object] = {
        "--probe": geometry.probe,
        "--group-size": geometry.group_size,
        "--phy": PHY in additions.exports,
    }
    flags |= {"--start": span[0], "--stop": span[1], "other --sorter": params.get("sorter", "mci4sc") != "mci4sc"}
    _refuse(flags | dict.fromkeys(params.keys() - {"sorter", "model", *JobParams.model_fields}, True))
    jobs = validated(JobParams, {key: params[key] for key in params.keys() & JobParams.model_fields.keys()}, "sort")
    model = str(Path(params["model"]).absolute()) if params.get("model") else None
    entries = [SORTING, *PUBLISHED_OF_CUTOUTS, *additions.exports, *[EVENTS] * bool(additions.events)]
    with noting() as notes:
        electrodes, format, files = open_cutouts(path, reading)
        recording, inputs = (
            Traceless(source := Cutouts(electrodes)),
            [*files, *([output_folder(model)] if model else [])],
        )
        events, facts = additions.read(recording, 0.0)
        run = Run(path, [recording.get_num_samples()], "mci4sc", {"model": model}, list(map(_fingerprint, electrodes)))
        run_name = output.check(run, entries, inputs, facts)
        count = sum(len(one.times) > 0 for one in electrodes)
        print(f"Sorting {len(source.times)} cut-outs of {count} electrode{'s' * (count != 1)}.", flush=True)
        with (
            claimed(output.folder, entries, output.overwrite, inputs, run_name) as draft,
            showing("mci4sc", jobs.progress_bar is not False) as progress,
        ):
            progress.plan({"sorting": _SORTING_COST} | costs(additions.exports) | {"testing": 0})
            for entry in entries:  # of an unfinished run
                remove(draft.folder / entry)
            with progress.stage("sorting"):
                results = run_on(electrodes, draft.folder / SORTING, model, jobs)[0]
            say(f"Found {len(results.unit_ids)} units, {np.sum(results.quality == 'good')} good.")
            record = draft.record
            record |= facts | {"title": path.absolute().name, "source": str(path.resolve()), "start_s": 0.0}
            record |= {"segments": [0], "first_samples": [0], "has_probe": False, "warnings": notes}
            record["origin"] = nwb_units.origin_of(files[0], format, recording)
            if events:
                write_events(draft, events)
            (session := CutoutSession(draft.folder, record)).source = source
            publish(session, draft, additions.exports, progress)
            note_replaced(draft, results)
    print(f"Open {output.folder / REPORT}")


def facts_of(path: Path, reading: Reading) -> dict[str, str]:
    """List what `info` says of files of cut-outs."""
    electrodes, format, _ = open_cutouts(path, reading)
    source, used = Cutouts(electrodes), [one for one in electrodes if len(one.times)]
    kinds = Counter(
        f"{one.waveforms.shape[1]} samples on {one.waveforms.shape[2]} wire(s) at {one.rate:g} Hz" for one in used
    )
    counts = [f"{one.name} ({len(one.times)})" for one in used]
    gains = np.unique(np.concatenate([[], *(np.abs(one.gains) for one in used if one.gains is not None)]))
    clusters = sum(len(np.unique(one.clusters[one.clusters > 0])) for one in used if one.clusters is not None)
    facts = {"Format": f"{format}, cut-outs with no trace", "Cut-outs": str(len(source.times))}
    facts["Electrodes"] = (
        f"{len(used)}: {', '.join(counts if len(counts) <= 8 else [*counts[:4], '...', *counts[-2:]])}"
    )
    facts["Waveforms"] = ", ".join(
        f"{kind} ({count} electrodes)" if len(kinds) > 1 else kind for kind, count in kinds.items()
    )
    facts["Gains"] = (
        " to ".join(dict.fromkeys(f"{one:.6g}" for one in gains[[0, -1]])) + " µV a unit" if len(gains) else "unknown"
    )
    facts["Clusters"] = f"{clusters} came with the files" if clusters else "none"
    if used:
        start = electrodes[0].start_s
        facts["Dead time"] = f"{source.dead_ms:.2g} ms"
        facts["Clock"] = (
            f"{start + source.times.min():.6f} to {start + source.times.max():.6f} s, by the files' timestamps"
        )
        facts["Times in"] = f"on that clock, or from {start:.0f} s with --times-from start"
        facts["Times out"] = f"clock_s and NWB on that clock; sample and time_s from {start:.0f} s"
    return facts
