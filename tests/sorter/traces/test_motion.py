"""Interpolation, and the arithmetic of a motion."""

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from benchmarks.scenes import sites_of
from si_mci4sc.base.arrays import aligned
from si_mci4sc.sorter.traces.chunks import CHUNK
from si_mci4sc.sorter.traces.interpolation import Kriging
from si_mci4sc.sorter.traces.motion import Landmarks, Motion, followed_shanks, knots_of, shanks_of, time_of

STAGGERED = sites_of(48, 2, 20) + np.outer(np.arange(48) // 2 % 2, [16, 0])


def dense(positions, shift):
    count = len(positions)
    return sparse.csr_array(Kriging(positions).matrix(np.full(count, float(shift))), (count, count)).toarray()


def test_a_shift_by_whole_rows_copies_the_traces():
    np.testing.assert_allclose(dense(STAGGERED, 0), np.eye(48), atol=1e-5)
    np.testing.assert_allclose(dense(STAGGERED, 40)[:-4], np.eye(48, k=4)[:-4], atol=1e-5)


@pytest.mark.parametrize("shift", [-130, -33, 7, 50, 120])
def test_no_mixture_of_moved_noise_is_as_loud_as_a_burst(shift):
    assert np.linalg.norm(dense(STAGGERED, shift), 2) ** 2 < 2.6


def test_a_field_that_sways_within_a_chunk_is_held_still():
    positions, times = sites_of(40, 2, 15), knots_of(np.arange(2, 5))

    def field(shifts):
        return np.exp(-((positions[:, 1, None] - 140 - shifts) ** 2) / (2 * 30**2))

    traces = aligned((40, CHUNK))
    traces[:] = field(12 * np.sin(8 * time_of(3, np.arange(CHUNK))))
    Motion(times, np.zeros(1), 12 * np.sin(8 * times)[:, None]).undo(traces, positions, 3)
    assert np.abs(traces - field(0))[:, 600:-600].max() < 0.04


def test_a_motion_is_linear_between_its_times_and_depths_and_keeps_to_its_shank():
    rng = np.random.default_rng(0)
    one = Motion(np.sort(rng.uniform(0, 9, 7)), np.array([0.0, 100, 300]), rng.normal(0, 9, (7, 3)))
    times, depths = rng.uniform(one.times[0], one.times[-1], 5), rng.uniform(0, 300, 6)
    expected = RegularGridInterpolator((one.times, one.depths), one.shifts)((times[:, None], depths))
    shanks = np.array([0, 1, 2, 1, 2, 0])
    whole = Motion.of_shanks({2: Motion.steady(5), 1: None, 0: one}, shanks)
    np.testing.assert_allclose(whole.at(times) @ whole.shares(depths), np.choose(shanks, [expected, 0, 5]))


def test_a_motion_is_stored_with_its_landmarks():
    marks = Landmarks(0, np.arange(24.0).reshape(2, 3, 4), np.ones(3), np.array([4.0]))
    one = Motion(np.arange(2.0), np.zeros(1), np.ones((2, 1)), landmarks=(marks,))
    whole = Motion.of_shanks({1: one, 3: one}, np.arange(4))
    again = Motion.stored_in(whole.arrays())
    np.testing.assert_equal(vars(again), vars(whole))
    assert [own.shank for own in again.landmarks] == [1, 3] and Motion.stored_in({}) is None


def test_shanks_are_counted_by_their_first_channels_and_a_short_one_is_not_followed():
    positions = np.vstack([sites_of(16, 2, 20) + np.array([500, 0]), sites_of(8, 2, 20), sites_of(8, 1, 50) + 250])
    assert shanks_of(positions).tolist() == [0] * 16 + [1] * 8 + [2] * 8
    assert list(followed_shanks(positions)) == [0, 2]
