"""Undo a probe's motion by interpolating each chunk back to where the cells were on average."""

from dataclasses import dataclass

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.kernels import add_scaled, kernel

_LENGTH = 1.0  # of the interpolating kernel, in distances between nearest contacts
_NUGGET, _NUGGET_SHARPNESS = 0.03, 8  # a weak, narrow second kernel, which keeps the first invertible
_LEAST_WEIGHT = 0.003  # a smaller one is not worth its time


@dataclass(frozen=True)
class Motion:
    """How far the tissue has moved along y."""

    times: Floats  # (t,) in chunks from the start of the recording
    depths: Floats  # (d,) in µm; one for rigid motion
    shifts: Floats  # (t, d) in µm

    def at(self, time: float, depths: Floats) -> Floats:
        """The shift of each depth at one time."""
        now = [np.interp(time, self.times, column) for column in self.shifts.T]
        return np.asarray(np.interp(depths, self.depths, now))

    def undo(self, traces: Floats, positions: Floats, time: float) -> Floats:
        """(channels, samples) traces as they would be had nothing moved, by kriging.

        SpikeInterface's kernel drops negative weights and scales the rest to sum to 1, which colours whitened noise.
        """
        moved = positions.copy()
        moved[:, 1] += self.at(time, positions[:, 1])
        between, across = (((points[:, None] - positions) ** 2).sum(2) for points in (positions, moved))
        scale = 2 * _LENGTH**2 * np.median(np.partition(between, 1, axis=1)[:, 1])
        # The nugget belongs to the signal, so that no shift leaves the traces as they are.
        known, wanted = (
            np.exp(-d / scale) + _NUGGET * np.exp(-_NUGGET_SHARPNESS * d / scale) for d in (between, across)
        )
        weights = np.linalg.solve(known, wanted.T).T
        weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1)  # noise must not grow
        out = np.zeros_like(traces)
        _combine(np.ascontiguousarray(weights), traces, out)
        return out


@kernel
def _combine(weights: Floats, traces: Floats, out: Floats) -> None:
    for start in range(0, traces.shape[1], 2048):
        for c in range(len(out)):
            for other in range(len(traces)):
                if abs(weights[c, other]) > _LEAST_WEIGHT:
                    add_scaled(out[c, start : start + 2048], traces[other, start:], weights[c, other])
