import numba
import numpy as np
import pytest

from si_mci4sc.base import vectors as v
from si_mci4sc.base.kernels import add_correlation, add_mixture, peaks_above

RNG = np.random.default_rng(0)


def floats(*shape):
    return RNG.normal(size=shape).astype(np.float32)


def test_arithmetic_is_numpys():
    @numba.njit
    def work(given, out):
        a, b = v.load(given, (0, 0)), v.load(given, (1, 0))
        v.store(out, (0, 0), (2 * a + b - 1) / (b * b + 1))
        v.store(out, (1, 0), v.root(v.larger(a, 0)))
        return v.total(a), v.largest(a), v.above(a, b), v.lowest_bit(v.above(a, b))

    a, b = given = floats(2, v.LANES)
    total, largest, bits, lowest = work(given, out := np.zeros_like(given))
    np.testing.assert_allclose(out, [(2 * a + b - 1) / (b * b + 1), np.sqrt(np.maximum(a, 0))], atol=1e-6)
    assert (total, largest) == pytest.approx((a.sum(), a.max()), abs=1e-6)
    assert (bits, lowest) == ((a > b) @ 2 ** np.arange(v.LANES), (a > b).argmax())


def test_logarithms_hold_over_twenty_decades():
    @numba.njit
    def work(values, out):
        for t in range(0, len(values), v.LANES):
            v.store(out, t, v.logarithm(v.load(values, t)))

    values = np.geomspace(1e-10, 1e10, 800, dtype=np.float32)
    work(values, out := np.zeros_like(values))
    np.testing.assert_allclose(out, np.log(values.astype(float)), atol=4e-6)


def test_other_types_than_float32_are_refused():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda values: v.total(v.load(values, 0)))(np.zeros(v.LANES))


@numba.njit
def shared_loops(mixed, correlated, sources, weights, length):
    add_mixture(v.onward(mixed, 0), length, v.onward(sources, (0, 0)), sources.shape[1], weights, len(weights), -1.0)
    add_correlation(v.onward(correlated, 0), length, v.onward(sources, (0, 0)), weights, len(weights))
    return peaks_above(v.onward(sources, (0, 1)), 56, np.float32(0.5))


@pytest.mark.parametrize(("length", "count"), [(8, 1), (13, 2), (64, 3), (71, 6)])
def test_the_shared_loops_are_numpys_and_write_nothing_beyond(length, count):
    sources, weights, targets = floats(count, 80), floats(count), floats(2, 80)
    expected, row = targets.copy(), sources[0]
    expected[0, :length] -= weights @ sources[:, :length]
    expected[1, :length] += np.correlate(row, weights)[:length]
    peaks = shared_loops(*targets, sources, weights, length)
    np.testing.assert_allclose(targets, expected, atol=1e-5)
    assert peaks == ((row[1:57] > np.maximum(row[:56], 0.5)) & (row[1:57] >= row[2:58])) @ 2 ** np.arange(56)
