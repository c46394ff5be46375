"""A recording as the methods see it: padded and mended reads, and channel neighbourhoods."""

import threading
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.traces.faults import SURVEYED_MS, Survey

_SURVEYED = 40  # pieces
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # spreads them evenly, and out of step with any regular stimulus
_PATCH = 32  # channels
_LEAST_FOR_A_PROBE = 8  # channels: fewer may be wires far apart, on each of which a cell can be large


class Recording(Protocol):
    """The part of a SpikeInterface recording that the methods use."""

    def get_sampling_frequency(self) -> float: ...
    def get_num_channels(self) -> int: ...
    def get_num_segments(self) -> int: ...
    def get_num_samples(self, segment_index: int) -> int: ...
    def get_traces(self, segment_index: int, start_frame: int, end_frame: int) -> Any: ...


class Source:
    """Traces and geometry.

    `positions` are (channels, 2 or 3), in µm. Channels that share one all neighbour each other, as do all without any.
    `gains` are µV for one unit of the traces, and scale only the results.
    """

    def __init__(
        self,
        recording: Recording,
        positions: Floats | None = None,
        gains: Floats | None = None,
        mask_artefacts: bool = True,
    ) -> None:
        self.mask_artefacts = mask_artefacts
        self.faults: dict[tuple[int, int], np.ndarray] = {}  # found so far, by the segment and the start of a chunk
        self._recording = recording
        self._lock = threading.Lock()  # not every file reader can be shared between threads
        self.rate = float(recording.get_sampling_frequency())
        self.channels = recording.get_num_channels()
        self.lengths = [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())]
        self.origins = np.cumsum([0, *self.lengths])  # of the segments end to end, and then the end
        self.has_gains = gains is not None
        self.gains = np.ones(self.channels) if gains is None else np.asarray(gains, float)
        self.positions = np.zeros((self.channels, 2)) if positions is None else np.asarray(positions, float)
        self.distances = cdist(self.positions, self.positions)
        self._order = np.argsort(self.distances - np.eye(self.channels), axis=1, kind="stable")
        self._together = int((self.distances == 0).sum(1).max())

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self._recording, self.positions, self.gains if self.has_gains else None, self.mask_artefacts)

    @cached_property
    def survey(self) -> Survey:
        """Of pieces from all over the recording."""
        length, pieces = round(SURVEYED_MS * self.rate / 1000), []
        for point in (np.arange(1, _SURVEYED + 1) * _GOLDEN_RATIO % 1 * self.origins[-1]).astype(np.int64):
            segment = int(np.searchsorted(self.origins, point, "right") - 1)
            start = int(max(min(point - self.origins[segment], self.lengths[segment] - length), 0))
            pieces.append(self.read(segment, start, start + length))
        is_one_group = self._together in (1, self.channels)
        span = float(self.distances.max()) if self.channels >= _LEAST_FOR_A_PROBE or not is_one_group else 0.0
        return Survey.of(pieces, self.rate, self.gains, span)

    def read(self, segment: int, start: int, stop: int) -> Floats:
        """Samples `start` to `stop` as (samples, channels) float32, mirrored past the segment's ends."""
        length = self.lengths[segment]
        first = min(max(start, 0), length - 1)
        last = max(min(stop, length), first + 1)
        with self._lock:
            raw = self._recording.get_traces(segment_index=segment, start_frame=first, end_frame=last)
        traces = np.array(raw, dtype=np.float32, order="C")
        if (first, last) == (start, stop):
            return traces
        before = max(first - start, 0)
        return np.pad(traces, ((before, max(stop - last, 0)), (0, 0)), "reflect")[: stop - start]

    def mended(self, segment: int, start: int, stop: int) -> tuple[Floats, np.ndarray]:
        """Like `read`, with the faults bridged, and with a table of them. Levels may have moved."""
        traces = self.read(segment, start, stop)
        faults = self.survey.mend(traces, self.mask_artefacts)
        faults["segment_index"] = segment
        for end in ("start", "stop"):
            faults[end] = np.clip(faults[end] + start, 0, self.lengths[segment])
        return traces, faults[faults["stop"] > faults["start"]]

    @cached_property
    def patches(self) -> list[Ints]:
        """The channels in sets of neighbours, each small enough for its covariance to be measured within a moment."""

        def halved(channels: Ints) -> list[Ints]:
            if len(channels) <= _PATCH:
                return [np.sort(channels)]
            places = self.positions[channels]
            ordered = channels[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")]
            middle = len(ordered) // 8 * 4  # between tetrodes
            return halved(ordered[:middle]) + halved(ordered[middle:])

        return halved(np.arange(self.channels))

    def nearest(self, count: int) -> Ints:
        """(channels, count or more): each channel, then its nearest others, with all that share its position."""
        return np.ascontiguousarray(self._order[:, : max(count, self._together)])
