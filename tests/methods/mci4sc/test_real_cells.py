"""Cells as they are in tissue: among others, rare, touching, and beside bursts of noise."""

import os
from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

from benchmarks.tissue import hc1
from benchmarks.troubles import troubled
from si_mci4sc import read_results, resume
from si_mci4sc.simulation import WIRE, Cell, poisson_train, simulate, tetrode_cells
from si_mci4sc.sorter.engine.model import Model
from tests.helpers import SORTERS, accuracies, column_probe, scattered_cells

RATE = 30_000
every_sorter = pytest.mark.parametrize("sorter", SORTERS)


def share_found(times, sorting):
    found = np.append(sorting.to_spike_vector()["sample_index"], -RATE)
    return (np.abs(times[:, None] - found).min(1) <= RATE / 2000).mean()


def good_part(sorting):
    return sorting.select_units(sorting.unit_ids[sorting.get_property("quality") == "good"])


def crowd(count, rate, seed=0):
    """Cells around a wire, whose sizes and shapes run into each other."""
    rng = np.random.default_rng(seed)
    return [
        Cell((0, 0, 20), -rng.uniform(70, 130), rng.uniform(0.09, 0.2), rng.uniform(0.2, 0.5), rate)
        for _ in range(count)
    ]


@every_sorter
def test_a_burst_of_noise_costs_a_cell_nothing_else_and_is_listed(sort, sorter):
    recording, truth = simulate(tetrode_cells(8)[:3], seconds=20)
    traces, rng = recording.get_traces().copy(), np.random.default_rng(0)
    burst = slice(10 * RATE, round(10.4 * RATE))
    for channel in range(4):
        traces[burst, channel] += 60 * np.convolve(
            rng.standard_normal(burst.stop - burst.start), np.hanning(9) / 2, "same"
        )
    sorting, results = sort(si.NumpyRecording(traces, RATE), sorter)
    assert len(good_part(sorting).unit_ids) == 3 and accuracies(truth, good_part(sorting)).min() > 0.92
    assert np.ravel(results.weighed[["start", "stop"]].tolist()) / RATE == pytest.approx([10, 10.4], abs=0.02)


def test_events_like_no_unit_are_counted_and_warned_of(sort):
    with pytest.warns(UserWarning, match=r"No unit explains \d+ clear events"):
        results = sort(troubled("licks", seconds=10)[0])[1]
    assert np.mean((results.unexplained["sample_index"] / RATE - 0.05) % 0.125 < 0.03) > 0.95


@every_sorter
@pytest.mark.parametrize(("cells", "rate", "seconds"), [(30, 3, 20), (25, 0.6, 5)])
def test_a_wire_of_multi_unit_activity_gives_its_spikes_as_mua(sort, sorter, cells, rate, seconds):
    recording, truth = simulate(crowd(cells, rate), WIRE, seconds=seconds)
    sorting, results = sort(recording, sorter)
    assert share_found(truth.to_spike_vector()["sample_index"], sorting) > 0.95
    assert results.quality.tolist() == sorting.get_property("quality").tolist()
    assert seconds < 10 or (results.quality[results.spikes["unit_index"]] == "mua").mean() > 0.8


@every_sorter
def test_without_mua_the_good_units_are_the_same(sort, sorter, tmp_path):
    recording = simulate([Cell((0, 0, 20), -400), *crowd(20, 3)], WIRE, seconds=15)[0]
    (everything, results), (good, fewer) = (sort(recording, sorter, keep_mua=keep) for keep in (True, False))
    assert results.quality.tolist() == fewer.quality.tolist() + ["mua"] * (len(results.quality) - len(good.unit_ids))
    assert set(fewer.quality) == {"good"} and "mua" in results.quality
    np.testing.assert_array_equal(good.get_unit_spike_train(0), everything.get_unit_spike_train(0))
    np.testing.assert_array_equal(fewer.templates, results.templates[results.template_units < len(good.unit_ids)])
    again = sort(recording, sorter, model=tmp_path / "run1")[1]
    assert again.quality.tolist() == results.quality.tolist()


def test_only_mua_and_none_wanted_is_explained(sort):
    with pytest.warns(UserWarning, match="all mua. Set keep_mua=True"):
        assert not len(sort(simulate(crowd(60, 3), WIRE, seconds=15)[0], keep_mua=False)[0].unit_ids)


def with_rare_cells(cells, positions, seconds):
    """The last two cells fire 30 times: one all through the recording, and one for three seconds."""
    rng = np.random.default_rng(0)
    trains = [poisson_train(8, seconds, rng) for _ in cells[2:]]
    trains += [np.linspace(1, seconds - 1, 30) + rng.uniform(0, 0.3, 30), 0.43 * seconds + np.arange(30) / 10]
    return simulate(cells, positions, seconds=seconds, trains=trains, sampling_rate=20_000)


@every_sorter
def test_cells_of_thirty_spikes_are_found_beyond_the_sample(sort, sorter):
    recording, truth = with_rare_cells(tetrode_cells()[:4], np.array([[0.0, -20], [20, 0], [0, 20], [-20, 0]]), 120)
    sorting, results = sort(recording, sorter, learning_seconds=8)
    assert results.quality.tolist() == ["good"] * 4 and accuracies(truth, sorting).min() > 0.93


def test_rare_cells_on_a_probe_survive_an_interruption_and_any_number_of_jobs(sort, tmp_path, monkeypatch):
    recording, truth = with_rare_cells(scattered_cells(6, 460), column_probe(48), 40)
    sorting, results = sort(recording, learning_seconds=4)
    assert len(sorting.unit_ids) == 6 and accuracies(truth, sorting).min() > 0.93

    calls, classify = [], Model.classify

    def fail_in_second_pass(model, bank, source, traces, chunk, *rest):
        calls.append(chunk.number)
        if len(calls) > len(set(calls)) + 5:
            raise KeyboardInterrupt
        return classify(model, bank, source, traces, chunk, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Model, "classify", fail_in_second_pass)
        ss.run_sorter("mci4sc", recording, folder=tmp_path / "stopped", learning_seconds=4, n_jobs=1)
    resume(tmp_path / "stopped")
    np.testing.assert_array_equal(read_results(tmp_path / "stopped").spikes, results.spikes)


def test_touching_cells_are_told_apart_and_each_spike_says_how_surely(sort):
    cells = [Cell((0, 0, 20), -85, width, rate=12) for width in (0.12, 0.165)]
    recording, truth = simulate(cells, WIRE, seconds=150, sampling_rate=20_000, noise=12)
    sorting, results = sort(recording)
    assert len(sorting.unit_ids) == 2 and 0.6 < accuracies(truth, sorting).min() < 0.9  # so they do touch

    true, found = truth.to_spike_vector(), results.spikes
    nearest = np.abs(found["sample_index"][:, None] - true["sample_index"]).argmin(1)
    is_same = true["unit_index"][nearest] == found["unit_index"]
    is_right = (is_same if is_same.mean() > 0.5 else ~is_same) & (
        np.abs(true["sample_index"][nearest] - found["sample_index"]) < 9
    )
    for low, high in ((0.5, 0.75), (0.85, 0.95), (0.95, 1.01)):
        rows = (found["confidence"] > low) & (found["confidence"] <= high)
        assert is_right[rows].mean() == pytest.approx(found["confidence"][rows].mean(), abs=0.4 * (1 - low) + 0.01)


def test_a_smaller_cell_in_the_same_place_is_no_burst_of_the_larger(sort):
    large = replace(tetrode_cells(1.5)[0], peak=-300)
    recording, truth = simulate(
        [large, replace(large, peak=-150, width_ms=0.14, rate=0.7)], seconds=80, sampling_rate=20_000
    )
    assert accuracies(truth, sort(recording)[0]).min() > 0.95


@every_sorter
@pytest.mark.skipif("SI_MCI4SC_HC1" not in os.environ, reason="SI_MCI4SC_HC1 names no d533101.mat")
def test_the_cell_that_a_pipette_recorded_is_found(sort, sorter):
    recording, truth = hc1(os.environ["SI_MCI4SC_HC1"], 0)
    assert accuracies(truth, sort(recording, sorter)[0], within_ms=0.6)[0] > 0.75
