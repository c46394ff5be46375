"""A recording as the methods see it: padded and mended reads, and channel neighbourhoods."""

import threading
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from si_mci4sc.base.arrays import GOLDEN_RATIO, Bools, Floats, Ints
from si_mci4sc.base.storage import ANY_FILE, whole_files
from si_mci4sc.sorter.traces.bridging import covered, hold
from si_mci4sc.sorter.traces.delays import still_lag
from si_mci4sc.sorter.traces.faults import ARTEFACT, EXCLUDED, FAULT
from si_mci4sc.sorter.traces.gain_steps import GAIN_STEP, find_gain_steps
from si_mci4sc.sorter.traces.repeats import find_repeats
from si_mci4sc.sorter.traces.survey import SURVEYED_MS, Survey

_SURVEYED, _TRIED = 40, 10_000  # pieces, and the places at which they are sought outside excluded periods
_PATCH = 32  # channels
_COMPARED = 4  # neighbours of each channel, to see whether it lags them
_LEAST_FOR_A_PROBE = 8  # channels: fewer may be wires far apart, on each of which a cell can be large
_KNOWN = (
    "survey",
    "delays",
    "repeats",
    "stated_motion",
    "seeks_gain_steps",
    "gain_steps",
    "left_out",
)  # which another process is sent


class Recording(Protocol):
    """The part of a SpikeInterface recording that the methods use."""

    def get_sampling_frequency(self) -> float: ...
    def get_num_channels(self) -> int: ...
    def get_num_segments(self) -> int: ...
    def get_num_samples(self, segment_index: int) -> int: ...
    def get_traces(self, segment_index: int, start_frame: int, end_frame: int) -> Any: ...


@dataclass(frozen=True)
class _Segments:
    """Some of a recording's."""

    whole: Recording
    chosen: range

    def get_sampling_frequency(self) -> float:
        return self.whole.get_sampling_frequency()

    def get_num_channels(self) -> int:
        return self.whole.get_num_channels()

    def get_num_segments(self) -> int:
        return len(self.chosen)

    def get_num_samples(self, segment_index: int) -> int:
        return self.whole.get_num_samples(self.chosen[segment_index])

    def get_traces(self, segment_index: int, start_frame: int, end_frame: int) -> Any:
        index = self.chosen[segment_index]
        return self.whole.get_traces(segment_index=index, start_frame=start_frame, end_frame=end_frame)


class StatedMotion(NamedTuple):
    """The motion of the tissue that a user knows of."""

    depths: Floats  # (d,) in µm
    samples: list[Floats]  # for each segment: (t,)
    shifts: list[Floats]  # and (t, d) in µm


class Copy(NamedTuple):
    """A file that may hold the samples of some channels, with the segments end to end."""

    path: Path
    dtype: np.dtype
    origins: Ints


@dataclass(frozen=True)
class _Channels(_Segments):
    """Some channels of a recording's segments."""

    channels: Ints
    copy: Copy | None = None

    def get_num_channels(self) -> int:
        return len(self.channels)

    def get_traces(self, segment_index: int, start_frame: int, end_frame: int) -> Any:
        if not (self.copy and self.copy.path.exists()):
            first, last = self.channels[[0, -1]]
            is_run = (np.diff(self.channels) == 1).all()  # which needs no copy
            return super().get_traces(segment_index, start_frame, end_frame)[
                :, slice(first, last + 1) if is_run else self.channels
            ]
        (path, dtype, origins), count = self.copy, len(self.channels)
        offset = int(origins[segment_index] + start_frame) * count * dtype.itemsize
        return np.fromfile(path, dtype, (end_frame - start_frame) * count, offset=offset).reshape(-1, count)


class Source:
    """Traces and geometry.

    `positions` are (channels, 2 or 3), in µm. Channels that share one all neighbour each other, as do all without any.
    `gains` are µV for one unit of the traces, and scale only the results. `given` is a table of faults
    that the user knows of, in time order. `stated_delays` say by what share of a sample each channel is taken late.
    """

    has_traces = True
    dead_ms = 0.0  # after a spike, within which no other can be seen. Only cut-outs have any
    has_positions = True  # or else they are made up
    stated_motion: StatedMotion | None = None
    seeks_gain_steps = False

    def __init__(
        self,
        recording: Recording,
        positions: Floats | None = None,
        gains: Floats | None = None,
        mask_artefacts: bool = True,
        given: np.ndarray | None = None,
        stated_delays: Floats | None = None,
        is_thread_safe: bool = False,
        file: str = ANY_FILE,
    ) -> None:
        self._file = file  # what an error calls the file that is read
        self._stated_delays = stated_delays
        self.given = np.zeros(0, FAULT) if given is None else given
        self.mask_artefacts = mask_artefacts
        self.faults: dict[tuple[int, int], np.ndarray] = {}  # found so far, by the segment and the start of a chunk
        self._recording = recording
        self._is_thread_safe = is_thread_safe  # not every file reader can be shared between threads
        self._lock = nullcontext() if is_thread_safe else threading.Lock()
        self.rate = float(recording.get_sampling_frequency())
        self.channels = recording.get_num_channels()
        self.lengths = [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())]
        self.origins = np.cumsum([0, *self.lengths])  # of the segments end to end, and then the end
        self.has_gains = gains is not None
        self.gains = np.ones(self.channels) if gains is None else np.asarray(gains, float)
        self.positions = np.zeros((self.channels, 2)) if positions is None else np.asarray(positions, float)
        self.left_out: dict[str, Bools] = {}  # for each cause, the channels that are read as 0
        self._together = int(np.unique(self.positions, axis=0, return_counts=True)[1].max(initial=0))

    @cached_property
    def distances(self) -> Floats:
        """The distance between each two channels, in µm."""
        return np.asarray(cdist(self.positions, self.positions))

    @cached_property
    def _order(self) -> Ints:
        rows = enumerate(self.distances)
        return np.array([np.argsort(row - (np.arange(len(row)) == own), kind="stable") for own, row in rows])

    def __reduce__(self) -> tuple[Any, ...]:
        gains = self.gains if self.has_gains else None
        options = self.mask_artefacts, self.given, self._stated_delays, self._is_thread_safe, self._file
        known = {name: vars(self)[name] for name in _KNOWN if name in vars(self)}
        return Source, (self._recording, self.positions, gains, *options), known

    def of_channels(self, channels: Ints, copy: Copy | None = None, artefacts: np.ndarray | None = None) -> "Source":
        """Return some channels as a recording of their own, whose delays and repeats are those of the whole.

        They are read from their `copy` if it exists, and the whole's `artefacts` are masked as their own are.
        """
        given = np.sort(
            np.append(self.given, self.given[:0] if artefacts is None else artefacts), order=["segment_index", "start"]
        )
        given["channels"], recording = (
            len(channels),
            _Channels(self._recording, range(len(self.lengths)), channels, copy),
        )
        stated = None if self._stated_delays is None else self._stated_delays[channels]
        options = self.mask_artefacts, given, stated, self._is_thread_safe, self._file
        part = Source(recording, self.positions[channels], self.gains[channels] if self.has_gains else None, *options)
        part.delays, part.repeats = None if self.delays is None else self.delays[channels], self.repeats
        part._lock, part.stated_motion, part.gain_steps = self._lock, self.stated_motion, self.gain_steps
        part.left_out = {cause: own[channels] for cause, own in self.left_out.items()}
        return part

    def part(self, segments: range) -> "Source":
        """Some segments, as a recording of their own."""
        given = self.given[np.isin(self.given["segment_index"], segments)]
        given["segment_index"] -= segments.start
        gains = self.gains if self.has_gains else None
        options = self.mask_artefacts, given, self._stated_delays, self._is_thread_safe, self._file
        part, own = (
            Source(_Segments(self._recording, segments), self.positions, gains, *options),
            slice(segments.start, segments.stop),
        )
        part.left_out, part.gain_steps = (
            self.left_out,
            self.gain_steps[np.isin(self.gain_steps["segment_index"], segments)],
        )
        part.gain_steps["segment_index"] -= segments.start
        if stated := self.stated_motion:
            part.stated_motion = StatedMotion(stated.depths, stated.samples[own], stated.shifts[own])
        return part

    @cached_property
    def survey(self) -> Survey:
        """Of pieces from all over the recording."""
        is_one_group = self._together in (1, self.channels)
        span = float(self.distances.max()) if self.channels >= _LEAST_FOR_A_PROBE or not is_one_group else 0.0
        survey = Survey.of(self.pieces(), self.rate, self.gains, span)
        return survey.without(np.any([survey.broken, *self.left_out.values()], 0))

    def leave_out(self, causes: dict[str, Bools]) -> None:
        """Read some channels as 0 from now on, for each of some causes."""
        self.left_out = self.left_out | causes
        if "survey" in vars(self):
            self.survey = self.survey.without(np.any([self.survey.broken, *causes.values()], 0))

    @cached_property
    def gain_steps(self) -> np.ndarray:
        """A table of the stretches whose gain is another than at first, if such are sought. Reading undoes that."""

        def read(start: int, stop: int) -> Floats:
            spans = np.clip([start - self.origins[:-1], stop - self.origins[:-1]], 0, self.lengths).T
            return np.vstack(
                [self.as_recorded(segment, *span) for segment, span in enumerate(spans.tolist()) if span[1] > span[0]]
            )

        length = round(SURVEYED_MS * self.rate / 1000)
        if not self.seeks_gain_steps or self.origins[-1] <= _SURVEYED * length:
            return np.zeros(0, GAIN_STEP)
        starts = np.array([self.origins[segment] + start for segment, start in self._spots(_SURVEYED)])
        return find_gain_steps(read, np.minimum(starts, self.origins[-1] - length), length, self.origins)

    @cached_property
    def delays(self) -> Floats | None:
        """The stated ones, unless the traces show that they have been undone."""
        stated = self._stated_delays
        if stated is None or not np.ptp(stated):
            return None
        return stated if still_lag(self.pieces(), stated, self.nearest(_COMPARED + 1)[:, 1:]) else None

    @cached_property
    def repeats(self) -> np.ndarray:
        """A table of the stretches that equal earlier ones. Noise-free traces may well repeat, and have none."""
        return (
            find_repeats(self.read, self.lengths, self.rate, self.channels)
            if self.survey.noise.any()
            else self.given[:0]
        )

    def are_new(self, spikes: np.ndarray) -> Bools:
        """Which of a table's spikes lie in no repeat."""
        is_new = np.ones(len(spikes), bool)
        for segment, start, stop, *_ in self.repeats.tolist():
            is_new &= (
                (spikes["segment_index"] != segment)
                | (spikes["sample_index"] < start)
                | (spikes["sample_index"] >= stop)
            )
        return is_new

    def pieces(self, count: int = _SURVEYED) -> list[Floats]:
        """Return short (samples, channels) stretches from all over the recording."""
        length = round(SURVEYED_MS * self.rate / 1000)
        return [self.read(segment, start, start + length) for segment, start in self._spots(count)]

    def _spots(self, count: int) -> list[tuple[int, int]]:
        """Choose the segment and the start of some pieces, outside any excluded periods."""
        length, spots = round(SURVEYED_MS * self.rate / 1000), []
        for point in (np.arange(1, _TRIED + 1) * GOLDEN_RATIO % 1 * self.origins[-1]).astype(np.int64):
            segment = int(np.searchsorted(self.origins, point, "right") - 1)
            start = int(max(min(point - self.origins[segment], self.lengths[segment] - length), 0))
            if not self.share_excluded(segment, start, start + length):
                spots.append((segment, start))
            if len(spots) == count:
                break
        if not spots:
            raise ValueError("exclude_periods leave next to nothing of the recording. Exclude less.")
        return spots

    def as_recorded(self, segment: int, start: int, stop: int) -> np.ndarray:
        """Return some samples within a segment as (samples, channels), in the recording's own type."""
        with self._lock, whole_files(self._file):
            return np.asarray(self._recording.get_traces(segment_index=segment, start_frame=start, end_frame=stop))

    def at_one_gain(self, raw: np.ndarray, segment: int, start: int) -> Floats:
        """Copy samples that were read from a start to float32, with any steps of the gain undone."""
        traces = np.array(raw, dtype=np.float32, order="C")
        for _, *span, factor in self.gain_steps[self.gain_steps["segment_index"] == segment].tolist():
            traces[slice(*np.maximum(np.subtract(span, start), 0))] /= factor
        return traces

    def read(self, segment: int, start: int, stop: int) -> Floats:
        """Samples `start` to `stop` as (samples, channels) float32, mirrored past the segment's ends."""
        length = self.lengths[segment]
        first = min(max(start, 0), length - 1)
        last = max(min(stop, length), first + 1)
        traces = self.at_one_gain(self.as_recorded(segment, first, last), segment, first)
        if (first, last) == (start, stop):
            return traces
        before = max(first - start, 0)
        return np.pad(traces, ((before, max(stop - last, 0)), (0, 0)), "reflect")[: stop - start]

    def mended(self, segment: int, start: int, stop: int) -> tuple[Floats, np.ndarray]:
        """Like `read`, with the faults bridged, and with a table of them. Levels may have moved."""
        traces = self.read(segment, start, stop)
        return traces, self.mend(traces, segment, start)

    def mend(self, traces: Floats, segment: int, start: int) -> np.ndarray:
        """Bridge the faults of traces that were read from a start, in place, and list them."""
        given = self._given_between(segment, start, start + len(traces))
        given["start"], given["stop"] = np.clip([given["start"] - start, given["stop"] - start], 0, len(traces))
        known, given = given[given["cause"] == ARTEFACT], given[given["cause"] != ARTEFACT]
        faults = self.survey.mend(traces, self.mask_artefacts, np.column_stack([known["start"], known["stop"]]))
        if len(given):
            hold(traces, covered(np.column_stack([given["start"], given["stop"]]), len(traces)))
            is_new = ~((faults["start"][:, None] >= given["start"]) & (faults["stop"][:, None] <= given["stop"])).any(1)
            faults = np.concatenate([faults[is_new], given])
        faults["segment_index"] = segment
        for end in ("start", "stop"):
            faults[end] = np.clip(faults[end] + start, 0, self.lengths[segment])
        return np.asarray(faults[faults["stop"] > faults["start"]])

    def share_excluded(self, segment: int, start: int, stop: int, or_repeated: bool = False) -> float:
        """Of some samples."""
        given = self._given_between(segment, start, stop)
        spans = given[given["cause"] == EXCLUDED]
        if or_repeated:
            spans = np.append(spans, self.repeats[self.repeats["segment_index"] == segment])
        overlaps = np.maximum(np.minimum(spans["stop"], stop) - np.maximum(spans["start"], start), 0)
        return float(overlaps.sum() / max(stop - start, 1))

    def _given_between(self, segment: int, start: int, stop: int) -> np.ndarray:
        given = self.given
        return np.asarray(
            given[(given["segment_index"] == segment) & (given["start"] < stop) & (given["stop"] > start)]
        )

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
