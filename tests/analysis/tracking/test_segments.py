import numpy as np
import pytest
import spikeinterface.core as si

from benchmarks.tracking import PROBE, days_of
from si_mci4sc import read_results, resume
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.analysis.tracking import segments
from si_mci4sc.analysis.tracking.epochs import find_epochs
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.plugin.inputs.recordings import as_source
from si_mci4sc.simulation import TETRODE

APART = "sorted apart and then linked"


def as_segments(days):
    return si.append_recordings([recording for recording, _ in days])


def accuracies(days, sorting):
    """Of each cell, over all days."""
    trains, length = {}, days[0][0].get_num_samples()
    for day, (_, truth) in enumerate(days):
        for unit in truth.unit_ids:
            trains[unit] = np.append(
                trains.get(unit, np.zeros(0, int)), truth.get_unit_spike_train(unit) + day * length
            )
    found = {
        unit: np.concatenate([sorting.get_unit_spike_train(unit, day) + day * length for day in range(len(days))])
        for unit in sorting.unit_ids
    }
    pair = (si.NumpySorting.from_unit_dict(one, sorting.sampling_frequency) for one in (trains, found))
    return compare(*pair).get_performance().accuracy


def pieces(recording, seconds):
    step = round(seconds * recording.sampling_frequency)
    return [recording.frame_slice(at, at + step) for at in range(0, recording.get_num_samples(), step)]


def epochs_of(recordings):
    return find_epochs(as_source(si.append_recordings(recordings)), SharedParams(), Workers())


@pytest.fixture(scope="module")
def tetrode_days():
    return days_of(TETRODE, 8, [0, 8], 20, 0)


def test_epochs_end_where_the_cells_change(tetrode_days):
    first, second = (recording for recording, _ in tetrode_days)
    assert epochs_of([first, second, first]) == [range(1), range(1, 2), range(2, 3)]


def test_a_change_among_brief_segments_is_found_once(tetrode_days):
    assert epochs_of([piece for recording, _ in tetrode_days for piece in pieces(recording, 4)]) == [
        range(5),
        range(5, 10),
    ]


def test_the_same_cells_are_one_epoch(tetrode_days):
    assert epochs_of(pieces(tetrode_days[0][0], 10)) == [range(2)]


def test_cells_stay_whole_when_the_probe_jumps(sort):
    recording = as_segments(days := days_of(PROBE, 24, [0, 45], 12, 0))
    with pytest.warns(UserWarning, match=APART):
        sorting, results = sort(recording)
    found = accuracies(days, sorting)  # sorted together, 15 of these 23 cells are below 0.8
    assert found.median() >= 0.95 and found.mean() >= 0.8
    jump = np.median(results.motion_um[results.motion_times_s > 12]) - np.median(results.motion_um[0])
    assert jump == pytest.approx(45, abs=4)


@pytest.mark.parametrize("name", ["mci4sc", "pouzat_em", "ubd_lite"])
def test_results_of_epochs_are_those_of_one_recording(sort, tetrode_days, tmp_path, name):
    recording = as_segments(tetrode_days)
    with pytest.warns(UserWarning, match=APART):
        sorting, results = sort(recording, name, folder=tmp_path / "all", exclude_periods=[[], [(3, 4)]])
    spikes, count, rate = results.spikes, len(results.unit_ids), recording.sampling_frequency
    assert accuracies(tetrode_days, sorting).median() >= 0.9
    assert (results.template_units[spikes["template_index"]] == spikes["unit_index"]).all()
    assert results.template_units[:count].tolist() == list(range(count)) and list(results.quality) == sorted(
        results.quality
    )
    assert results.masked[["segment_index", "start", "stop"]].tolist() == [(1, 3 * rate, 4 * rate)]
    assert len(results.noise_levels) == len(results.noise_times_s)
    assert results.firing_laws is None or len(results.firing_laws) == count

    # Its model gives the last segment's spikes the same ids.
    again = sort(tetrode_days[1][0], name, folder=tmp_path / "again", model=tmp_path / "all")[1]
    counts = np.bincount(spikes["unit_index"][spikes["segment_index"] == 1], minlength=count)
    assert len(again.unit_ids) == count and (counts == 0).any()
    np.testing.assert_allclose(np.bincount(again.spikes["unit_index"], minlength=count), counts, rtol=0.15, atol=5)


@pytest.mark.parametrize(("name", "order", "noise"), [("mci4sc", 1, 0), ("ubd_lite", -1, 10), ("pouzat_em", 1, 10)])
def test_an_epoch_may_have_no_cells(sort, tetrode_days, name, order, noise):
    recording = tetrode_days[0][0].time_slice(0, 10)
    traces = np.random.default_rng(0).normal(0, noise, recording.get_traces().shape).astype(np.float32)
    both = si.NumpyRecording([traces, recording.get_traces()][::order], recording.sampling_frequency)
    with pytest.warns(UserWarning, match=APART):
        spikes = sort(both, name)[1].spikes
    assert len(spikes) > 200 and set(spikes["segment_index"]) == {int(order > 0)}


def test_an_interrupted_run_resumes_among_its_epochs(sort, tetrode_days, tmp_path, monkeypatch):
    recording = as_segments([(one.time_slice(0, 12), None) for one, _ in tetrode_days])
    expected = sort(recording)[1]
    with monkeypatch.context() as patch, pytest.raises(Exception, match="division by zero"):
        patch.setattr(segments, "joined", lambda *_: 1 / 0)
        sort(recording, folder=tmp_path / "stopped")
    resume(tmp_path / "stopped")
    assert APART in expected.warnings[0]
    np.testing.assert_array_equal(read_results(tmp_path / "stopped").spikes, expected.spikes)


def test_segments_can_be_kept_together(sort, tetrode_days):
    results = sort(as_segments(tetrode_days), track_segments=False)[1]
    assert not any(APART in warning for warning in results.warnings)
