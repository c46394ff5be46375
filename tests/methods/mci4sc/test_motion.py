"""Motion is undone where that is proven, and what the user is told of it."""

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

import si_mci4sc
from benchmarks.scenes import clear_cells, sites_of
from si_mci4sc.views.report.methods import on_motion
from tests.helpers import accuracies

SHANK, DEPTHS = sites_of(24, 2, 15), np.linspace(40, 125, 8)


def scene(path, seconds=24, sites=SHANK, depths=DEPTHS, seed=0):
    lazy, truth = clear_cells(sites, depths, path, seconds, seed)
    recording = si.NumpyRecording(lazy.get_traces(), lazy.sampling_frequency)
    recording.set_dummy_probe_from_locations(sites)
    return recording, truth


def breath(times):
    return 10 * np.sin(2 * np.pi * 0.3 * times) + 5 * np.sin(2 * np.pi * 1.3 * times)


def error(results, path):
    return (results.motion_um - path(results.motion_times_s)[:, None]).std(0).max()


def assert_whole(truth, sorting, least=0.97):
    assert accuracies(truth, sorting).mean() > least
    assert (sorting.get_property("quality") == "good").sum() <= len(truth.unit_ids)


def test_breath_and_heartbeat_are_followed_beyond_the_sample(sort):
    recording, truth = scene(breath, 40)
    sorting, results = sort(recording, learning_seconds=20)
    assert_whole(truth, sorting)
    assert error(results, breath) < 1.2 and np.diff(results.motion_times_s).max() < 0.04
    assert results.motion_estimates["used"].all() and "so it was undone" in on_motion(results)


@pytest.mark.parametrize("seed", range(2))
def test_a_sparse_probe_that_slides_by_a_row_is_sorted_no_worse_than_without(sort, seed):
    recording, truth = scene(lambda t: 2 * t - 24, 24, sites_of(12, 1, 50), np.linspace(100, 450, 6), seed)
    assert_whole(truth, sort(recording)[0], accuracies(truth, sort(recording, correct_motion=False)[0]).mean() - 0.02)


def test_a_wrong_motion_is_refused_with_a_warning(sort):
    recording, truth = scene(np.zeros_like, 16)
    wrong = si.Motion(np.array([[0.0], [0], [30], [30]]), np.array([0, 8, 8.1, 16]), np.zeros(1))
    with pytest.warns(UserWarning, match="no better than none"):
        sorting, results = sort(recording, motion=wrong)
    assert_whole(truth, sorting, 0.99)
    assert len(results.motion_um) == 0 and np.ptp(results.motion_estimates["shift_um"]) == 30
    assert (results.motion_estimates["gain"] < 0).all() and "not undone" in on_motion(results)


def test_a_coarse_motion_is_taken_on_the_clock_of_each_segment_refined_and_given_back(sort, tmp_path):
    def slow(times):
        return 20 * np.cos(times / 4)

    def path(times):
        return slow(times) + 2 * np.sin(2 * np.pi * times)

    whole, truth = scene(path)
    recording = si.NumpyRecording(np.split(whole.get_traces(), 2), whole.sampling_frequency, t_starts=[100, 500])
    recording.set_dummy_probe_from_locations(SHANK)
    times = np.arange(0, 12.1, 0.5)
    si.Motion([slow(times)[:, None], slow(12 + times)[:, None]], [100 + times, 500 + times], np.zeros(1)).save(
        tmp_path / "m"
    )
    sorting, results = sort(recording, motion=tmp_path / "m", track_segments=False)
    assert len(sorting.unit_ids) == len(truth.unit_ids) and error(results, path) < 1.25  # the given one is off by 1.4
    back = si_mci4sc.get_motion(results, recording).get_displacement_at_time_and_depth(500 + times, 0 * times, 1)
    assert np.abs(back - path(12 + times)).mean() < 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"motion": "nowhere"}, "cannot be read"),
        ({"motion": si.Motion(np.zeros((2, 1)), np.array([50.0, 60]), np.zeros(1))}, "runs from 50 to 60"),
        ({"motion": si.Motion(np.zeros((2, 1)), np.arange(2.0), np.zeros(1), "x")}, "along x"),
        ({"motion": si.Motion(np.full((2, 1), np.nan), np.arange(2.0), np.zeros(1))}, "finite"),
        ({"motion": si.Motion(2 * [np.zeros((2, 1))], 2 * [np.arange(2.0)], np.zeros(1))}, "2 segments"),
        ({"motion": "any", "correct_motion": False}, "only one"),
    ],
)
def test_a_motion_that_cannot_be_the_recording_s_is_an_error(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=cause):
        ss.run_sorter("mci4sc", scene(np.zeros_like, 1)[0], folder=tmp_path / "run", **changes)


def test_a_reused_model_follows_each_shank(sort, tmp_path):
    def shanks(*paths):
        parts = [scene(path, 16, seed=seed) for seed, path in enumerate(paths)]
        recording = si.NumpyRecording(np.hstack([part[0].get_traces() for part in parts]), 20_000)
        recording.set_dummy_probe_from_locations(np.vstack([SHANK, SHANK + np.array([250, 0])]))
        return recording, si.aggregate_units([part[1] for part in parts], renamed_unit_ids=np.arange(16))

    sort(shanks(np.zeros_like, np.zeros_like)[0], folder=tmp_path / "first")
    recording, truth = shanks(np.zeros_like, lambda times: 20 + breath(times))
    sorting, results = sort(recording, model=tmp_path / "first")
    assert_whole(truth, sorting)
    assert set(results.motion_shanks) == {1} and error(results, breath) < 1.2
    assert np.median(si_mci4sc.get_motion(results, recording, 1).displacement[0]) == pytest.approx(20, abs=3)
    assert not si_mci4sc.get_motion(results, recording, 0).displacement[0].any()
    with pytest.raises(ValueError, match="Give `shank`"):
        si_mci4sc.get_motion(results, recording)
