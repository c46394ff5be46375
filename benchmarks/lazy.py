"""Recordings of any length that are made a second at a time, as they are read."""

from collections.abc import Callable
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from si_mci4sc.base.arrays import Floats, Ints


class _Segment(BaseRecordingSegment):  # type: ignore[misc]
    def __init__(self, second: Callable[[int], Ints], seconds: int, rate: int) -> None:
        super().__init__(sampling_frequency=rate)
        self._second, self._seconds, self._rate = second, seconds, rate

    def get_num_samples(self) -> int:
        return self._seconds * self._rate

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> Ints:
        first, skipped = divmod(start_frame, self._rate)
        traces = np.vstack([self._second(second) for second in range(first, -(-end_frame // self._rate))])
        channels = slice(None) if channel_indices is None else channel_indices
        return np.asarray(traces[skipped : skipped + end_frame - start_frame, channels])


def by_seconds(second: Callable[[int], Ints], seconds: int, rate: int, sites: Floats, gain: float) -> BaseRecording:
    """Make a recording from a function that returns any one second as (samples, sites) int16."""
    recording = BaseRecording(rate, list(range(len(sites))), "int16")
    recording.add_recording_segment(_Segment(second, seconds, rate))
    recording._serializability |= dict.fromkeys(("memory", "json", "pickle"), False)
    recording.set_dummy_probe_from_locations(sites)
    recording.set_channel_gains(gain)
    recording.set_channel_offsets(0)
    return recording
