"""A recording as the methods see it: padded reads and channel neighbourhoods."""

import threading
from typing import Any, Protocol

import numpy as np

from si_mci4sc.core.arrays import Floats, Ints


class Recording(Protocol):
    """The part of a SpikeInterface recording that the methods use."""

    def get_sampling_frequency(self) -> float: ...
    def get_num_channels(self) -> int: ...
    def get_num_segments(self) -> int: ...
    def get_num_samples(self, segment_index: int) -> int: ...
    def get_traces(self, segment_index: int, start_frame: int, end_frame: int) -> Any: ...


class Source:
    """Traces and geometry.

    Parameters
    ----------
    recording
        Where the traces come from.
    positions : (channels, 2 or 3), optional
        Contact positions in µm. Channels that share a position all neighbour each other, as do all without positions.
    gains : (channels,), optional
        µV for one unit of the traces. Only the results are scaled by them.
    """

    def __init__(self, recording: Recording, positions: Floats | None = None, gains: Floats | None = None) -> None:
        self._recording = recording
        self._lock = threading.Lock()  # not every file reader can be shared between threads
        self.rate = float(recording.get_sampling_frequency())
        self.channels = recording.get_num_channels()
        self.lengths = [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())]
        self.has_gains = gains is not None
        self.gains = np.ones(self.channels) if gains is None else np.asarray(gains, float)
        self.positions = np.zeros((self.channels, 2)) if positions is None else np.asarray(positions, float)
        self.distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=2)
        self._order = np.argsort(self.distances - np.eye(self.channels), axis=1, kind="stable")
        self._together = int((self.distances == 0).sum(1).max())

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self._recording, self.positions, self.gains if self.has_gains else None)

    def read(self, segment: int, start: int, stop: int) -> Floats:
        """Samples `start` to `stop` as (samples, channels) float32, mirrored past the segment's ends."""
        length = self.lengths[segment]
        first = min(max(start, 0), length - 1)
        last = max(min(stop, length), first + 1)
        with self._lock:
            raw = self._recording.get_traces(segment_index=segment, start_frame=first, end_frame=last)
        traces = np.array(raw, dtype=np.float32, order="C")
        if raw.dtype.kind == "f" and not np.isfinite(traces).all():
            sample, channel = np.argwhere(~np.isfinite(traces))[0]
            raise ValueError(
                f"The recording holds NaN or infinity (segment {segment}, sample {first + sample}, "
                f"channel index {channel}). Remove that channel or fill the gap, then sort again."
            )
        if (first, last) == (start, stop):
            return traces
        before = max(first - start, 0)
        return np.pad(traces, ((before, max(stop - last, 0)), (0, 0)), "reflect")[: stop - start]

    def nearest(self, count: int) -> Ints:
        """(channels, count or more): each channel, then its nearest others, with all that share its position."""
        return np.ascontiguousarray(self._order[:, : max(count, self._together)])
