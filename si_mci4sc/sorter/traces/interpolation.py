"""Interpolate traces to other depths, by kriging among the nearest contacts.

SpikeInterface's kernel drops negative weights and scales the rest to sum to 1, which colours whitened noise.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from si_mci4sc.base.arrays import Floats, Ints, aligned
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.vectors import LANES, filled, load, onward, store
from si_mci4sc.sorter.traces.geometry import pitch

PIECE = 28 * LANES  # samples that are moved by one shift, which divides a chunk
_STEP_UM = 0.5  # between the shifts whose weights are worked out
_NEAREST = 24  # contacts that a value is drawn from
_NUGGET, _NUGGET_SHARPNESS = 0.03, 8  # a weak, narrow second kernel, which keeps the first invertible
_NEAR, _FARTHEST = 0.5, 2.5  # pitches past the end of the probe, between which its last contacts fade out
_LEAST_WEIGHT = 0.003  # a smaller one is not worth its time


class _Weights(NamedTuple):
    """For each contact, what makes up the trace at some shift from it. The largest weights come first."""

    values: Floats  # ([shifts,] channels, nearest)
    columns: Ints
    counts: Ints  # ([shifts,] channels): so many of them count


class Kriging:
    """Interpolates the traces of one probe. Its time and its memory are linear in the channels."""

    def __init__(self, positions: Floats) -> None:
        self._positions, self._tree, self._length = positions, KDTree(positions), pitch(positions)
        self._nearest = self._tree.query(positions, range(1, min(_NEAREST, len(positions)) + 1))[1]
        around = positions[self._nearest]
        self._inverses = np.linalg.pinv(self._likeness(around[:, :, None] - around[:, None]), hermitian=True)
        self._by_step: dict[int, _Weights] = {}

    @staticmethod
    def of(positions: Floats) -> "Kriging":
        """Return that of a probe, which is made once."""
        return _kriging(np.asarray(positions, float).tobytes(), len(positions))

    def _likeness(self, offsets: Floats) -> Floats:
        """The nugget belongs to the signal, so that no shift leaves the traces as they are."""
        squares = (offsets**2).sum(-1) / (2 * self._length**2)
        return np.asarray(np.exp(-squares) + _NUGGET * np.exp(-_NUGGET_SHARPNESS * squares))

    def _weights(self, step: int) -> _Weights:
        if step not in self._by_step:
            moved = self._positions + step * _STEP_UM * (np.arange(self._positions.shape[1]) == 1)
            columns = self._nearest[anchors := self._tree.query(moved)[1]]
            values = (self._inverses[anchors] @ self._likeness(self._positions[columns] - moved[:, None])[..., None])[
                ..., 0
            ]
            values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1)  # noise must not grow
            # Past the end of the probe, several places would copy its last contacts, and share their noise.
            beyond = np.abs(moved[:, 1] - np.clip(moved[:, 1], *np.quantile(self._positions[:, 1], [0, 1])))
            values *= np.clip((_FARTHEST - beyond / self._length) / (_FARTHEST - _NEAR), 0, 1)[:, None]
            order = np.argsort(-np.abs(values), axis=1, kind="stable")
            values, columns = (np.take_along_axis(one, order, 1) for one in (values, columns))
            counts = (np.abs(values) > _LEAST_WEIGHT).sum(1)
            self._by_step[step] = _Weights(values.astype(np.float32), columns.astype(np.int32), counts)
        return self._by_step[step]

    def _for(self, shifts: Floats) -> tuple[_Weights, Ints]:
        """Return the weights for some shifts, and the place of each shift among them."""
        steps, places = np.unique(np.rint(shifts / _STEP_UM).astype(np.int64), return_inverse=True)
        weights = _Weights._make(map(np.stack, zip(*map(self._weights, steps.tolist()), strict=True)))
        return weights, places.reshape(shifts.shape)

    def move(self, traces: Floats, shifts: Floats) -> Floats:
        """Give each PIECE of each channel the trace at its (pieces, channels) shift along y, in place. Return all."""
        if traces.shape != (shifts.shape[1], PIECE * len(shifts)):
            raise ValueError(f"Traces of shape {traces.shape} cannot be moved by shifts of shape {shifts.shape}.")
        _combine(*self._for(shifts), aligned((len(traces), PIECE)), traces)
        return traces

    def matrix(self, shifts: Floats) -> tuple[Floats, Ints, Ints]:
        """Return the sparse matrix for each channel's shift: its weights, their columns, and where each row ends."""
        weights, places = self._for(shifts)
        values, columns, counts = (one[places, np.arange(len(shifts))] for one in weights)
        is_used = np.arange(values.shape[1]) < counts[:, None]
        return values[is_used].astype(np.float32), columns[is_used].astype(np.int64), np.append(0, counts.cumsum())


@lru_cache(4)
def _kriging(positions: bytes, channels: int) -> Kriging:
    return Kriging(np.frombuffer(positions).reshape(channels, -1))


@kernel
def _combine(weights: _Weights, places: Ints, piece: Floats, traces: Floats) -> None:
    for p in range(len(places)):
        for c in range(len(traces)):
            kept, trace = onward(piece, (c, 0)), onward(traces, (c, p * PIECE))
            for t in range(0, PIECE, LANES):
                store(kept, t, load(trace, t))
        for c in range(len(traces)):
            place = places[p, c]
            values, columns = onward(weights.values, (place, c, 0)), onward(weights.columns, (place, c, 0))
            for t in range(0, PIECE, 4 * LANES):
                w = x = y = z = filled(0)
                for k in range(weights.counts[place, c]):
                    value, other = values[k], onward(piece, (np.int64(columns[k]), t))
                    w, x = w + value * load(other, 0), x + value * load(other, LANES)
                    y, z = y + value * load(other, 2 * LANES), z + value * load(other, 3 * LANES)
                out = onward(traces, (c, p * PIECE + t))
                store(out, 0, w)
                store(out, LANES, x)
                store(out, 2 * LANES, y)
                store(out, 3 * LANES, z)
