"""From the flags to the recording that is sorted: its geometry, and a stretch of its time."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings

from si_mci4sc.files.probes import in_groups, with_probe


@dataclass(frozen=True)
class Geometry:
    """The flags that say where the channels are."""

    probe: Path | None = None
    drop_others: bool = False
    wiring: str | None = None
    group_size: int | None = None

    def of(self, recording: BaseRecording) -> BaseRecording:
        """The recording with it."""
        if self.probe and self.group_size:
            raise ValueError("--probe and --group-size both say where the channels are. Give one of them.")
        if self.wiring and not self.probe:
            raise ValueError("--wiring says how a probe is connected. Give --probe too.")
        if self.probe:
            return with_probe(recording, self.probe, self.drop_others, self.wiring)
        return in_groups(recording, self.group_size) if self.group_size else recording


class Stretch(NamedTuple):
    """A part of a recording. For each of its segments: which of the whole's it is, and from which sample."""

    recording: BaseRecording
    segments: np.ndarray
    firsts: np.ndarray


def stretch_of(recording: BaseRecording, start: float | None, stop: float | None) -> Stretch:
    """Between seconds that count from the first sample, with the segments end to end. The clock is kept."""
    lengths = np.array([recording.get_num_samples(s) for s in range(recording.get_num_segments())])
    if start is None and stop is None:
        return Stretch(recording, np.arange(len(lengths)), 0 * lengths)
    rate, start, stop = recording.sampling_frequency, start or 0.0, np.inf if stop is None else stop
    if not 0 <= start < stop:
        raise ValueError(f"--start {start:g} and --stop {stop:g} leave nothing. Give seconds from 0, the start first.")
    origins = np.cumsum(lengths) - lengths
    firsts, lasts = (np.clip(np.round(end * rate) - origins, 0, lengths).astype(np.int64) for end in (start, stop))
    if not len(kept := np.flatnonzero(lasts > firsts)):
        raise ValueError(
            f"The recording lasts {lengths.sum() / rate:g} s, and --start is {start:g}. "
            "Give seconds from its first sample."
        )
    parts = [recording.select_segments([int(s)]).frame_slice(int(firsts[s]), int(lasts[s])) for s in kept]
    return Stretch(parts[0] if len(parts) == 1 else append_recordings(parts), kept, firsts[kept])
