"""Array types, and a few small functions of arrays."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Scalar = Any  # a number in a kernel, whose width Numba infers
Bools = NDArray[np.bool_]

GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly between 0 and 1, and out of step with any period
_MEDIAN_DEVIATION = 0.6745  # of a Gaussian, in its SDs
_CACHE_LINE = 64  # bytes
_BLOCK = 2**16  # rows that are moved at once


def aligned(shape: tuple[int, ...]) -> Floats:
    """Room for float32 values that starts on a cache line, so that no vector of them lies across two."""
    count = math.prod(shape)
    room = np.empty(count + _CACHE_LINE // 4, np.float32)
    return room[-room.__array_interface__["data"][0] % _CACHE_LINE // 4 :][:count].reshape(shape)


def spread(count: int, most: int) -> Ints:
    """At most `most` indices, evenly spread over range(count)."""
    if count <= most:
        return np.arange(count)
    return ((np.arange(most) + 0.5) * count / most).astype(np.int64)


def rows_by_label(labels: Ints, count: int) -> list[Ints]:
    """The rows that have each of `count` labels, in order."""
    order: Ints = np.argsort(labels, kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count)))[:-1]


def compacted(array: np.ndarray, is_kept: Bools) -> np.ndarray:
    """Move some rows of an array to its start, and return those. That spoils the array, and needs no second one."""
    count = 0
    for first in range(0, len(array), _BLOCK):
        kept = array[first : first + _BLOCK][is_kept[first : first + _BLOCK]]
        array[count : (count := count + len(kept))] = kept
    return array[:count]


def unmasked(sweeps: Floats) -> Floats:
    """Those of (n, channels, samples) sweeps that no mask touches, or all if there are no others."""
    is_whole = np.all(np.any(sweeps, axis=1), axis=1)
    return sweeps[is_whole] if 0 < is_whole.sum() < len(sweeps) else sweeps


def middle(values: Floats) -> Floats:
    """The median along the last axis. Sorting uses vectors, and is several times quicker than NumPy's `median`."""
    ordered, count = np.sort(values), values.shape[-1]
    return np.asarray((ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2)


def robust_sd(values: Floats, axis: int = -1, centre: float | None = None) -> Floats:
    """SD of a Gaussian with the same median deviation from `centre`, or from the median (Camarda's eq. 4.1)."""
    deviations = np.abs(values - (np.median(values, axis, keepdims=True) if centre is None else centre))
    return np.asarray(np.median(deviations, axis) / _MEDIAN_DEVIATION)


def sweeps_at(traces: Floats, channels: Ints, firsts: Ints, length: int, chunks: Ints | None = None) -> Floats:
    """(n, c, length) from ([chunks,] channels, samples) traces, on (c,) or (n, c) channels."""
    where = (channels, firsts[:, None]) if chunks is None else (chunks[:, None], channels, firsts[:, None])
    return np.asarray(sliding_window_view(traces, length, axis=-1)[where])


def fade(ramp: Floats) -> Floats:
    """A smooth rise from 0 to 1, as `ramp` goes from 0 to 1."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(ramp, 0, 1)) ** 2)


def lanczos(taps: int, phases: int) -> Floats:
    """(phase, tap): the weights that interpolate at each phase after the last sample of the first half of the taps."""
    offsets = np.arange(taps) - (taps // 2 - 1) - np.arange(phases)[:, None] / phases
    return np.asarray(np.sinc(offsets) * np.sinc(offsets / (taps / 2 + 0.5)))
