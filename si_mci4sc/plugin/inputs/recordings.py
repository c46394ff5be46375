"""Check a SpikeInterface recording, hand it to the methods, and hand back a sorting."""

import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting
from spikeinterface.core.base import minimum_spike_dtype
from spikeinterface.core.numpyextractors import SpikeVectorSortingSegment
from spikeinterface.preprocessing.phase_shift import PhaseShiftRecording

from si_mci4sc.analysis.curation.state import State, stamp
from si_mci4sc.base.storage import ANY_FILE, disk_space
from si_mci4sc.base.trains import Spikes
from si_mci4sc.plugin.inputs.channels import UNUSED_SITE
from si_mci4sc.plugin.inputs.geometry import channel_groups, contact_positions
from si_mci4sc.plugin.spike_band import as_recorded
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.traces.faults import EXCLUDED, FAULT, STIMULUS, observed
from si_mci4sc.sorter.traces.geometry import MOST_TOGETHER

if TYPE_CHECKING:
    from si_mci4sc.sorter.traces.source import Source

LEAST_RATE = 7000.0
MOST_CHANNELS = 8192
_MOST_WITHOUT_PROBE = 512
# Modules whose recordings keep no state between reads. Many other readers share a position in an open file.
_THREAD_SAFE = (
    "spikeinterface.core.binary",
    "spikeinterface.core.channel",
    "spikeinterface.core.frameslice",
    "spikeinterface.core.numpyextractors",
    "spikeinterface.core.segmentutils",
    "spikeinterface.preprocessing.astype",
    "spikeinterface.preprocessing.common_reference",
    "spikeinterface.preprocessing.filter",
    "spikeinterface.preprocessing.highpass_spatial_filter",
    "spikeinterface.preprocessing.interpolate_bad_channels",
    "spikeinterface.preprocessing.phase_shift",
    "spikeinterface.preprocessing.unsigned_to_signed",
    "spikeinterface.preprocessing.whiten",
    "si_mci4sc.files.formats.clocks",
    "si_mci4sc.files.formats.open_ephys",
    "si_mci4sc.files.formats.tdt",
    "si_mci4sc.plugin.preprocessors",
)
SOURCE = "source"  # before its number, the id of a channel that is an independent component
MANUAL = "manual_"  # before its kind, the property that holds a person's label
STAMP = "si_mci4sc_sorting"  # an annotation, and a key of a curation: the name of a sorting's state
_GIVEN = "mci4sc_masked"  # an annotation


def check_recording(recording: BaseRecording) -> None:
    """Refuse what cannot be sorted."""
    rate, channels = recording.get_sampling_frequency(), recording.get_num_channels()
    if rate < LEAST_RATE:
        raise ValueError(
            f"The recording is sampled at {rate:g} Hz, and spikes need {LEAST_RATE:g} Hz or more. "
            "If this is an LFP stream, load the spike band instead."
        )
    if not channels or not recording.get_total_samples():
        raise ValueError("The recording has no samples or no channels. Check how it was loaded or sliced.")
    if channels > MOST_CHANNELS:
        raise ValueError(f"The recording has {channels} channels, and the limit is {MOST_CHANNELS}. Sort it in parts.")
    if channels > _MOST_WITHOUT_PROBE and lacks_positions(recording):
        raise ValueError(
            f"The recording has {channels} channels and no probe; over {_MOST_WITHOUT_PROBE} need their positions. "
            "Attach a probe with set_probe or --probe, or name the tetrodes with set_channel_groups or --group-size."
        )


def lacks_positions(recording: BaseRecording) -> bool:
    """Tell whether a recording has no probe, and too many channels in a group for all to be neighbours."""
    return not recording.has_probe() and np.bincount(channel_groups(recording)).max() > MOST_TOGETHER


def check_sorting(sorting: BaseSorting | None, recording: BaseRecording) -> None:
    """Refuse a sorting that was not made from a recording."""
    if not isinstance(sorting, BaseSorting):
        raise ValueError(f"A sorting is needed, not {type(sorting).__name__}. Give what run_sorter returned.")
    spikes, segments = sorting.to_spike_vector(), recording.get_num_segments()
    if abs(sorting.sampling_frequency / recording.sampling_frequency - 1) > 1e-3:
        fault = (
            f"is sampled at {sorting.sampling_frequency:g} Hz, and the recording at {recording.sampling_frequency:g} Hz"
        )
    elif sorting.get_num_segments() != segments and len(spikes):
        fault = f"has {sorting.get_num_segments()} segments, and the recording {segments}"
    elif (
        spikes["sample_index"]
        > np.take([recording.get_num_samples(s) for s in range(segments)], spikes["segment_index"])
    ).any():
        fault = "has spikes past the end of the recording"
    else:
        return
    raise ValueError(f"The sorting {fault}. Give the recording that it was made from.")


def _stated_delays(recording: BaseRecording) -> np.ndarray | None:
    step, delays = recording, recording.get_property("inter_sample_shift")
    while step is not None and not isinstance(step, PhaseShiftRecording):
        step = step.get_parent()
    return np.nan_to_num(np.asarray(delays, float)) if step is None and delays is not None else None


@contextmanager
def dumping_delays(recording: BaseRecording) -> Iterator[None]:
    """Have SpikeInterface's dump of a recording hold the properties that a sorter reads, which a user may set."""
    usual = recording._main_properties
    recording._main_properties = [*usual, *{"inter_sample_shift", UNUSED_SITE}.intersection(recording._properties)]
    try:
        yield
    finally:
        recording._main_properties = usual


def _is_thread_safe(recording: BaseRecording) -> bool:
    """Whether several threads may read at once, and so run the user's lazy preprocessing side by side."""
    inputs = [one for value in recording._kwargs.values() for one in (value if isinstance(value, list) else [value])]
    return type(recording).__module__.startswith(_THREAD_SAFE) and all(
        _is_thread_safe(one) for one in inputs if isinstance(one, BaseRecording)
    )


def _paths(recording: BaseRecording) -> Iterator[Path]:
    """List the files and folders that a recording is read from, as its dump would name them."""
    for name, value in recording._kwargs.items():
        for one in value if isinstance(value, list) else [value]:
            if isinstance(one, BaseRecording):
                yield from _paths(one)
            elif "path" in name and isinstance(one, str | Path):
                yield Path(one)


def file_of(recording: BaseRecording) -> str:
    """Name the file that a recording reads, for an error. If it reads several, name their folders."""
    paths = [one for one in dict.fromkeys(_paths(recording)) if one.exists()]
    if len(paths) == 1 and paths[0].is_file():
        return str(paths[0])
    folders = dict.fromkeys(str(one if one.is_dir() else one.parent) for one in paths)
    return f"A file in {' or '.join(folders)}" if folders else ANY_FILE


def as_source(
    recording: BaseRecording,
    mask_artefacts: bool = True,
    given: np.ndarray | None = None,
    aligns: bool = False,
    positions: np.ndarray | None = None,
) -> "Source":
    """Return the recording with its geometry and gains, and the faults that the user has `given`.

    If it `aligns`, channels that were sampled in turn are brought into step. What is fitted to be used on the traces
    themselves, or models the noise between channels at every lag, has no use for that. A recording that
    `lacks_positions` gets those that are given, or else those that its spikes suggest.
    """
    from si_mci4sc.sorter.traces.source import Source
    from si_mci4sc.sorter.traces.wiring import placed_by_their_spikes

    recording = as_recorded(recording)
    delays, gains = _stated_delays(recording) if aligns else None, recording.get_channel_gains()
    options = mask_artefacts, given, delays, _is_thread_safe(recording), file_of(recording)

    def placed_at(positions: np.ndarray) -> Source:
        source = Source(recording, positions, gains, *options)
        source.seeks_gain_steps, source.has_positions = True, not lacks_positions(recording)
        return source

    if (source := placed_at(contact_positions(recording))).has_positions:
        return source
    return placed_at(placed_by_their_spikes(source) if positions is None else positions)


def as_spikes(sorting: BaseSorting) -> Spikes:
    """Any sorter's spike trains."""
    vector = sorting.to_spike_vector()
    segments, samples, labels = (
        np.asarray(vector[f"{name}_index"], np.int64) for name in ("segment", "sample", "unit")
    )
    return Spikes(segments, samples, labels, len(sorting.unit_ids))


@contextmanager
def without_provenance() -> Iterator[None]:
    """Meanwhile, save what lives in memory without the warning that it has no provenance."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The extractor is not serializable")
        yield


def save_quietly(extractor: Any, folder: Path, **options: Any) -> Any:
    """Save what lives in memory, and say plainly if the disk is full."""
    with without_provenance(), disk_space(folder):
        return extractor.save(folder=folder, **options)


def main_channels(results: Results) -> np.ndarray:
    """The index of each unit's largest channel. SpikeInterface would seek it in the traces, which may be unfiltered."""
    return results.sparse_templates.main_channels()[: len(results.unit_ids)]


def name_main_channels(sorting: BaseSorting, results: Results, channel_ids: np.ndarray) -> None:
    """Set `main_channel_id`, unless sources were sorted: such a sorting is used with the recording behind them."""
    if not all(re.fullmatch(SOURCE + r"\d+", str(name)) for name in channel_ids):
        sorting.set_property("main_channel_id", channel_ids[main_channels(results)])


def as_sorting(results: Results, recording: BaseRecording) -> BaseSorting:
    """Return the spike trains that were found in a recording."""
    return sorting_of(results, recording.channel_ids, recording.get_num_segments())


def manual_columns(results: Results) -> dict[str, list[str]]:
    """Return a person's labels by the names of their properties. Kinds that would share a name are numbered."""
    columns: dict[str, list[str]] = {}
    for kind, words in (results.manual_labels or {}).items():
        name, taken = MANUAL + re.sub(r"\W", "_", kind), {one.casefold() for one in columns}
        names = (name + f"_{number}" * (number > 1) for number in itertools.count(1))
        columns[next(one for one in names if one.casefold() not in taken)] = words
    return columns


def sorting_of(results: Results, channel_ids: np.ndarray, segments: int) -> BaseSorting:
    """Return the spike trains, with so many segments even if the last are silent."""
    spikes = np.zeros(len(results.spikes), minimum_spike_dtype)
    for name in ("sample_index", "unit_index", "segment_index"):
        spikes[name] = results.spikes[name]
    sorting = NumpySorting(spikes, results.sampling_frequency, results.unit_ids)
    for segment in range(sorting.get_num_segments(), segments):
        sorting.add_sorting_segment(SpikeVectorSortingSegment(spikes, segment, results.unit_ids))
    name_main_channels(sorting, results, channel_ids)
    sorting.annotate(**{STAMP: stamp(results.spikes, State.of(results))})
    if results.quality is not None and len(results.quality):
        sorting.set_property("quality", results.quality)
        sorting.set_property("sorter_label", results.sorter_label)
    if results.belongs_with is not None and len(results.belongs_with):
        sorting.set_property(
            "belongs_with", np.append(results.unit_ids, -1)[np.minimum(results.belongs_with, len(results.unit_ids))]
        )
    for name, words in manual_columns(results).items():
        sorting.set_property(name, words)
    if len(given := results.masked[np.isin(results.masked["cause"], [STIMULUS, EXCLUDED])]):
        sorting.annotate(**{_GIVEN: [list(row) for row in given.tolist()]})
    return sorting


def observed_by(sorting: BaseSorting, lengths: list[int], channels: int, results: Results | None) -> np.ndarray:
    """(n, 3): the segment, start and stop of what was sorted. Without `results`, only exclusions are known."""
    masked = np.array([tuple(row) for row in sorting.get_annotation(_GIVEN) or []], FAULT)
    masked["channels"] = channels
    return observed(masked if results is None else results.masked, lengths, channels)


def given_to(sorting: BaseSorting, recording: BaseRecording) -> np.ndarray:
    """The faults that the user told one of our sorters of. Its sorting has no spikes there, and misses none."""
    given = np.array([tuple(row) for row in sorting.get_annotation(_GIVEN) or []], FAULT)
    given["channels"] = recording.get_num_channels()
    return given
