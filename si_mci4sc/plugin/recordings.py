"""Check a SpikeInterface recording, hand it to the methods, and hand back a sorting."""

from typing import TYPE_CHECKING

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting
from spikeinterface.core.base import minimum_spike_dtype
from spikeinterface.core.numpyextractors import SpikeVectorSortingSegment

from si_mci4sc.core.results import Results

if TYPE_CHECKING:
    from si_mci4sc.core.source import Source

_LEAST_RATE = 7000.0
_MOST_WITHOUT_PROBE = 16
_APART_UM = 1e4


def check_recording(recording: BaseRecording) -> None:
    """Refuse what cannot be sorted."""
    rate, channels = recording.get_sampling_frequency(), recording.get_num_channels()
    if rate < _LEAST_RATE:
        raise ValueError(
            f"The recording is sampled at {rate:g} Hz, and spikes need {_LEAST_RATE:g} Hz or more. "
            "If this is an LFP stream, load the spike band instead."
        )
    if not channels or not recording.get_total_samples():
        raise ValueError("The recording has no samples or no channels. Check how it was loaded or sliced.")
    largest = np.bincount(_groups(recording)).max()
    if largest > _MOST_WITHOUT_PROBE and not recording.has_probe():
        raise ValueError(
            f"The recording has {largest} channels in one group and no probe; more than {_MOST_WITHOUT_PROBE} need "
            "their positions. Attach a probe with set_probe, or name the tetrodes with set_channel_groups."
        )


def _groups(recording: BaseRecording) -> np.ndarray:
    groups = recording.get_channel_groups()
    if groups is None:
        return np.zeros(recording.get_num_channels(), np.int64)
    return np.unique(groups, return_inverse=True)[1]


def as_source(recording: BaseRecording) -> "Source":
    """The recording with its geometry and gains."""
    from si_mci4sc.core.source import Source

    groups = _groups(recording)
    positions = np.zeros((len(groups), 2))
    if recording.has_probe():
        positions = recording.get_channel_locations(axes="xyz" if recording.has_3d_probe() else "xy")
    if len(np.unique(positions, axis=0)) < len(np.unique(np.column_stack([positions, groups]), axis=0)):
        positions = positions + _APART_UM * groups[:, None] * np.eye(positions.shape[1])[0]  # each has its own axes
    return Source(recording, positions, recording.get_channel_gains())


def as_sorting(results: Results, segments: int) -> BaseSorting:
    """The spike trains, with as many segments as the recording even if the last are silent."""
    spikes = np.zeros(len(results.spikes), minimum_spike_dtype)
    for name in ("sample_index", "unit_index", "segment_index"):
        spikes[name] = results.spikes[name]
    sorting = NumpySorting(spikes, results.sampling_frequency, results.unit_ids)
    for segment in range(sorting.get_num_segments(), segments):
        sorting.add_sorting_segment(SpikeVectorSortingSegment(spikes, segment, results.unit_ids))
    return sorting
