"""`si-mci4sc sort`: from a rig's files to a sorting, an analyzer, tables and a report."""

import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting, ChannelSparsity, SortingAnalyzer, create_sorting_analyzer
from spikeinterface.sorters import run_sorter

from si_mci4sc.commands.notices import noting
from si_mci4sc.engine.results import Results, read_results
from si_mci4sc.files.output import check_output, claimed, write_csv
from si_mci4sc.files.probes import with_any_probe, with_probe
from si_mci4sc.files.recordings import Reading, open_recording
from si_mci4sc.files.stimuli import read_artefact_times, read_periods
from si_mci4sc.plugin.recordings import check_recording
from si_mci4sc.plugin.sorters import SORTERS
from si_mci4sc.report.sorting import unit_table, write_report

SORTING, ANALYZER, REPORT = "sorting", "analyzer", "report.html"
_SPARSE_UM = 100.0
_READERS = {"artefact_times": read_artefact_times, "exclude_periods": read_periods}


def analyze(
    sorting: BaseSorting, recording: BaseRecording, results: Results, folder: Path | None = None
) -> SortingAnalyzer:
    """An analyzer with the Pouzat tests. Channels come from our templates, since the traces may be unfiltered."""
    recording, main = with_any_probe(recording), np.abs(results.mixing_matrix).argmax(0)
    places = recording.get_channel_locations()
    near = np.linalg.norm(places[main, None] - places, axis=2) <= _SPARSE_UM
    options: dict[str, Any] = (
        {"sparsity": ChannelSparsity(near, sorting.unit_ids, recording.channel_ids)} if len(main) else {"sparse": False}
    )
    if "main_channel_indices" in inspect.signature(create_sorting_analyzer).parameters:
        options["main_channel_indices"] = main
    if folder:
        options |= {"format": "binary_folder", "folder": folder}
    analyzer = create_sorting_analyzer(sorting, recording, return_in_uV=recording.has_scaleable_traces(), **options)
    analyzer.compute(["noise_model", "pouzat_tests"])
    return analyzer


def _spike_table(results: Results) -> pd.DataFrame:
    spikes = results.spikes
    table = {"unit": spikes["unit_index"], "segment": spikes["segment_index"], "sample": spikes["sample_index"]}
    table["time_s"] = np.round(spikes["sample_index"] / results.sampling_frequency, 6)
    table[f"amplitude_{results.voltage_unit}"] = spikes["amplitude"]
    return pd.DataFrame(
        table | {name: spikes[name] for name in ("collision", "confidence") if name in (spikes.dtype.names or ())}
    )


def run_sort(
    path: Path,
    reading: Reading,
    probe: Path | None,
    drop_others: bool,
    params: Mapping[str, Any],
    output: Path,
    phy: bool,
    overwrite: bool,
) -> None:
    """`params` name the `sorter` too. Everything is checked before anything is written."""
    params = dict(params)
    name = params.pop("sorter", "mci4sc")
    if name not in SORTERS:
        raise ValueError(f"No sorter is called {name}. Choose from {', '.join(SORTERS)}.")
    lists = {key: Path(params.pop(key)) for key in _READERS if isinstance(params.get(key), str | Path)}
    model = SORTERS[name].checked(params).model
    entries = [SORTING, ANALYZER, "spikes.csv", "units.csv", REPORT] + ["phy"] * phy
    inputs = [Path(one) for one in (path, probe, model, *lists.values()) if one]
    check_output(output, entries, overwrite, inputs)
    with noting() as notes:
        recording = open_recording(path, reading)
        recording = with_probe(recording, probe, drop_others) if probe else recording
        check_recording(recording)
        params |= {key: _READERS[key](file, recording.get_num_segments()) for key, file in lists.items()}
        SORTERS[name]._check_params(recording, output, params)
        if phy and recording.get_num_segments() > 1:
            raise ValueError(
                f"Phy takes one segment, and the recording has {recording.get_num_segments()}. Leave --phy out."
            )
        if not recording.has_probe() and recording.get_num_channels() > 1:
            warnings.warn(
                "No probe was given, so all channels are neighbours, and the map shows them on a ring.", stacklevel=1
            )
        channels, seconds = recording.get_num_channels(), recording.get_total_duration()
        print(
            f"Sorting {channels} channels, {seconds:.1f} s at {recording.sampling_frequency:g} Hz, with {name}.",
            flush=True,
        )

        with claimed(output, entries, overwrite, inputs) as record:
            sorting = run_sorter(name, recording, folder=output / SORTING, **params)
            results = read_results(output / SORTING)
            write_csv(_spike_table(results), output / "spikes.csv")
            print(f"Found {len(sorting.unit_ids)} units and {len(results.spikes)} spikes. Testing them.", flush=True)
            if not recording.check_serializability("json"):
                recording = SORTERS[name].load_recording_from_folder(output / SORTING)
            analyzer = analyze(sorting, recording, results, output / ANALYZER)
            write_csv(unit_table(analyzer), output / "units.csv")
            if phy and len(sorting.unit_ids):
                from si_mci4sc.commands.phy import write_phy

                write_phy(analyzer, output / "phy")
            record |= {"title": path.absolute().name, "warnings": notes}
            write_report(analyzer, output / REPORT, record["title"], {"Sorter": name}, notes, results)
    print(f"Open {output / REPORT}")
