"""Put a recording on the clock of its rig's own timestamps, where those show lost samples, pauses or drift."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.storage import scratch
from si_mci4sc.files.formats.streams import Refusal

# What time 0 is, for each format that has a clock. In the others it is the first sample.
ORIGINS = {
    "alphaomega": "the start of AlphaOmega's clock",
    "blackrock": "the start of Blackrock's clock, as in the .nev",
    "ced": "the start of the file, as in Spike2",
    "neuralynx": "the earliest timestamp of the folder's traces and events",
    "nwb": "the file's timestamps_reference_time",
    "openephys": "the start of acquisition, as in Open Ephys's sample numbers",
    "plexon": "the start of the file's timestamps",
    "spike2": "the start of the file, as in Spike2",
    "spikeglx": "the start of acquisition, firstSample before the first sample. CatGT counts from the first sample",
    "spikeinterface": "the start of the clock that was saved",
    "tdt": "the start of the block",
}
ORIGINS["compressedbinaryibl"] = ORIGINS["spikeglx"]
SHORT_PAUSE_S, LONG_PAUSE_S = 1e-3, 0.1  # from which a segment starts. The latter is for rigs that often lose packets
_SLACK = 0.6  # samples by which a clock may be off
_STRIDE = 4096  # samples between the timestamps that are looked at first
_MOST_JUMPS, _MOST_SEGMENTS = 200_000, 2000  # more mean that the timestamps are damaged
_AT_ONCE = 2**20  # samples

Stamps = Callable[[int, Ints], Floats]  # a segment and some of its samples to seconds, from any origin


class TimedRecording(BaseRecording):  # type: ignore[misc]
    """Pieces of another, as [segment, first, last, jumps]. At each jump, [sample of the piece, time], its clock is set.

    A dump names this class, so it must not move.
    """

    def __init__(self, recording: BaseRecording, pieces: list[list[Any]]) -> None:
        super().__init__(recording.sampling_frequency, recording.channel_ids, recording.get_dtype())
        recording.copy_metadata(self)
        for segment, first, last, jumps in pieces:
            parent, rate = recording._recording_segments[segment], recording.sampling_frequency
            self.add_recording_segment(_Piece(parent, first, last, rate, np.array(jumps, float)))
        self._parent, self._kwargs = recording, {"recording": recording, "pieces": pieces}


class _Piece(BaseRecordingSegment):  # type: ignore[misc]
    def __init__(self, parent: Any, first: int, last: int, rate: float, jumps: Floats) -> None:
        if len(jumps) == 1:
            super().__init__(sampling_frequency=rate, t_start=float(jumps[0, 1]))
        else:
            super().__init__(sampling_frequency=rate, time_vector=_times(last - first, rate, jumps))
        self._whole, self._first, self._length = parent, first, last - first

    def get_num_samples(self) -> int:
        return self._length

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        return np.asarray(self._whole.get_traces(self._first + start_frame, self._first + end_frame, channel_indices))


def _times(length: int, rate: float, jumps: Floats) -> Floats:
    times, latest = scratch((length,), np.float64), -np.inf
    for first in range(0, length, _AT_ONCE):
        samples = np.arange(first, min(first + _AT_ONCE, length))
        at, time = jumps[np.searchsorted(jumps[:, 0], samples, "right") - 1].T
        times[samples] = np.maximum.accumulate(np.maximum(time + (samples - at) / rate, latest))
        latest = times[samples[-1]]
    return times


def counted(counter: Callable[[int, Ints], Ints], rate: float) -> Stamps:
    """Make the stamps of a counter of samples, which may have 32 bits and wrap around."""

    def stamps(segment: int, samples: Ints) -> Floats:
        values = counter(segment, np.append(0, samples)).astype(np.int64)
        return np.asarray((samples + (values[1:] - values[0] - samples + 2**31) % 2**32 - 2**31) / rate)

    return stamps


def _jumps(stamps: Callable[[Ints], Floats], length: int, rate: float, slack: float) -> Iterator[tuple[int, float]]:
    """Yield each sample at which the stamps leave a steady clock, and how far they then lead the first one's."""
    coarse = np.append(np.arange(0, length - 1, _STRIDE), length - 1)
    leads, lead = stamps(coarse) - coarse / rate, 0.0
    for index, ahead in enumerate((leads - leads[0]).tolist()):
        if abs(ahead - lead) > slack:
            samples = np.arange(coarse[index - 1] + 1, coarse[index] + 1)
            fine = stamps(samples) - samples / rate - leads[0]
            while (is_off := np.abs(fine - lead) > slack).any():
                samples, fine = samples[is_off.argmax() :], fine[is_off.argmax() :]
                yield int(samples[0]), (lead := float(fine[0]))


def timed(recording: BaseRecording, stamps: Stamps, pause_s: float, jitter_s: float = 0.0) -> BaseRecording:
    """Each segment keeps its start. It is cut where its stamps pause or go back, and follows their smaller jumps."""
    rate, pieces = recording.sampling_frequency, list[list[Any]]()
    for segment in range(recording.get_num_segments()):
        length, start = int(recording.get_num_samples(segment)), float(recording.get_start_time(segment))
        jumps, slack = [(0, 0.0)], max(_SLACK / rate, jitter_s)
        for jump in _jumps(lambda at, own=segment: stamps(own, at), length, rate, slack) if length else ():  # type: ignore[misc]
            jumps.append(jump)
            if len(jumps) > _MOST_JUMPS:
                break
        samples, leads = np.array(jumps).T
        cuts = [0, *1 + np.flatnonzero((np.diff(leads) > pause_s) | (np.diff(leads) < -SHORT_PAUSE_S)), len(jumps)]
        if len(jumps) > _MOST_JUMPS or len(cuts) > _MOST_SEGMENTS:
            raise Refusal("The recording's timestamps are damaged, so no spike could be timed. Use a sound copy of it.")
        for first, last in pairwise(cuts):
            own = np.column_stack([samples - samples[first], start + leads + samples / rate])[first:last]
            pieces.append([segment, int(samples[first]), int(np.append(samples, length)[last]), own.tolist()])
    is_steady = sum(len(piece[3]) for piece in pieces) == recording.get_num_segments()
    return recording if is_steady else TimedRecording(recording, pieces)
