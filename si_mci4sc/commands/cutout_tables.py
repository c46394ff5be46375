"""What the commands hand over of sorted cut-outs, beside what they do of any sorting."""

from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer, create_sorting_analyzer
from spikeinterface.core.analyzer_extension_core import ComputeNoiseLevels, ComputeTemplates

from si_mci4sc.base.arrays import rows_by_label, spread
from si_mci4sc.commands.session import CutoutSession
from si_mci4sc.cutouts.electrodes import Cutouts
from si_mci4sc.cutouts.findings import expected_accuracies
from si_mci4sc.engine.results import Results
from si_mci4sc.files.cutouts.clusters import write_clusters
from si_mci4sc.plugin.cluster_numbers import cluster_numbers, unit_electrodes
from si_mci4sc.plugin.inputs.recordings import main_channels

_AVERAGED = 500  # cut-outs of a unit


def with_unit_columns(table: pd.DataFrame, source: Cutouts, results: Results) -> pd.DataFrame:
    """Each one's electrode, its number in the files of clusters, and its expected accuracy."""
    (accuracies, missed), names = expected_accuracies(results), np.array([one.name for one in source.electrodes])
    where = {"electrode": names[unit_electrodes(source, results)], "cluster": cluster_numbers(source, results)}
    return table.assign(**where, expected_accuracy=accuracies, below_threshold=missed)


def with_spike_columns(table: pd.DataFrame, source: Cutouts, results: Results) -> pd.DataFrame:
    """Each one's electrode, its index among that one's cut-outs, and the very time that the rig gave it."""
    rows, names = results.spikes["cutout_index"], np.array([one.name for one in source.electrodes])
    electrodes, seconds = source.electrodes_of(rows), source.times[rows]
    times = {"time_s": np.round(seconds, 6), "clock_s": np.round(seconds + source.electrodes[0].start_s, 6)}
    return table.assign(**times, electrode=names[electrodes], cutout=rows - source.first_rows[electrodes])


def write_all_clusters(folder: Path, source: Cutouts, results: Results) -> None:
    """For each electrode that has cut-outs. A spike that was merged into another electrode's unit is in no cluster."""
    clusters, rows, units = (
        np.zeros(len(source.times), np.int64),
        results.spikes["cutout_index"],
        results.spikes["unit_index"],
    )
    clusters[rows] = cluster_numbers(source, results)[units] * (
        unit_electrodes(source, results)[units] == source.electrodes_of(rows)
    )
    folder.mkdir()
    for index, electrode in enumerate(source.electrodes):
        if len(electrode.times):
            write_clusters(folder, electrode, clusters[source.rows_of(index)])


def analyzer_of(session: CutoutSession) -> SortingAnalyzer:
    """In memory, with the mean cut-outs for templates. Nothing more can be computed on it."""
    source, results = session.source, session.results()
    lengths = [round(one.waveforms.shape[1] * source.rate / one.rate) for one in source.electrodes]
    means = np.zeros((len(results.unit_ids), max(lengths), source.channels), np.float32)
    by_unit = rows_by_label(results.spikes["unit_index"], len(means))
    for mean, spikes, index in zip(means, by_unit, unit_electrodes(source, results), strict=True):
        electrode, rows = source.electrodes[index], results.spikes["cutout_index"][spikes]
        rows = rows[source.electrodes_of(rows) == index] - source.first_rows[index]
        own = electrode.voltages(rows[spread(len(rows), _AVERAGED)]).mean(0) if len(rows) else []
        for channel, wire in zip(source.channels_of(index), own, strict=False):
            mean[:, channel] = np.interp(
                np.arange(len(mean)) * electrode.rate / source.rate, range(len(wire)), wire, right=0
            )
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
