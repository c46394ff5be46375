"""Sites that record no tissue, channel maps that are wrong or missing, and a gain that steps."""

import numpy as np
import pytest
import spikeinterface.core as si

from benchmarks.scenes import RATE, clear_cells, sites_of
from benchmarks.troubles import troubled
from si_mci4sc.plugin.inputs.channels import UNUSED_SITE, flagged_in
from si_mci4sc.plugin.inputs.recordings import as_source
from si_mci4sc.simulation import simulate, tetrode_cells
from si_mci4sc.sorter.traces.wiring import is_miswired
from tests import rigs
from tests.helpers import accuracies, command

SECONDS, SITES = 12, sites_of(36, 2, 20)
LAZY, TRUTH = clear_cells(SITES, np.linspace(20, 180, 8), np.zeros_like, SECONDS, 0)
TRACES = LAZY.get_traces().astype(np.float32) / 2

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def recorded(traces, positions=SITES, rate=RATE):
    recording = si.NumpyRecording(traces, rate)
    if positions is not None:
        recording.set_dummy_probe_from_locations(positions)
    return recording


def assert_only_the_cells(truth, sorting):
    assert accuracies(truth, sorting).mean() > 0.97
    assert (sorting.get_property("quality") == "good").sum() <= len(truth.unit_ids)


def in_the_air(traces):
    """The top ten sites pick up hiss, and pops of either sign."""
    rng, traces = np.random.default_rng(0), traces.copy()
    traces[:, 26:] += 20 * rng.standard_normal((len(traces), 10)) + 30 * rng.standard_normal((len(traces), 1))
    for start in rng.integers(len(traces) - 30, size=200):
        near = np.exp(-np.abs(np.arange(10) - rng.uniform(0, 10)) / 3)
        traces[start : start + 12, 26:] += np.outer(np.hanning(12), near) * rng.choice([-1, 1]) * rng.uniform(150, 400)
    return traces


def test_sites_in_the_air_a_dead_one_and_a_flagged_one_are_left_out(sort):
    traces = in_the_air(TRACES)
    traces[:, 5] = 1.5 * np.random.default_rng(1).standard_normal(len(traces))
    (recording := recorded(traces)).set_property(UNUSED_SITE, np.arange(36) == 12)
    sorting, results = sort(recording)
    assert_only_the_cells(TRUTH, sorting)
    flagged, outside, dead = results.warnings
    assert "unused sites: 1 of the channels, at index 12." in flagged and "at index 5." in dead and "dead" in dead
    assert "outside the brain" in outside and "10 of the channels, at index 26, 27" in outside
    assert not results.templates[:, :, [5, 12, *range(26, 36)]].any()


def test_a_loud_end_that_has_a_cell_is_kept(sort):
    lazy, truth = clear_cells(SITES, np.array([60.0, 120, 300]), np.zeros_like, SECONDS, 1)
    traces = lazy.get_traces() / 2
    traces[:, 26:] += 15 * np.random.default_rng(0).standard_normal((len(traces), 10))
    sorting, results = sort(recorded(traces))
    assert accuracies(truth, sorting).min() > 0.9 and results.templates[:, :, 30].any()


def test_spikeglx_s_flags_are_read_from_either_map():
    assert flagged_in({"snsShankMap": "(1,2,480)(0:0:0:1)(0:1:0:0)"}).tolist() == [False, True]
    assert flagged_in({"snsGeomMap": ["0:27:0:0", "0:59:0:1"]}).tolist() == [True, False] and not len(flagged_in({}))


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_map_is_noticed(seed):
    assert is_miswired(as_source(recorded(TRACES, np.random.default_rng(seed).permutation(SITES))))


@pytest.mark.parametrize("trouble", ["calm", "far-apart", "synchrony", "chewing", "light"])
def test_a_right_map_is_not(trouble):
    assert not is_miswired(as_source(troubled(trouble, "probe32", 4)[0]))


def test_a_probe_of_unknown_places_is_sorted_and_its_model_reused(sort, tmp_path):
    traces = TRACES[:, np.random.default_rng(0).permutation(36)]
    sorting, results = sort(recorded(traces, None), folder=tmp_path / "first")
    assert_only_the_cells(TRUTH, sorting)
    assert "no positions" in results.warnings[0]
    later = sort(recorded(traces[: 6 * RATE], None), model=tmp_path / "first")[0]
    assert_only_the_cells(TRUTH.frame_slice(0, 6 * RATE), later)


def test_shuffled_tetrodes_are_found_among_their_wires():
    wires = np.hstack([simulate(tetrode_cells(), seconds=6, seed=seed)[0].get_traces() for seed in range(6)])
    order = np.random.default_rng(0).permutation(24)
    together = as_source(recorded(wires[:, order], None, 30_000)).distances == 0
    np.testing.assert_array_equal(together, order[:, None] // 4 == order // 4)


@pytest.mark.parametrize("factor", [0.2, 1.5, 5])
@pytest.mark.parametrize("cuts", [[], [100_003], [50_000, 160_000]])
def test_a_step_of_the_gain_is_found_to_a_few_samples_in_any_segment(factor, cuts):
    traces = TRACES * np.where(np.arange(len(TRACES)) >= 100_003, factor, 1)[:, None]
    source = as_source(recorded(np.split(traces, cuts)))
    first = source.gain_steps[0]
    assert abs(source.origins[first["segment_index"]] + first["start"] - 100_003) <= 8
    read = np.vstack([source.read(segment, 0, length) for segment, length in enumerate(source.lengths)])
    assert np.abs(np.delete(read - TRACES, np.s_[99_995:100_012], 0)).max() < 0.03 * np.abs(TRACES).max()


@pytest.mark.parametrize("noise", [10, 20, 50])
def test_a_step_of_the_noise_alone_is_no_step_of_the_gain(noise):
    extra = noise * np.random.default_rng(0).standard_normal(TRACES.shape) * (np.arange(len(TRACES)) > 100_000)[:, None]
    assert not len(as_source(recorded(TRACES + extra)).gain_steps)


@pytest.mark.parametrize("seed", range(3))
def test_a_hiss_that_comes_and_goes_is_no_step_of_the_gain(seed):
    assert not len(as_source(troubled("hiss", seconds=20, seed=seed)[0]).gain_steps)


def test_files_of_two_gains_are_sorted_as_one(sort):
    recording, truth = simulate(tetrode_cells(), seconds=16)
    traces = recording.get_traces() * np.where(np.arange(480_000) >= 270_000, 5, 1)[:, None]
    sorting, results = sort(recorded(traces, None, 30_000))
    assert_only_the_cells(truth, sorting)
    assert (
        len(sorting.unit_ids) == 6 and "The gain steps to" in results.warnings[0] and "9.000 s" in results.warnings[0]
    )


def test_the_command_sorts_wires_of_unknown_places(tmp_path):
    flags = "--rate", RATE, "--channels", 36, "--gain", 0.5, "--jobs", 1, "-o", tmp_path / "out"
    done = command("sort", rigs.raw(tmp_path, LAZY.get_traces()), *flags)
    assert done.exit_code == 0 and "no positions" in done.output and "on a ring" not in done.output, done.output
    assert_only_the_cells(TRUTH, si.load(tmp_path / "out" / "sorting"))
