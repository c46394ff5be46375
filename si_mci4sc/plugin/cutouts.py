"""`sort_cutouts`, the folder that it writes, and cut-outs as SpikeInterface's objects."""

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseRecordingSegment, BaseSorting

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.params import validated
from si_mci4sc.plugin.inputs.recordings import as_sorting, save_quietly
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.sorter.engine.results import MODEL_FILE, TABLE_FILE, Results, write_results

if TYPE_CHECKING:
    from si_mci4sc.sorter.cutouts.electrodes import Cutouts, Electrode

_WIRES_UM, _ELECTRODES_UM = 10.0, 1000.0  # apart, where SpikeInterface needs positions


@dataclass(frozen=True)
class SortedCutouts:
    """What `sort_cutouts` found.

    Attributes
    ----------
    labels : (spikes,)
        The unit index of each cut-out, in the given order. -1 for one that is in no unit.
    confidence : (spikes,)
        The probability that each is a spike of its unit's cell. 0 where the label is -1.
    quality : (units,)
        "good" for a single cell, and "mua" for other activity.
    expected_accuracy : (units,)
        Hits / (hits + misses + false spikes). Spikes that never crossed the threshold count as misses.
    sorting : BaseSorting
        With each spike at the sample nearest its given time, and the property `quality`.
    warnings
        What the run warned of.
    """

    labels: Ints
    confidence: Floats
    quality: np.ndarray
    expected_accuracy: Floats
    sorting: BaseSorting
    warnings: Sequence[str]


class Traceless(BaseRecording):  # type: ignore[misc]
    """The channels and the clock of some cut-outs. It has no samples to give."""

    def __init__(self, source: "Cutouts") -> None:
        wires, electrodes = np.diff(source.first_channels), source.electrodes
        names = [
            f"{one.name}:{wire}" if count > 1 else one.name
            for one, count in zip(electrodes, wires, strict=True)
            for wire in range(count)
        ]
        super().__init__(source.rate, names, "float32")
        groups = np.repeat(np.arange(len(wires)), wires)
        along = _ELECTRODES_UM * groups + _WIRES_UM * np.arange(len(groups))
        self.set_dummy_probe_from_locations(np.column_stack([along, 0 * along]))
        self.set_channel_groups(groups)
        if source.has_gains:
            self.set_channel_gains(1.0)
            self.set_channel_offsets(0.0)
        length = round(source.times.max(initial=0) * source.rate) + 1
        self.add_recording_segment(_Clock(source.rate, electrodes[0].start_s, length))
        self._serializability |= {"json": False, "pickle": False}


class _Clock(BaseRecordingSegment):  # type: ignore[misc]
    def __init__(self, rate: float, start_s: float, length: int) -> None:
        super().__init__(sampling_frequency=rate, t_start=start_s)
        self._length = length

    def get_num_samples(self) -> int:
        return self._length

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        raise ValueError("Cut-outs have no trace.")


def run_on(
    electrodes: "Sequence[Electrode]", folder: Path | None, model: str | None, jobs: JobParams
) -> tuple[Results, BaseSorting]:
    """Sort, warn, and write a sorter's folder if one is given. It holds a copy of the cut-outs."""
    from si_mci4sc.plugin.cluster_numbers import given_numbers, inherited_numbers
    from si_mci4sc.sorter.cutouts.electrodes import CUTOUTS_FILE, Cutouts, save_electrodes
    from si_mci4sc.sorter.cutouts.sorting import sort_electrodes
    from si_mci4sc.sorter.engine.reuse import named_as

    with jobs.workers("mci4sc") as workers:
        found = sort_electrodes(electrodes, workers, model)
    recording = Traceless(source := Cutouts(electrodes))
    if earlier := found.earlier:
        results = replace(named_as(found.results, earlier), cluster_numbers=inherited_numbers(source, earlier))
    else:
        results = replace(found.results, cluster_numbers=given_numbers(source, found.results))
    sorting = as_sorting(results, recording)
    for note in results.warnings:
        warnings.warn(note, stacklevel=3)
    if folder:
        (output := folder / "sorter_output").mkdir(parents=True)
        run = {"sorter_name": results.sorter_name, "sorter_version": version("si-mci4sc"), "error": False}
        files = {"spikeinterface_log": run, "recording_attributes": {"num_samples": [recording.get_num_samples()]}}
        files["spikeinterface_params"] = {"sorter_name": results.sorter_name, "sorter_params": {"model": model}}
        for name, content in files.items():
            (folder / f"{name}.json").write_text(json.dumps(content, indent=2), encoding="utf-8")
        save_electrodes(output / CUTOUTS_FILE, electrodes)
        found.model.save(output / MODEL_FILE)
        found.table.save(output / TABLE_FILE, found.layout)
        save_quietly(sorting, output / "sorting")
        write_results(output, results)
    return results, sorting


def sort_cutouts(
    waveforms: ArrayLike,
    times: ArrayLike,
    sampling_frequency: float,
    *,
    folder: str | os.PathLike[str] | None = None,
    model: str | os.PathLike[str] | None = None,
    n_jobs: int | float | None = None,
    progress_bar: bool | None = None,
) -> SortedCutouts:
    """Sort the waveforms that a rig cut out around the threshold crossings of one wire, stereotrode or tetrode.

    Parameters
    ----------
    waveforms : (spikes, samples, channels)
        In any unit, and of either sign. They may be aligned on the crossing or on the peak.
    times : (spikes,)
        In seconds, in any order, and exact to 1 ms or better.
    sampling_frequency
        Of the waveforms, in Hz.
    folder
        A new one to keep the result in, for `curate`, `track_units` and `model`.
    model
        The folder of an earlier sorting of this electrode, whose units are used instead of learning.
    n_jobs, progress_bar
        None takes SpikeInterface's global settings.

    Returns
    -------
    SortedCutouts
        With too few cut-outs it has no units, and a warning says so.
    """
    from si_mci4sc.sorter.cutouts.electrodes import Electrode
    from si_mci4sc.sorter.cutouts.findings import expected_accuracies

    electrode = Electrode(waveforms, times, sampling_frequency).checked().trimmed()  # type: ignore[arg-type]
    jobs = validated(JobParams, {"n_jobs": n_jobs, "progress_bar": progress_bar}, "sort_cutouts")
    if folder and Path(folder).exists() and not (Path(folder).is_dir() and not any(Path(folder).iterdir())):
        raise ValueError(f"{folder} exists. Give a new folder, or remove it.")
    earlier = str(Path(model).absolute()) if model else None
    results, sorting = run_on([electrode], Path(folder) if folder else None, earlier, jobs)
    labels, confidence = np.full(len(electrode.times), -1), np.zeros(len(electrode.times), np.float32)
    rows = results.spikes["cutout_index"]
    labels[rows], confidence[rows] = results.spikes["unit_index"], results.spikes["confidence"]
    quality = np.asarray(results.quality)
    return SortedCutouts(labels, confidence, quality, expected_accuracies(results)[0], sorting, results.warnings)
