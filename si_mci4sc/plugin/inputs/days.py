"""Read what tracking needs of a sorting: from our folders, or from any sorter's analyzer."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft
from spikeinterface.core import (
    SortingAnalyzer,
    estimate_templates,
    load_sorting_analyzer,
    random_spikes_selection,
)

from si_mci4sc.analysis.tracking.days import Day, by_unit
from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.storage import load_arrays
from si_mci4sc.plugin.extension import can_read
from si_mci4sc.plugin.inputs.edits import warn_of_waiting
from si_mci4sc.plugin.inputs.geometry import contact_positions
from si_mci4sc.plugin.inputs.link import find_recording
from si_mci4sc.plugin.inputs.recordings import MANUAL
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.folders import ATTRIBUTES, OUTPUT, automatic_folder, groups_in, read_model, read_results
from si_mci4sc.sorter.engine.results import MODEL_FILE, QUALITY, with_manual
from si_mci4sc.sorter.traces.conditioning import band_gain
from si_mci4sc.sorter.traces.geometry import APART_UM, standard

_BAND = 300.0, 6000.0
_MS_BEFORE, _MS_AFTER, _AVERAGED = 2.0, 3.0, 200  # for an analyzer without templates
_LABELS = "quality", "KSLabel"  # properties in which sorters and curators call a unit good, mua or noise
_MUA_PURITY = 0.7  # of the last two: about the mean confidence of our own
_ANALYZER_FILES = "settings.json", "sorting_provenance.json", "sorting_provenance.pickle", ".zattrs", "zarr.json"


class Sorted(NamedTuple):
    """A day, with its units' ids."""

    day: Day
    unit_ids: np.ndarray
    quality: np.ndarray | None
    spikes: np.ndarray  # with `segment_index`, `sample_index` and `unit_index`
    rate: float


def read_day(given: str | os.PathLike[str] | SortingAnalyzer) -> Sorted:
    """Read a sorter's folder, the command's, an analyzer or an analyzer's folder. Nothing is changed."""
    if isinstance(given, SortingAnalyzer):
        return _of_analyzer(given)
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"A {type(given).__name__} cannot be tracked. Give a sorter's folder, or a SortingAnalyzer.")
    if not Path(given).is_dir():
        raise ValueError(f"There is no folder {given}. Give that of a sorting, or of a SortingAnalyzer.")
    if any(Path(given, name).exists() for name in _ANALYZER_FILES):
        return _of_analyzer(load_sorting_analyzer(Path(given), load_extensions=False))
    warn_of_waiting(Path(given))
    return _of_folder(Path(given))


def _positions_in(home: Path) -> Floats:
    if groups_in(home) and (model := read_model(home, lambda results: SORTERS[results.sorter_name].model_kind())[0]):
        return standard(model.positions)
    if (path := automatic_folder(home) / OUTPUT / MODEL_FILE).exists():
        return standard(load_arrays(path, ["positions"])["positions"])
    return contact_positions(find_recording(automatic_folder(home), is_checked=False))  # the published variant's


def _of_folder(folder: Path) -> Sorted:
    results, home = read_results(folder), folder.parent if folder.name == OUTPUT else folder
    spikes, positions = results.spikes, _positions_in(home)
    attributes = automatic_folder(next((group.folder for group in groups_in(home)), home)) / ATTRIBUTES
    if attributes.exists():
        lengths = np.array(json.loads(attributes.read_text(encoding="utf-8"))["num_samples"])
    else:
        lengths = np.ones(spikes["segment_index"].max(initial=0) + 1, np.int64)
        np.maximum.at(lengths, spikes["segment_index"], spikes["sample_index"])
    day = Day.of_results(positions, results, lengths)
    day = replace(day, precisions=np.minimum(day.precisions, _purities(results.manual_quality)))
    quality = results.final_quality if results.quality is not None or any(results.manual_quality) else None
    return Sorted(day, results.unit_ids, quality, spikes, results.sampling_frequency)


def _of_analyzer(analyzer: SortingAnalyzer) -> Sorted:
    rate, spikes = analyzer.sampling_frequency, analyzer.sorting.to_spike_vector()
    lengths = np.array([analyzer.get_num_samples(segment) for segment in range(analyzer.get_num_segments())])
    templates = _band_passed(_templates(analyzer), rate)
    (trains, rows), sizes = by_unit(spikes, len(analyzer.unit_ids), rate, lengths), None
    if analyzer.has_extension("spike_amplitudes"):
        amplitudes = analyzer.get_extension("spike_amplitudes").get_data()
        sizes = [amplitudes[own] for own in rows]
    times_ms, seconds = np.arange(templates.shape[1]) * 1000 / rate, lengths.sum() / rate
    quality = next((own for own in map(analyzer.sorting.get_property, _LABELS) if own is not None), None)
    if (labels := analyzer.sorting.get_property(MANUAL + QUALITY)) is not None:
        quality = with_manual([""] * len(labels) if quality is None else quality.tolist(), labels)
    purities = np.ones(len(trains)) if quality is None else _purities(quality)
    day = Day.of(_positions(analyzer), templates, times_ms, trains, seconds, purities, sizes)
    return Sorted(day, analyzer.unit_ids, quality, spikes, rate)


def _purities(quality: np.ndarray) -> Floats:
    """Return the share of each unit's spikes that its label lets one expect to be its cell's."""
    return np.where(np.isin([str(word).casefold() for word in quality], ["mua", "noise"]), _MUA_PURITY, 1.0)


def _positions(analyzer: SortingAnalyzer) -> Floats:
    if can_read(analyzer):
        return contact_positions(analyzer.recording)
    positions = standard(np.asarray(analyzer.get_channel_locations(), float))
    if len(np.unique(positions, axis=0)) < len(positions):  # groups that each have their own axes
        groups = np.unique(analyzer.get_recording_property("group"), return_inverse=True)[1]
        positions[:, 0] += APART_UM * groups
    return positions


def _templates(analyzer: SortingAnalyzer) -> Floats:
    if analyzer.has_extension("templates"):
        return np.asarray(analyzer.get_extension("templates").get_templates())
    if not can_read(analyzer):
        raise ValueError(
            'An analyzer has neither templates nor its recording. Run analyzer.compute(["random_spikes", "templates"]) '
            "where the recording is."
        )
    sorting, recording = analyzer.sorting, analyzer.recording
    before, after = (round(ms * analyzer.sampling_frequency / 1000) for ms in (_MS_BEFORE, _MS_AFTER))
    if not len(spikes := sorting.to_spike_vector()):
        return np.zeros((len(sorting.unit_ids), before + after, recording.get_num_channels()))
    some = spikes[random_spikes_selection(sorting, max_spikes_per_unit=_AVERAGED, seed=0)]
    in_volts = recording.has_scaleable_traces()
    return np.asarray(estimate_templates(recording, some, sorting.unit_ids, before, after, return_in_uV=in_volts))


def _band_passed(templates: Floats, rate: float) -> Floats:
    """Band-pass (units, samples, channels) templates, whether or not the analyzer's traces were."""
    templates, samples = np.nan_to_num(templates).astype(np.float32), templates.shape[1]
    ramp = np.linspace(0, 1, samples, dtype=np.float32)[:, None]
    level = templates[:, :1] * (1 - ramp) + templates[:, -1:] * ramp
    gains = band_gain(fft.rfftfreq(2 * samples, 1 / rate), *_BAND).astype(np.float32)[:, None]
    return np.asarray(fft.irfft(fft.rfft(templates - level, 2 * samples, 1) * gains, axis=1)[:, :samples])
