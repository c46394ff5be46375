"""The contract of a SpikeInterface sorter."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

from si_mci4sc import read_results, resume
from si_mci4sc.simulation import simulate, tetrode_cells
from tests.helpers import SORTERS, accuracies


@pytest.mark.parametrize("sorter", SORTERS)
def test_it_is_listed_with_a_description_for_each_parameter(sorter):
    assert ss.installed_sorters().count(sorter) == 1
    defaults, descriptions = ss.get_default_sorter_params(sorter), ss.get_sorter_params_description(sorter)
    assert json.loads(json.dumps(defaults)) == defaults
    assert descriptions.keys() == defaults.keys() and all(descriptions.values())
    assert set(si.job_tools.job_keys) <= defaults.keys()


def test_importing_loads_no_compiler():
    code = "import sys, si_mci4sc; sys.exit('si_mci4sc.base.kernels' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_moved_folder_reads_back_with_its_recording(tetrode, sorted_tetrode, tmp_path):
    folder, sorting = sorted_tetrode
    shutil.copytree(folder, tmp_path / "moved")
    again, results = ss.read_sorter_folder(tmp_path / "moved"), read_results(tmp_path / "moved")
    np.testing.assert_array_equal(again.to_spike_vector(), sorting.to_spike_vector())
    for name in ("sample_index", "unit_index", "segment_index"):
        np.testing.assert_array_equal(results.spikes[name], sorting.to_spike_vector()[name])
    assert again.has_recording() and results.format_version == 6
    assert si.create_sorting_analyzer(again, tetrode[0], sparse=False).get_num_units() == 6


@pytest.mark.parametrize("jobs", [{"n_jobs": 1}, {"n_jobs": 2, "chunk_duration": "100ms", "pool_engine": "thread"}])
def test_job_settings_do_not_change_the_spikes(sort, tetrode, sorted_tetrode, jobs):
    np.testing.assert_array_equal(sort(tetrode[0], **jobs)[1].spikes, read_results(sorted_tetrode[0]).spikes)


@pytest.mark.parametrize("shown", [True, False])
def test_progress_bars(sort, tetrode, capsys, shown):
    sort(tetrode[0], progress_bar=shown)
    assert ("mci4sc: classifying" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("sorter", SORTERS)
def test_segments_share_units_and_may_be_short_or_silent(sort, tetrode, sorter):
    second, second_truth = simulate(tetrode_cells(15), seconds=4, seed=1)
    silent = [simulate([], seconds=seconds, seed=2)[0] for seconds in (0.001, 1)]
    sorting, _ = sort(si.append_recordings([tetrode[0], second, *silent]), sorter)
    assert sorting.get_num_segments() == 4 and len(sorting.unit_ids) == 6
    truth = si.append_sortings([tetrode[1], second_truth])
    assert accuracies(truth, si.select_segment_sorting(sorting, [0, 1])).min() > 0.98


@pytest.mark.parametrize("sorter", SORTERS[1:])
def test_the_other_sorters_repeat_resume_and_reuse_their_models(sort, sorted_tetrode, tmp_path, sorter):
    recording, folder = si.load(sorted_tetrode[0] / "recording"), tmp_path / "first"
    first = ss.run_sorter(sorter, recording, folder=folder).to_spike_vector()
    results = read_results(folder)
    assert results.sorter_name == sorter and len(results.unit_ids) == 6
    np.testing.assert_array_equal(sort(recording, sorter, n_jobs=1)[1].spikes, results.spikes)
    again = sort(recording, sorter, model=folder)[1].spikes
    for name in again.dtype.names:  # the saved templates are in their units' order, so sums are rounded differently
        np.testing.assert_allclose(again[name], results.spikes[name], rtol=1e-5 * (again[name].dtype.kind == "f"))
    for name in ("spikeinterface_log.json", "sorter_output/results.json"):
        (folder / name).unlink()
    np.testing.assert_array_equal(resume(folder).to_spike_vector(), first)
    with pytest.raises(ValueError, match=f"model of mci4sc, not of {sorter}"):
        sort(recording, sorter, model=sorted_tetrode[0])


def test_sorting_by_group(tetrode, tmp_path):
    other, other_truth = simulate(tetrode_cells()[:2], seconds=15, seed=3)
    recording = si.NumpyRecording(np.hstack([tetrode[0].get_traces(), other.get_traces()]), 30_000)
    recording.set_channel_groups([0] * 4 + [1] * 4)
    sorting = ss.run_sorter_by_property("mci4sc", recording, "group", tmp_path / "groups")
    assert np.bincount(sorting.get_property("group")).tolist() == [6, 2]
    assert accuracies(other_truth, sorting.rename_units(np.arange(8))).min() > 0.98


@pytest.mark.parametrize(("noise", "seconds"), [(8, 10), (0, 2), (8, 0.002)])
def test_no_spikes_gives_the_published_variant_an_empty_sorting(sort, noise, seconds):
    with pytest.warns(UserWarning, match="found no spikes"):
        sorting, results = sort(simulate([], seconds=seconds, noise=noise)[0], variant="published")
    assert len(sorting.unit_ids) == len(results.spikes) == 0 and results.mixing_matrix.shape == (4, 0)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"detect_threshold": 0}, "detect_threshold=0.*greater than or equal to 3"),
        ({"treshold": 5}, "treshold"),
        ({"num_units": 3}, 'needs variant="published"'),
        ({"n_jobs": 0}, "n_jobs is 0"),
    ],
)
def test_a_bad_parameter_is_named_and_leaves_no_folder(tetrode, tmp_path, params, message):
    with pytest.raises(ValueError, match=message):
        ss.run_sorter("mci4sc", tetrode[0], folder=tmp_path / "run", **params)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("traces", "rate", "message"),
    [
        (np.zeros((5000, 4)), 2500, "LFP"),
        (np.zeros((5000, 600)), 30_000, "no probe"),
        (np.zeros((5, 20_000), np.int8), 30_000, "limit is 8192"),
        (np.full((5000, 4), np.nan), 30_000, "NaN"),
    ],
)
def test_a_recording_that_cannot_be_sorted_is_refused(sort, traces, rate, message):
    with pytest.raises((ValueError, ss.utils.SpikeSortingError), match=message):
        sort(si.NumpyRecording(traces, rate))


def test_an_existing_folder_is_left_alone(tetrode, sorted_tetrode):
    with pytest.raises(ValueError, match="already exists"):
        ss.run_sorter("mci4sc", tetrode[0], folder=sorted_tetrode[0])
    assert len(read_results(sorted_tetrode[0]).unit_ids) == 6


def test_a_newer_format_and_a_foreign_folder_are_refused(sorted_tetrode, tmp_path):
    with pytest.raises(FileNotFoundError, match="no finished mci4sc run"):
        read_results(tmp_path)
    manifest = shutil.copytree(sorted_tetrode[0], tmp_path / "newer") / "sorter_output" / "results.json"
    manifest.write_text(json.dumps({"format_version": 99}))
    for read in (read_results, ss.read_sorter_folder):
        with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
            read(tmp_path / "newer")


def test_main_channels_survive_sorting_by_group_though_one_is_silent(tetrode, sorted_tetrode, tmp_path):
    traces = tetrode[0].get_traces()[:150_000]
    recording = si.NumpyRecording(np.hstack([simulate([], seconds=5)[0].get_traces(), traces]), 30_000)
    recording.set_channel_groups([0] * 4 + [1] * 4)
    with pytest.warns(UserWarning, match="found no spikes"):
        sorting = ss.run_sorter_by_property("mci4sc", recording.save(folder=tmp_path / "raw"), "group", tmp_path / "by")
    assert set(sorting.get_property("main_channel_id")) == {
        4 + int(c) for c in sorted_tetrode[1].get_property("main_channel_id")
    }
