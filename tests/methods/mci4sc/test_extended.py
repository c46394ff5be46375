"""The default variant against ground truth."""

import os
from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.core as si

from si_mci4sc import read_results
from si_mci4sc.simulation import TETRODE, WIRE, Cell, poisson_train, simulate, tetrode_cells, wire_cells
from si_mci4sc.sorter.traces.chunks import STEP, Grid
from tests.helpers import accuracies


def test_a_tetrode_with_both_polarities(tetrode, sorted_tetrode):
    sorting = sorted_tetrode[1]
    assert len(sorting.unit_ids) == 6 and accuracies(tetrode[1], sorting).min() > 0.98


def test_the_results_describe_the_cells(tetrode, sorted_tetrode):
    results, spikes = read_results(sorted_tetrode[0]), tetrode[1].to_spike_vector()
    assert results.voltage_unit == "uV"
    for cell in tetrode_cells():
        ratios = cell.falloff(TETRODE)
        errors = np.abs(results.mixing_matrix.T - ratios / ratios.max()).max(1)
        amplitudes = results.spikes["amplitude"][results.spikes["unit_index"] == errors.argmin()]
        assert errors.min() < 0.04
        assert np.median(amplitudes) == pytest.approx(cell.peak, rel=0.2)  # the band-pass takes a little
    lags = np.abs(results.spikes["sample_index"][:, None] - spikes["sample_index"])
    nearest_other = np.sort(lags, axis=1)[:, 1]
    assert results.spikes["collision"][nearest_other < 27].mean() > 0.98
    assert not results.spikes["collision"][nearest_other > 33].any()


@pytest.mark.parametrize("rate", [10_000, 24_414.0625, 44_100])
def test_one_wire(sort, rate):
    recording, truth = simulate(wire_cells(20), WIRE, seconds=20, sampling_rate=rate, noise=5)
    sorting, _ = sort(recording)
    assert len(sorting.unit_ids) == 3 and accuracies(truth, sorting).min() > 0.95


@pytest.mark.parametrize(("cells", "positions"), [(tetrode_cells()[:4], TETRODE), (wire_cells(), WIRE)])
def test_every_cell_at_once(sort, cells, positions):
    rng = np.random.default_rng(0)
    together = 20 + 0.1 * np.arange(1, 11)
    trains = [np.concatenate([poisson_train(10, 20, rng), together + rng.uniform(0, 1e-4, 10)]) for _ in cells]
    sorting, results = sort(simulate(cells, positions, seconds=21.5, noise=4, trains=trains)[0])
    late = results.spikes[results.spikes["sample_index"] > 20.05 * 30_000]
    assert np.bincount(late["unit_index"]).tolist() == [10] * len(cells) == [10] * len(sorting.unit_ids)
    assert late["collision"].all()


def test_a_bursting_cell_is_one_unit_with_several_waveforms(sort):
    rng, cells = np.random.default_rng(0), tetrode_cells()[:3]
    cells[0] = replace(cells[0], bursts=True)
    starts = np.cumsum(rng.uniform(0.1, 0.3, 90))
    trains = [np.sort(np.concatenate([starts, starts + 0.004])), *(poisson_train(10, 20, rng) for _ in cells[1:])]
    recording, truth = simulate(cells, seconds=20, trains=trains)
    sorting, results = sort(recording)
    assert len(sorting.unit_ids) == 3 and accuracies(truth, sorting).min() > 0.97
    assert np.bincount(results.template_units).max() > 1


def test_a_mass_of_small_spikes_is_no_good_unit(sort):
    rng = np.random.default_rng(0)
    distant = [Cell((*rng.uniform(-60, 60, 2), 80), -rng.uniform(8, 32), rate=4) for _ in range(60)]
    recording, truth = simulate(tetrode_cells()[:2] + distant, seconds=30)
    sorting, _ = sort(recording, keep_mua=False)
    assert len(sorting.unit_ids) == 2 and accuracies(truth.select_units([0, 1]), sorting).min() > 0.97


def test_no_spike_is_lost_or_doubled_at_a_chunk_edge(sort):
    rng, cells, step = np.random.default_rng(0), tetrode_cells()[:2], STEP / Grid(30_000).rate
    edges = step * np.arange(1, 22)
    trains = []
    for offsets in (np.linspace(-2e-4, 2e-4, 21), rng.uniform(-1e-3, 1e-3, 21)):
        others = poisson_train(5, 23, rng)
        others = others[np.abs(others[:, None] - edges).min(1) > 0.01]
        trains.append(np.sort(np.concatenate([edges + offsets, others])))
    recording, truth = simulate(cells, seconds=23, trains=trains)
    assert accuracies(truth, sort(recording)[0]).tolist() == [1, 1]


def test_a_noise_free_recording(sort):
    recording, truth = simulate(tetrode_cells()[:3], seconds=10, noise=0)
    sorting, _ = sort(recording)
    assert len(sorting.unit_ids) == 3 and accuracies(truth, sorting).min() > 0.97


@pytest.mark.parametrize("change", ["offset", "volts", "dead", "copy"])
def test_the_form_of_the_data_does_not_matter(sort, tetrode, change):
    traces = tetrode[0].get_traces()
    traces = {
        "offset": np.round(traces + 32_768).astype("uint16"),
        "volts": traces * 1e-6,
        "dead": np.column_stack([traces, np.full(len(traces), 5, "float32")]),
        "copy": np.column_stack([traces, traces[:, 0]]),
    }[change]
    sorting, results = sort(si.NumpyRecording(traces, 30_000))
    assert len(sorting.unit_ids) == 6 and accuracies(tetrode[1], sorting).min() > 0.97
    assert results.voltage_unit == "raw"


@pytest.mark.skipif("SI_MCI4SC_LOCUST" not in os.environ, reason="SI_MCI4SC_LOCUST names no locust_trial_01.raw")
def test_the_locust_recording_has_five_clean_units(sort):
    sorting, _ = sort(si.read_binary(os.environ["SI_MCI4SC_LOCUST"], 15_000.0, "int16", num_channels=4))
    trains = [sorting.get_unit_spike_train(unit) for unit in sorting.unit_ids]
    assert sum(len(train) >= 30 and (np.diff(train) < 150).mean() <= 0.02 for train in trains) >= 5
