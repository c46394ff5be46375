"""What the evidence needs to know of a recording. All times are in ms, on one axis for all segments."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import CHUNK
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.faults import EXCLUDED
from si_mci4sc.sorter.traces.motion import ESTIMATE, followed_shanks


class Course(NamedTuple):
    """The estimated motion of a shank, whether it was undone or not."""

    times: Floats
    shifts_um: Floats
    gain: float  # in the log likelihood of a spike, by undoing it

    def at(self, times: Floats) -> Floats:
        """Return the shifts at some times."""
        return np.asarray(np.interp(times, self.times, self.shifts_um))


@dataclass(frozen=True)
class Setting:
    """Where templates were learned, and over what time their spikes are counted."""

    whitener: Conditioner
    window: Window
    positions: Floats
    timeline: Timeline
    estimates: np.ndarray = field(default_factory=lambda: np.zeros(0, ESTIMATE))  # of motion, used or not
    sought_motion: bool = False
    masks: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # the starts and the stops of faults, each in order

    @property
    def per_ms(self) -> float:
        """The working samples in a ms."""
        return self.whitener.grid.rate / 1000

    @property
    def channels(self) -> int:
        """The number of channels that are whitened together, which tells a wire and a tetrode from a probe."""
        return int(self.whitener.neighbours.shape[1])

    @property
    def duration_ms(self) -> float:
        """The time over which spikes are counted."""
        return self.timeline.duration / self.per_ms

    def ms(self, segments: Ints, samples: Ints) -> Floats:
        """Convert samples of the recording."""
        return np.asarray((on_one_clock(segments, 0) + samples / self.whitener.grid.ratio) / self.per_ms)

    def with_masks(self, faults: np.ndarray) -> Self:
        """Add a table of the recording's faults."""
        faults = faults[faults["cause"] != EXCLUDED]
        return replace(
            self, masks=np.sort([self.ms(faults["segment_index"], faults[end]) for end in ("start", "stop")])
        )

    def chunk_times(self) -> tuple[Floats, Ints]:
        """Return the time of the middle of each chunk, and its number, which is the clock of a template's track."""
        segments, starts, numbers = np.reshape(self.timeline.chunks, (-1, 3)).T
        return (on_one_clock(segments, starts) + CHUNK / 2) / self.per_ms, numbers

    def courses(self) -> dict[int, Course]:
        """Return the estimated motion for each channel at which it was sought."""
        courses = dict[int, Course]()
        for shank, channels in followed_shanks(self.positions).items() if self.sought_motion else ():
            own = self.estimates[self.estimates["shank"] == shank]
            own = own if len(own) else np.zeros(1, ESTIMATE)
            course = Course(self.ms(own["segment_index"], own["sample_index"]), own["shift_um"], own["gain"][0])
            courses |= dict.fromkeys(channels.tolist(), course)
        return courses
