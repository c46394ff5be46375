"""Undo a probe's motion by interpolating each chunk back to where the cells were on average."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from si_mci4sc.base.arrays import Floats, Ints, aligned
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.vectors import LANES, filled, load, onward, store

_LENGTH = 1.0  # of the interpolating kernel, in distances between nearest contacts
_NUGGET, _NUGGET_SHARPNESS = 0.03, 8  # a weak, narrow second kernel, which keeps the first invertible
_LEAST_WEIGHT = 0.003  # a smaller one is not worth its time
_NOTHING = 1e-12  # smaller entries of a matrix are dropped: their products would be subnormal numbers, which are slow
_TILE = 28 * LANES  # samples that are moved at once, which divides a chunk


@dataclass(frozen=True)
class Motion:
    """How far the tissue has moved along y."""

    times: Floats  # (t,) in chunks from the start of the recording
    depths: Floats  # (d,) in µm; one for rigid motion
    shifts: Floats  # (t, d) in µm
    # Where shanks move apart: the shank of each of the depths, and of each channel.
    shanks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    channel_shanks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @staticmethod
    def of_shanks(motions: Sequence["Motion | None"], channel_shanks: Ints) -> "Motion | None":
        """Join the motions of several shanks, some or all of which may have none."""
        if not (moving := {shank: one for shank, one in enumerate(motions) if one}):
            return None
        times = np.unique(np.concatenate([one.times for one in moving.values()]))
        shifts = np.array([np.interp(times, one.times, column) for one in moving.values() for column in one.shifts.T])
        depths = [one.depths for one in moving.values()]
        shanks = np.repeat(list(moving), list(map(len, depths)))
        return Motion(times, np.concatenate(depths), shifts.T, shanks, channel_shanks)

    def at(self, time: float, depths: Floats) -> Floats:
        """Return the shift of each depth at one time. Where shanks move apart, the depths are those of all channels."""
        now = np.array([np.interp(time, self.times, column) for column in self.shifts.T])
        if not len(self.shanks):
            return np.asarray(np.interp(depths, self.depths, now))
        shifts = np.zeros(len(depths))
        for shank in np.unique(self.shanks):
            own, columns = self.channel_shanks == shank, self.shanks == shank
            shifts[own] = np.interp(depths[own], self.depths[columns], now[columns])
        return shifts

    def undo(self, traces: Floats, positions: Floats, time: float) -> Floats:
        """Make a chunk's traces what they would be had nothing moved, by kriging and in place. Returns them.

        SpikeInterface's kernel drops negative weights and scales the rest to sum to 1, which colours whitened noise.
        """
        if traces.shape[1] % _TILE:
            raise ValueError(f"Motion is undone in whole chunks, not in {traces.shape[1]} samples.")
        _combine(*self.undoing(positions, time), aligned((len(traces), _TILE)), traces)
        return traces

    def undoing(self, positions: Floats, time: float) -> tuple[Floats, Ints, Ints]:
        """The sparse matrix that does so: its weights, their columns, and where each row's start and end."""
        moved = positions.copy()
        moved[:, 1] += self.at(time, positions[:, 1])
        scale, inverse = _kriging(np.asarray(positions, float).tobytes(), len(positions))
        weights = _likeness(cdist(moved, positions, "sqeuclidean") / scale) @ inverse
        weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1)  # noise must not grow
        rows, columns = np.nonzero(np.abs(weights) > _LEAST_WEIGHT)
        ends = np.searchsorted(rows, np.arange(len(positions) + 1))
        return weights[rows, columns].astype(np.float32), columns.copy(), ends


@lru_cache(4)
def _kriging(positions: bytes, channels: int) -> tuple[float, Floats]:
    """The squared length of the kernel, and the inverse of its matrix between the contacts."""
    between = cdist(*2 * [np.frombuffer(positions).reshape(channels, -1)], "sqeuclidean")
    scale = float(2 * _LENGTH**2 * np.median(np.partition(between, 1, axis=1)[:, 1]))
    inverse = np.linalg.inv(_likeness(between / scale))
    return scale, np.where(np.abs(inverse) > _NOTHING, inverse, 0)


def _likeness(squared_distances: Floats) -> Floats:
    """The nugget belongs to the signal, so that no shift leaves the traces as they are."""
    likeness, is_near = np.zeros_like(squared_distances), squared_distances < -np.log(_NOTHING)
    near = squared_distances[is_near]
    likeness[is_near] = np.exp(-near) + _NUGGET * np.exp(-_NUGGET_SHARPNESS * near)
    return likeness


@kernel
def _combine(weights: Floats, columns: Ints, ends: Ints, tile: Floats, traces: Floats) -> None:
    """Multiply the traces by a sparse matrix, whose row c lies between ends[c] and ends[c + 1]."""
    for start in range(0, traces.shape[1], _TILE):
        for c in range(len(traces)):
            kept, trace = onward(tile, (c, 0)), onward(traces, (c, start))
            for t in range(0, _TILE, LANES):
                store(kept, t, load(trace, t))
        for c in range(len(traces)):
            for t in range(0, _TILE, 4 * LANES):
                w = x = y = z = filled(0)
                for k in range(ends[c], ends[c + 1]):
                    weight, other = onward(weights, k)[0], onward(tile, (onward(columns, k)[0], t))
                    w, x = w + weight * load(other, 0), x + weight * load(other, LANES)
                    y, z = y + weight * load(other, 2 * LANES), z + weight * load(other, 3 * LANES)
                out = onward(traces, (c, start + t))
                store(out, 0, w)
                store(out, LANES, x)
                store(out, 2 * LANES, y)
                store(out, 3 * LANES, z)
