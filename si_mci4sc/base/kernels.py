"""The way every kernel is compiled, and two loops that many share."""

import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from si_mci4sc.base.arrays import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "cache": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# Numba renews a cached kernel only when its own file changes, so the files that others draw on go into its name.
_DRAWN_ON = (
    "base/kernels",
    "traces/bursts",
    "matching/products",
    "matching/subsets",
    "matching/peeling",
    "matching/unrest",
    "ubd/dictionary",
    "ubd/tabu",
)
_STAMP = zlib.crc32(b"".join((Path(__file__).parents[1] / f"{name}.py").read_bytes() for name in _DRAWN_ON))


def kernel(function: _Function) -> _Function:
    """Compile a function that works in arrays which its caller allocated.

    Without allocation Numba needs no reference counts, which would cost more than the
    smaller kernels do.
    """
    function.__qualname__ += f"_{_STAMP:08x}"
    try:
        return cast(_Function, numba.njit(**_OPTIONS)(function))
    except RuntimeError:  # Numba found no place that it may write to
        _warn_of_no_cache()
        return cast(_Function, numba.njit(**_OPTIONS | {"cache": False})(function))


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "There is no writable place for Numba's cache, so si-mci4sc compiles its kernels anew in every process. "
        "Set NUMBA_CACHE_DIR to a folder of your own.",
        stacklevel=3,
    )


def inner_kernel(function: _Function) -> _Function:
    """Compile a function that only other kernels call, and that is cached with them."""
    options = _OPTIONS | {"cache": False, "no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


def inlined(function: _Function) -> _Function:
    """Mark a function that is pasted into its one caller, which spares a level of compiling."""
    return cast(_Function, numba.njit(inline="always")(function))


@inner_kernel
def add_scaled(target: Floats, source: Floats, scale: float) -> None:
    """target += scale * source, over the length of target."""
    factor = np.float32(scale)
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner_kernel
def add_correlation(target: Floats, source: Floats, taps: Floats) -> None:
    """target[t] += sum over k of taps[k] * source[t + k]."""
    whole = len(taps) // 8 * 8
    for k in range(0, whole, 8):
        a, b, c, d = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        e, f, g, h = taps[k + 4], taps[k + 5], taps[k + 6], taps[k + 7]
        x = source[k:]
        for t in range(len(target)):
            early = a * x[t] + b * x[t + 1] + c * x[t + 2] + d * x[t + 3]
            target[t] += early + e * x[t + 4] + f * x[t + 5] + g * x[t + 6] + h * x[t + 7]
    for k in range(whole, len(taps)):
        add_scaled(target, source[k:], taps[k])
