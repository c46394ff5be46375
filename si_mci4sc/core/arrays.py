"""Array types, and a few small functions of arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Scalar = Any  # a number in a kernel, whose width Numba infers
Bools = NDArray[np.bool_]


def spread(count: int, most: int) -> Ints:
    """At most `most` indices, evenly spread over range(count)."""
    if count <= most:
        return np.arange(count)
    return ((np.arange(most) + 0.5) * count / most).astype(np.int64)


def unmasked(sweeps: Floats) -> Floats:
    """Those of (n, channels, samples) sweeps that no mask touches, or all if there are no others."""
    is_whole = np.all(np.any(sweeps, axis=1), axis=1)
    return sweeps[is_whole] if 0 < is_whole.sum() < len(sweeps) else sweeps


def robust_sd(values: Floats, axis: int = -1) -> Floats:
    """SD of a Gaussian with the same median absolute deviation (Camarda's eq. 4.1)."""
    deviations = np.abs(values - np.median(values, axis, keepdims=True))
    return np.asarray(np.median(deviations, axis) / 0.6745)
