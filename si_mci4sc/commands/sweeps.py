"""`si-mci4sc sweeps`: from a recording and its stimulus times to a table and a report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from si_mci4sc.base.params import validated
from si_mci4sc.commands.notices import noting
from si_mci4sc.files.output import check_output, claimed, write_csv
from si_mci4sc.files.probes import with_probe
from si_mci4sc.files.recordings import Reading, open_recording
from si_mci4sc.files.stimuli import START, Clock, read_stimuli
from si_mci4sc.lfp import classify_sweeps
from si_mci4sc.lfp.params import SweepParams
from si_mci4sc.views.report.sweeps import write_sweeps_report

_ENTRIES = _TABLE, _REPORT = "sweeps.csv", "report.html"


def run_sweeps(
    path: Path,
    reading: Reading,
    stimuli: Path,
    times_from: str | None,
    probe: Path | None,
    params: Mapping[str, Any],
    output: Path,
    overwrite: bool,
) -> None:
    """`params` may give the `segment_index` too. Nothing is written before the sweeps are classified."""
    checked = validated(SweepParams, {name: params[name] for name in params if name != "segment_index"}, "sweeps")
    inputs = [one for one in (path, stimuli, probe) if one]
    with noting() as notes:
        check_output(output, _ENTRIES, overwrite, inputs)
        recording = open_recording(path, reading)
        recording = with_probe(recording, probe) if probe else recording
        if times_from == START:
            recording.reset_times()
        times = read_stimuli(stimuli, Clock(recording, times_from))
        print(f"Classifying {len(times)} sweeps on {recording.get_num_channels()} channels.", flush=True)
        result = classify_sweeps(recording, times, **params)
    depths = recording.get_channel_locations()[:, 1] if recording.has_probe() else None
    facts = {
        "Recognition": checked.recognition.replace("_", " "),
        "Clustering": f"{checked.clustering} on {checked.features}",
    }
    with claimed(output, _ENTRIES, overwrite, inputs) as draft:
        write_csv(result.table, draft.place(_TABLE))
        write_sweeps_report(result, draft.place(_REPORT), path.absolute().name, depths, facts, notes)
    print(f"Open {output / _REPORT}")
