"""What the commands hand over of sorted cut-outs, beside what they do of any sorting."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer, create_sorting_analyzer
from spikeinterface.core.analyzer_extension_core import ComputeNoiseLevels, ComputeTemplates

from si_mci4sc.base.arrays import Floats, rows_by_label, spread
from si_mci4sc.commands.session import CutoutSession
from si_mci4sc.files.cutouts.clusters import write_clusters
from si_mci4sc.plugin.cluster_numbers import cluster_numbers, unit_electrodes
from si_mci4sc.plugin.inputs.recordings import main_channels
from si_mci4sc.sorter.cutouts.electrodes import Cutouts
from si_mci4sc.sorter.cutouts.findings import expected_accuracies
from si_mci4sc.sorter.cutouts.widths import spike_widths
from si_mci4sc.sorter.engine.results import Results

_AVERAGED = 500  # cut-outs of a unit


def _means(source: Cutouts, results: Results) -> Iterator[Floats]:
    """Yield each unit's mean cut-out on its electrode, as (wires, samples). It is flat if the unit has no spikes."""
    by_unit = rows_by_label(results.spikes["unit_index"], len(results.unit_ids))
    for spikes, index in zip(by_unit, unit_electrodes(source, results), strict=True):
        rows = results.spikes["cutout_index"][spikes]
        rows = rows[source.electrodes_of(rows) == index] - source.first_rows[index]
        some = source.electrodes[index].voltages(rows[spread(len(rows), _AVERAGED)])
        yield some.sum(0) / max(len(some), 1)


def with_unit_columns(table: pd.DataFrame, source: Cutouts, results: Results) -> pd.DataFrame:
    """Add each unit's electrode, its number in the files of clusters and its expected accuracy, and set its widths."""
    (accuracies, missed), names = expected_accuracies(results), np.array([one.name for one in source.electrodes])
    where = {"electrode": names[unit_electrodes(source, results)], "cluster": cluster_numbers(source, results)}
    means = zip(_means(source, results), unit_electrodes(source, results), strict=True)
    widths = np.reshape([spike_widths(mean, source.electrodes[index].rate) for mean, index in means], (-1, 2))
    table = table.assign(peak_to_trough_duration=widths[:, 0], trough_half_width=widths[:, 1])
    return table.assign(**where, expected_accuracy=accuracies, below_threshold=missed)


def with_spike_columns(table: pd.DataFrame, source: Cutouts, results: Results) -> pd.DataFrame:
    """Add each spike's electrode, which of its files holds it and where, and the very time that the rig gave it."""
    parts = [(one.name, *part) for one in source.electrodes for part in enumerate(one.by_file())]
    columns = [(name, number, part.start_s, len(part.times)) for name, number, part in parts]
    names, numbers, starts, counts = map(np.array, zip(*columns, strict=True))
    rows, firsts = results.spikes["cutout_index"], np.cumsum(counts) - counts
    own, seconds = np.searchsorted(firsts, rows, "right") - 1, source.times[rows]
    times = {"time_s": np.round(seconds, 6), "clock_s": np.round(seconds + starts[own], 6)}
    return table.assign(**times, electrode=names[own], cutout=rows - firsts[own], recording=numbers[own])


def write_all_clusters(folder: Path, source: Cutouts, results: Results) -> None:
    """Write every electrode's files. A spike that was merged into another electrode's unit is in no cluster."""
    clusters, rows, units = (
        np.zeros(len(source.times), np.int64),
        results.spikes["cutout_index"],
        results.spikes["unit_index"],
    )
    clusters[rows] = cluster_numbers(source, results)[units] * (
        unit_electrodes(source, results)[units] == source.electrodes_of(rows)
    )
    folder.mkdir()
    write_clusters(folder, source.electrodes, clusters)


def analyzer_of(session: CutoutSession) -> SortingAnalyzer:
    """Build an analyzer in memory, with the mean cut-outs for templates. Nothing more can be computed on it."""
    source, results = session.source, session.results
    lengths = [round(one.waveforms.shape[1] * source.rate / one.rate) for one in source.electrodes]
    means = np.zeros((len(results.unit_ids), max(lengths), source.channels), np.float32)
    for mean, own, index in zip(means, _means(source, results), unit_electrodes(source, results), strict=True):
        places = np.arange(len(mean)) * source.electrodes[index].rate / source.rate
        for channel, wire in zip(source.channels_of(index), own, strict=True):
            mean[:, channel] = np.interp(places, range(len(wire)), wire, right=0)
    analyzer = create_sorting_analyzer(
        session.sorting(), session.recording, sparse=False, main_channel_indices=main_channels(results)
    )
    before = int(np.abs(means).max(2).sum(0).argmax())
    ms = {"ms_before": 1000 * before / source.rate, "ms_after": 1000 * (max(lengths) - before) / source.rate}
    noise = np.sqrt(np.diag(results.noise_covariance))
    parts = [(ComputeTemplates, ms | {"operators": ["average"]}, {"average": means})]
    parts.append((ComputeNoiseLevels, {}, {"noise_levels": np.where(noise > 0, noise, np.inf)}))
    for kind, params, data in parts if len(results.spikes) else []:
        extension = analyzer.extensions[kind.extension_name] = kind(analyzer)
        extension.params, extension.data, extension.run_info = params, data, {"run_completed": True}
    return analyzer
