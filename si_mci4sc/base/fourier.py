"""Filter sixteen blocks of a trace at once, through the frequency domain.

Eight blocks are the real parts of eight complex signals, one in each lane of a vector, and eight more their imaginary
parts. SciPy's transforms take about four times as long for this, since they use short vectors and copy each block in
and out. They serve everywhere else.

A *sheet* holds such signals or their spectra, as (samples or frequencies, real then imaginary lanes).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, aligned
from si_mci4sc.base.kernels import inlined, inner_kernel, kernel
from si_mci4sc.base.vectors import LANES, Vector, copy_transposed, filled, load, store

BLOCKS = 2 * LANES  # in a sheet
_RADICES = 4, 2, 3, 5, 7, 11  # the factors that SciPy's `next_fast_len` allows


class Plan(NamedTuple):
    """For transforms of one size, which is a multiple of 8."""

    radices: Ints
    turns: Floats  # (size, 2): cosine and sine of each root of unity
    rows: Ints  # in which a transform leaves each frequency
    forward: Ints  # where each sample starts in a flat sheet, before a transform,
    backward: Ints  # and after that of its spectrum, which gives it back `size` times as large


@cache
def plan_for(size: int) -> Plan:
    """Cooley and Tukey's, by decimation in frequency."""
    radices, rest = [], size
    for radix in _RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1 or size % LANES:
        raise ValueError(f"A transform cannot have {size} samples: use a multiple of {LANES} with no factor above 11.")
    radices.reverse()  # so that the shortest runs of butterflies are those of four
    rows, angles = np.arange(size).reshape(radices).T.ravel(), -2 * np.pi * np.arange(size) / size
    turns = np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    return Plan(np.array(radices), turns, rows, BLOCKS * np.arange(size), BLOCKS * rows[-np.arange(size)])


def new_spectra(channels: int, frequencies: int) -> Floats:
    """Room for (channels, frequencies + 1, real or imaginary, BLOCKS).

    The last row is never used. Without it all channels would compete for the same few places in the cache.
    """
    return aligned((channels, frequencies + 1, 2, BLOCKS))


def new_sheet(plan: Plan) -> Floats:
    """Room for one transform, with the few spare rows that it needs."""
    return aligned((len(plan.rows) + max(_RADICES), BLOCKS))


@inner_kernel
def put(spectra: Floats, c: int, f: int, ar: Vector, br: Vector, ai: Vector, bi: Vector) -> None:
    """Write a frequency: its real parts in the first eight blocks and in the last, and then its imaginary parts."""
    store(spectra, (c, f, 0, 0), ar)
    store(spectra, (c, f, 0, LANES), br)
    store(spectra, (c, f, 1, 0), ai)
    store(spectra, (c, f, 1, LANES), bi)


@kernel
def to_spectra(plan: Plan, traces: Floats, starts: Ints, sheet: Floats, spectra: Floats) -> None:
    """For each channel of contiguous traces: the lowest frequencies of the blocks with some starts, doubled."""
    for c in range(len(traces)):
        for t in range(0, len(plan.rows), LANES):
            for half in range(0, BLOCKS, LANES):
                copy_transposed(traces[c], starts[half:], t, sheet, plan.forward[t:], half)
        _transform(plan, sheet)
        for f in range(spectra.shape[1] - 1):
            up, down = plan.rows[f], plan.rows[-f]
            ur, ui = load(sheet, (up, 0)), load(sheet, (up, LANES))
            dr, di = load(sheet, (down, 0)), load(sheet, (down, LANES))
            put(spectra, c, f, ur + dr, ui + di, ui - di, dr - ur)


@kernel
def to_traces(plan: Plan, spectra: Floats, first: int, count: int, sheet: Floats, traces: Floats, starts: Ints) -> None:
    """The way back, times the size: write `count` samples of each block, from its `first`, at its start."""
    size, frequencies = len(plan.rows), spectra.shape[1] - 1
    for c in range(len(spectra)):
        for f in range(frequencies):
            ar, br = load(spectra, (c, f, 0, 0)), load(spectra, (c, f, 0, LANES))
            ai, bi = load(spectra, (c, f, 1, 0)), load(spectra, (c, f, 1, LANES))
            store(sheet, (size - f, 0), ar + bi)
            store(sheet, (size - f, LANES), br - ai)
            store(sheet, (f, 0), ar - bi)
            store(sheet, (f, LANES), br + ai)
        for f in range(frequencies, size - frequencies + 1):
            store(sheet, (f, 0), 0)
            store(sheet, (f, LANES), 0)
        _transform(plan, sheet)
        for t in range(0, count, LANES):
            for half in range(0, BLOCKS, LANES):
                copy_transposed(sheet, plan.backward[first + t :], half, traces[c], starts[half:], t)


@inner_kernel
def _transform(plan: Plan, sheet: Floats) -> None:
    """In place."""
    size = span = len(plan.rows)
    for radix in plan.radices:
        step, turn, part = span // radix, size // span, size // radix
        for first in range(0, size, span):
            if radix == 4:
                _fours(sheet, first, step, plan.turns, turn)
            elif radix == 2:
                _twos(sheet, first, step, plan.turns, turn)
            else:
                _odds(sheet, first, step, plan.turns, turn, radix, part)
        span = step


@inner_kernel
def _put(sheet: Floats, row: int, real: Vector, imaginary: Vector, turns: Floats, turn: int) -> None:
    """Write a row, times a root of unity."""
    cosine, sine = turns[np.uint64(turn), 0], turns[np.uint64(turn), 1]
    store(sheet, (row, 0), real * cosine - imaginary * sine)
    store(sheet, (row, LANES), real * sine + imaginary * cosine)


@inlined
def _twos(sheet: Floats, first: int, step: int, turns: Floats, turn: int) -> None:
    """The butterflies of rows that lie `step` apart: here of two each, and below of four and of an odd number."""
    for k in range(step):
        a, b = first + k, first + k + step
        ar, br, ai, bi = load(sheet, (a, 0)), load(sheet, (b, 0)), load(sheet, (a, LANES)), load(sheet, (b, LANES))
        store(sheet, (a, 0), ar + br)
        store(sheet, (a, LANES), ai + bi)
        _put(sheet, b, ar - br, ai - bi, turns, k * turn)


@inlined
def _fours(sheet: Floats, first: int, step: int, turns: Floats, turn: int) -> None:
    for k in range(step):
        a, b, c, d = first + k, first + k + step, first + k + 2 * step, first + k + 3 * step
        ar, br, ai, bi = load(sheet, (a, 0)), load(sheet, (b, 0)), load(sheet, (a, LANES)), load(sheet, (b, LANES))
        cr, dr, ci, di = load(sheet, (c, 0)), load(sheet, (d, 0)), load(sheet, (c, LANES)), load(sheet, (d, LANES))
        pr, pi, qr, qi, rr, ri, sr, si = ar + cr, ai + ci, ar - cr, ai - ci, br + dr, bi + di, br - dr, bi - di
        store(sheet, (a, 0), pr + rr)
        store(sheet, (a, LANES), pi + ri)
        _put(sheet, b, qr + si, qi - sr, turns, k * turn)
        _put(sheet, c, pr - rr, pi - ri, turns, 2 * k * turn)
        _put(sheet, d, qr - si, qi + sr, turns, 3 * k * turn)


@inlined
def _odds(sheet: Floats, first: int, step: int, turns: Floats, turn: int, radix: int, part: int) -> None:
    size, half = len(turns), radix // 2
    for k in range(step):
        row = first + k
        real, imaginary = load(sheet, (row, 0)), load(sheet, (row, LANES))
        for lane in range(0, BLOCKS, LANES):  # rows j and -j share their cosines and sines: keep sum and difference
            whole = load(sheet, (row, lane))
            for j in range(1, half + 1):
                a, b = load(sheet, (row + j * step, lane)), load(sheet, (row + (radix - j) * step, lane))
                store(sheet, (size + j, lane), a + b)
                store(sheet, (size + half + j, lane), a - b)
                whole += a + b
            store(sheet, (row, lane), whole)
        for i in range(1, half + 1):
            er, ei, dr, di, angle = real, imaginary, filled(0), filled(0), 0
            for j in range(size + 1, size + half + 1):
                angle += i * part - size * (angle + i * part >= size)
                cosine, sine = turns[np.uint64(angle), 0], turns[np.uint64(angle), 1]
                er, ei = er + cosine * load(sheet, (j, 0)), ei + cosine * load(sheet, (j, LANES))
                dr, di = dr + sine * load(sheet, (j + half, 0)), di + sine * load(sheet, (j + half, LANES))
            _put(sheet, row + i * step, er - di, ei + dr, turns, i * k * turn)
            _put(sheet, row + (radix - i) * step, er + di, ei - dr, turns, (radix - i) * k * turn)
