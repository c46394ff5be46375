"""Subtracting a sorting, and sorting what is left."""

import json
from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.core as si
from spikeinterface.metrics.quality.misc_metrics import isi_violations

from si_mci4sc import recover_units, subtract_templates
from si_mci4sc.methods.ica.choice import Judged, reported
from si_mci4sc.plugin.inputs.recordings import as_spikes
from si_mci4sc.plugin.sorting.recovery import pass_the_rules
from si_mci4sc.simulation import simulate, tetrode_cells
from tests.helpers import accuracies, column_probe, run_examples, scattered_cells


def sorting_of(units):
    return si.NumpySorting.from_unit_dict(units, 30_000)


def test_noise_free_spikes_are_scaled_aligned_and_gone(tmp_path):
    cells = [replace(cell, rate=20) for cell in tetrode_cells()[:3]]
    recording, truth = simulate(cells, seconds=8, noise=0)
    rng, traces = np.random.default_rng(0), recording.get_traces()
    rough = {
        u: truth.get_unit_spike_train(u) + rng.integers(-2, 3, len(truth.get_unit_spike_train(u))) for u in range(3)
    }
    rest = subtract_templates(recording.save(folder=tmp_path / "raw", chunk_duration="10s"), sorting_of(rough))
    assert rest.get_traces().std() < 0.06 * traces.std()
    pieces = [rest.get_traces(0, start, start + 777) for start in range(0, 7770, 777)]
    rest.dump(tmp_path / "rest.json")
    np.testing.assert_array_equal(np.concatenate(pieces), si.load(tmp_path / "rest.json").get_traces(0, 0, 7770))


def test_only_the_given_units_leave_each_segment():
    parts = [simulate(tetrode_cells(20)[:2], seconds=4, seed=seed) for seed in range(2)]
    recording, truth = si.append_recordings([p[0] for p in parts]), si.append_sortings([p[1] for p in parts])
    rest = subtract_templates(recording, truth.select_units([0]))
    depths = [rest.get_traces(1)[truth.get_unit_spike_train(unit, 1), unit].mean() for unit in range(2)]
    np.testing.assert_allclose(depths, [0, -110], atol=12)
    with pytest.raises(ValueError, match="has 2 segments, and the recording 1"):
        subtract_templates(parts[0][0], truth)


def test_the_rules_agree_with_spikeinterfaces_violation_ratio():
    rng = np.random.default_rng(0)
    steady = np.arange(1000) * 3000
    units = {n: np.sort(np.append(steady, rng.choice(steady, n, replace=False) + 20)) for n in (0, 5, 7, 40)}
    expected = [isi_violations([train / 30_000], 100, 0.001)[0] <= 0.3 for train in units.values()]
    passed = pass_the_rules(sorting_of(units | {99: steady[:9]}), 100)
    assert passed.tolist() == [*expected, False] == [True, True, False, False, False]


def test_new_units_must_be_right_and_better_and_never_repeat_an_old_one():
    first = [Judged("single", 0.92, 0), Judged("truncated", 0.6, 1), Judged("mixed", 0.8, 2), Judged("single", 0.9, -1)]
    second = [Judged("single", 0.99, cell) for cell in (0, 1, 3, 3, -1)] + [
        Judged("mixed", 0.7, 2),
        Judged("noise", 0.1, -1),
    ]
    trains = {unit: np.arange(20) * 9000 + 100 * (3 if unit == 8 else unit) for unit in range(11)}
    kept = reported(as_spikes(sorting_of(trains)), first + second, np.array([True, False, False, True]), 30_000)
    assert np.flatnonzero(kept).tolist() == [0, 2, 3, 5, 6]


@pytest.fixture(scope="module")
def poor():
    """A first pass that has two cells right, half of a third, and nothing of two more."""
    recording, truth = simulate(scattered_cells(5, 150), column_probe(16), seconds=10)
    trains = [truth.get_unit_spike_train(unit) for unit in truth.unit_ids]
    sorting = sorting_of({"a": trains[0], "b": trains[2], "half": trains[3][::2]})
    sorting.set_property("note", ["x", "y", "z"])
    return recording, truth, sorting


@pytest.mark.parametrize("options", [{}, {"keep": ["a", "b"], "second_pass_on": "backprojection"}])
def test_missed_cells_are_added_and_a_poor_unit_is_replaced(poor, tmp_path, options):
    recording, truth, first = poor
    spikes = first.to_spike_vector().copy()
    result = recover_units(recording, first, folder=tmp_path, **options)
    assert accuracies(truth, result).min() > 0.97 and result.unit_ids[:2].tolist() == ["a", "b"]
    assert result.get_property("recovery_pass").tolist() == [1, 1, 2, 2, 2] and result.get_property("note")[1] == "y"
    assert json.loads((tmp_path / "recovery.json").read_text())["replaced"] == ["half"]
    np.testing.assert_array_equal(si.load(tmp_path / "sorting").to_spike_vector(), result.to_spike_vector())
    np.testing.assert_array_equal(first.to_spike_vector(), spikes)
    assert first.get_property_keys() == ["note"]


@pytest.mark.parametrize("second_pass_on", ["sources", "residual"])
def test_a_whole_sorting_gains_no_ghosts(poor, tmp_path, second_pass_on):
    recording, truth, _ = poor
    result = recover_units(recording, truth, folder=tmp_path, keep="rules", second_pass_on=second_pass_on)
    np.testing.assert_array_equal(result.to_spike_vector()["sample_index"], truth.to_spike_vector()["sample_index"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sorter_name": "nope"}, "No sorter"),
        ({"keep": ["c"]}, "unit 'c'"),
        ({"keep": "all"}, "unknown"),
        ({}, "not empty"),
    ],
)
def test_refusals(poor, tmp_path, options, message):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(ValueError, match=message):
        recover_units(poor[0], poor[2], folder=tmp_path / "new" if options else tmp_path, **options)
    assert [entry.name for entry in tmp_path.iterdir()] == ["mine.txt"]


def test_the_examples_of_the_manual(poor, tmp_path):
    names = run_examples("ica.md", tmp_path, recording=poor[0], sorting=poor[2])
    assert len(names["more"].unit_ids) == names["sources"].get_num_channels() == 5
