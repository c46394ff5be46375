"""How the tissue has moved along each shank, and the undoing of that in a chunk.

Time is counted in chunks: the middle of a chunk lies at its number.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.storage import flattened, taken_apart
from si_mci4sc.sorter.traces.chunks import CHUNK, STEP, Grid
from si_mci4sc.sorter.traces.interpolation import PIECE, Kriging
from si_mci4sc.sorter.traces.source import Source

KNOTS = 32  # times in each chunk at which motion is estimated, about 33 ms apart
_LEAST_CHANNELS, _LEAST_SPAN_UM, _WIDEST_PITCH_UM = 8, 100.0, 100.0  # of a shank on which motion is looked for
_BETWEEN_SHANKS_UM = 100.0  # along x, at least
ESTIMATE = np.dtype(
    [
        ("segment_index", "<i8"),
        ("sample_index", "<i8"),
        ("shank", "<i8"),
        ("shift_um", "<f4"),
        ("gain", "<f4"),  # of that shank's whole estimate: see `learning.proof`
        ("used", "?"),
    ]
)
_ARRAYS = "times", "depths", "shifts", "shanks", "channel_shanks"


def knots_of(numbers: Ints | int) -> Floats:
    """Return the times at which motion is estimated in some chunks."""
    return np.asarray(np.add.outer(numbers, (np.arange(KNOTS) + 0.5) / KNOTS - 0.5).ravel())


def time_of(number: Ints | int, samples: Floats) -> Floats:
    """Return the times of some working samples of a chunk."""
    return np.asarray(number + (samples - CHUNK / 2) / STEP)


def shanks_of(positions: Floats) -> Ints:
    """Return the shank of each contact. Shanks are counted in the order of their first channels."""
    columns = np.unique(positions[:, 0])
    sides = np.searchsorted(columns[1:][np.diff(columns) >= _BETWEEN_SHANKS_UM], positions[:, 0], "right")
    firsts = np.unique(sides, return_index=True)[1]
    return np.asarray(np.argsort(np.argsort(firsts))[sides])


def followed_shanks(positions: Floats) -> dict[int, Ints]:
    """Return the channels of each shank whose contacts lie close enough, over a long enough stretch, to interpolate."""
    followed = {}
    for shank, channels in enumerate(rows_by_label(shanks_of(positions), 0)):
        steps = np.diff(np.unique(positions[channels, 1].round()))
        if len(channels) >= _LEAST_CHANNELS and steps.sum() >= _LEAST_SPAN_UM and np.median(steps) <= _WIDEST_PITCH_UM:
            followed[shank] = channels
    return followed


class Landmarks(NamedTuple):
    """Where a shank's spikes lie once its motion is undone. Any further chunk is placed by them."""

    shank: int
    log_counts: Floats  # (x, size, y): see `sampling.registration`
    corner: Floats  # (3,): the x, the log size and the y of its first cell
    speeds: Floats  # of the shank's common motion, and of each depth's departure from that


@dataclass(frozen=True)
class Motion:
    """How far the tissue has moved along y. Between its times and its depths it is linear."""

    times: Floats  # (t,)
    depths: Floats  # (d,) in µm; one for rigid motion
    shifts: Floats  # (t, d) in µm
    # With several shanks: the shank of each of the depths, and of each channel.
    shanks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    channel_shanks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    landmarks: tuple[Landmarks, ...] = ()  # while it is known only in a sample of the chunks

    @staticmethod
    def steady(shift: float) -> "Motion":
        """Return a motion that is the same at all times and depths."""
        return Motion(np.zeros(1), np.zeros(1), np.full((1, 1), shift))

    @staticmethod
    def of_shanks(motions: Mapping[int, "Motion | None"], channel_shanks: Ints) -> "Motion | None":
        """Join the motions of several shanks, some or all of which may have none."""
        if not (moving := {shank: one for shank, one in sorted(motions.items()) if one}):
            return None
        if not channel_shanks.any():
            return moving[0]
        times = np.unique(np.concatenate([one.times for one in moving.values()]))
        depths, shifts = [one.depths for one in moving.values()], np.hstack([one.at(times) for one in moving.values()])
        shanks = np.repeat(list(moving), list(map(len, depths)))
        landmarks = tuple(own._replace(shank=shank) for shank, one in moving.items() for own in one.landmarks)
        return Motion(times, np.concatenate(depths), shifts, shanks, channel_shanks, landmarks)

    def further(self, offset: float) -> "Motion":
        """Return the motion with the tissue so many µm further along at all times."""
        landmarks = tuple(one._replace(corner=one.corner - [0, 0, offset]) for one in self.landmarks)
        return replace(self, shifts=self.shifts + offset, landmarks=landmarks)

    def columns_of(self, shank: int) -> slice:
        """Return which of its depths lie on a shank."""
        return slice(*np.searchsorted(self.shanks, [shank, shank + 1])) if len(self.shanks) else slice(None)

    def of_shank(self, shank: int) -> "Motion":
        """Return the motion of one shank that has any, as if there were no other."""
        return Motion(self.times, self.depths[self.columns_of(shank)], self.shifts[:, self.columns_of(shank)])

    def at(self, times: Floats) -> Floats:
        """Return the (times, depths) shifts."""
        later = np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)
        first, last = self.times[earlier := np.maximum(later - 1, 0)], self.times[later]
        shares = np.clip((times - first) / np.maximum(last - first, 1e-9), 0, 1)[:, None]
        return np.asarray(self.shifts[earlier] * (1 - shares) + self.shifts[later] * shares)

    def during(self, number: int) -> "Motion":
        """Return the motion at the knots of one chunk."""
        return replace(self, times=(times := knots_of(number)), shifts=self.at(times), landmarks=())

    def shares(self, depths: Floats) -> Floats:
        """Return the (own depths, depths) weights between them. With several shanks, give those of all channels."""
        shares = np.zeros((len(self.depths), len(depths)))
        for own in map(self.columns_of, np.unique(self.shanks) if len(self.shanks) else [0]):
            rows = np.arange(len(self.depths[own]))
            shares[own] = np.maximum(1 - np.abs(np.interp(depths, self.depths[own], rows) - rows[:, None]), 0)
        return np.asarray(shares * (self.shanks[:, None] == self.channel_shanks)) if len(self.shanks) else shares

    def undo(self, traces: Floats, positions: Floats, number: int) -> Floats:
        """Make a chunk's traces what they would be had nothing moved, in place, and return them."""
        shifts = self.during(number).at(time_of(number, np.arange(PIECE / 2, CHUNK, PIECE)))
        return Kriging.of(positions).move(traces, shifts @ self.shares(positions[:, 1]))

    def arrays(self) -> dict[str, Any]:
        """Return what a model stores of it."""
        arrays = {f"motion_{name}": getattr(self, name) for name in _ARRAYS}
        for name, values in zip(Landmarks._fields, zip(*self.landmarks, strict=True), strict=False):
            arrays |= flattened(f"landmarks_{name}", values)
        return arrays

    @staticmethod
    def stored_in(arrays: Mapping[str, np.ndarray]) -> "Motion | None":
        """Read what `arrays` gave, if it is there. Before format 6 a motion had no shanks."""
        own: dict[str, Any] = {name: arrays[f"motion_{name}"] for name in _ARRAYS if f"motion_{name}" in arrays}
        columns = [
            taken_apart(f"landmarks_{name}", arrays) for name in Landmarks._fields if f"landmarks_{name}" in arrays
        ]
        return Motion(**own, landmarks=tuple(map(Landmarks._make, zip(*columns, strict=True)))) if own else None


def samples_of(source: Source, times: Floats) -> tuple[Ints, Floats]:
    """Return the segment and the sample of some times. Those past the end of a segment lie at its last sample."""
    grid = Grid(source.rate)
    segments, starts, numbers = np.array(grid.chunks(source))[np.floor(times + 0.5).astype(np.int64)].T
    samples = (starts + CHUNK / 2 + (times - numbers) * STEP) * grid.ratio
    return segments, np.minimum(samples, np.take(source.lengths, segments) - 1)


def stated_motion(source: Source) -> Motion | None:
    """Return the motion that the user has stated for a recording."""
    if not (stated := source.stated_motion):
        return None
    segments, samples = samples_of(source, times := knots_of(np.arange(len(Grid(source.rate).chunks(source)))))
    parts = [Motion(own, stated.depths, shifts) for own, shifts in zip(stated.samples, stated.shifts, strict=True)]
    shifts = np.vstack([part.at(samples[segments == index]) for index, part in enumerate(parts)])
    return Motion(times, stated.depths, shifts.astype(np.float32))
