"""Dense probes, drift and long recordings."""

from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.core as si

from benchmarks.decisions.mishaps import muscle
from benchmarks.decisions.tissue import Tissue
from si_mci4sc.simulation import Cell, poisson_train, simulate, tetrode_cells
from tests.helpers import accuracies, column_probe, scattered_cells


def sorts_well(sort, recording, truth, least=0.95, **params):
    sorting, results = sort(recording, **params)
    assert len(sorting.unit_ids) == len(truth.unit_ids) and accuracies(truth, sorting).mean() > least
    return results


def test_each_cell_of_two_shanks_is_reported_once_and_a_still_probe_is_left_alone(sort):
    positions = np.vstack([column_probe(20), column_probe(20) + np.array([250, 0])])
    cells = scattered_cells(6, 180) + scattered_cells(6, 180, x=250, seed=1)
    results = sorts_well(sort, *simulate(cells, positions[np.random.default_rng(0).permutation(40)], seconds=12))
    assert len(results.motion_um) == 0
    assert (results.templates.any(1).sum(1) <= 20).all()


def test_contacts_in_three_dimensions(sort):
    positions = np.array([[x, y, z] for x in (0.0, 25) for y in (0, 25, 50) for z in (0, 400)])
    cells = [Cell((5, y, z + 15), -120, 0.1 + y / 500) for y in (0, 50) for z in (0, 400)]
    sorts_well(sort, *simulate(cells, positions, seconds=10))


def test_groups_without_a_probe_are_sorted_apart_in_one_run(sort):
    parts = [simulate(tetrode_cells()[:2], seconds=8, seed=seed) for seed in range(5)]
    recording = si.NumpyRecording(np.hstack([part[0].get_traces() for part in parts]), 30_000)
    recording.set_channel_groups(np.repeat(np.arange(5), 4))
    sorts_well(sort, recording, si.aggregate_units([part[1] for part in parts], renamed_unit_ids=np.arange(10)))


@pytest.mark.parametrize("rigid", [True, False])
def test_drift_is_measured_and_undone(sort, rigid):
    def shift(time, depth):
        return 15 * np.sin(2 * np.pi * time / 30) * (1 if rigid else 1.5 - depth / 300)

    positions, cells = column_probe(64), scattered_cells(20, 620)
    case = simulate(
        cells, positions, seconds=30, sampling_rate=20_000, drift=lambda t, cell: shift(t, cell.position[1])
    )
    sorting, results = sort(case[0])
    assert accuracies(case[1], sorting).mean() > 0.93 and len(sorting.unit_ids) <= 22
    assert rigid or len(results.motion_depths_um) > 1
    errors = results.motion_um - shift(results.motion_times_s[:, None], results.motion_depths_um)
    assert errors.std(0).max() < 3


def test_a_cell_that_moves_in_steps_of_its_own_stays_one_unit(sort):
    cells = scattered_cells(5, 280)
    case = simulate(cells, column_probe(32), seconds=24, drift=lambda time, cell: 8 * (time // 6) * (cell is cells[2]))
    assert len(sorts_well(sort, *case).motion_um) == 0


def test_templates_follow_slow_change_on_a_tetrode(sort):
    sorts_well(sort, *simulate(tetrode_cells(), seconds=40, drift=lambda time, cell: 0.5 * (time - 20)), least=0.97)


def test_a_cell_that_starts_late_is_found_from_a_bounded_sample(sort):
    rng, cells = np.random.default_rng(0), tetrode_cells()[:3]
    trains = [poisson_train(10, 60, rng), poisson_train(10, 60, rng), 45 + poisson_train(20, 15, rng)]
    sorts_well(sort, *simulate(cells, seconds=60, trains=trains), least=0.98, learning_seconds=12)


def test_a_very_large_spike_leaves_no_ghost(sort):
    cells = scattered_cells(5, 280)
    cells[2] = replace(cells[2], peak=-2000)
    sorts_well(sort, *simulate(cells, column_probe(32), seconds=12))


def test_a_large_positive_spike_along_a_whole_probe_is_one_template(sort):
    rng, cells = np.random.default_rng(0), scattered_cells(6, 600)
    trains, wide = [poisson_train(8, 12, rng) for _ in cells], poisson_train(6, 12, rng)
    along = [Cell((12, y, 40), 200 / (1 + ((y - 300) / 90) ** 2), 0.2) for y in range(0, 640, 40)]
    recording, truth = simulate(cells + along, column_probe(64), seconds=12, trains=trains + [wide] * len(along))
    results = sorts_well(sort, recording, truth.select_units(range(7)), least=0.98)
    assert results.templates.any(1).sum(1).max() > 32  # the radius alone gives under 28


def test_motor_units_on_contacts_far_apart_are_neither_masked_nor_cut_up(sort):
    rig = Tissue("laminar", None, False, np.random.default_rng(1), seconds=12)
    muscle(rig)
    recording = si.NumpyRecording(rig.render()[1], 30_000)
    recording.set_dummy_probe_from_locations(rig.positions)
    trains = [np.round(30_000 * train[train < 11.99]).astype(int) for train in rig.trains]
    sorting, results = sort(recording)
    assert accuracies(si.NumpySorting.from_unit_dict(dict(enumerate(trains)), 30_000), sorting).mean() > 0.95
    assert (results.quality == "good").sum() <= len(trains) and len(results.masked) < 3


def test_a_spike_that_runs_down_an_axon_is_counted_once(sort):
    rng, sites = np.random.default_rng(0), np.column_stack([80.0 * np.arange(10), np.zeros(10)])
    somas, trains = [Cell((0, 0, 20), -200), Cell((80, 0, 20), -160, 0.16)], [poisson_train(10, 9.9, rng) for _ in "ab"]
    axons = [(Cell((x, 0, 15), -70, 0.1), trains[0] + x / 1e6) for x in (400, 720)]
    cells, times = [*somas, *(cell for cell, _ in axons)], [*trains, *(train for _, train in axons)]
    recording, truth = simulate(cells, sites, seconds=10, trains=times)
    sorting, results = sort(recording)
    assert len(sorting.unit_ids) == 2 and accuracies(truth, sorting)[:2].min() > 0.98 and not results.warnings


def test_a_jump_of_the_probe_is_placed_within_a_second(sort):
    cells = scattered_cells(10, 200)
    recording, truth = simulate(cells, column_probe(24), seconds=16, drift=lambda time, _: 40 * (time > 9))
    sorting, results = sort(recording)
    has_moved = results.motion_um[:, 0] - results.motion_um[0, 0] > 20
    assert results.motion_times_s[~has_moved].max() > 8 and results.motion_times_s[has_moved].min() < 10
    assert (results.quality == "good").sum() <= len(cells) and accuracies(truth, sorting).mean() > 0.93


def test_cells_that_take_turns_on_a_still_probe_stay_two_units(sort):
    rng, cells = np.random.default_rng(0), [Cell((5, 140, 18), -130, 0.11), Cell((5, 152, 18), -130, 0.14)]
    turns = [poisson_train(10, 15, rng), 15 + poisson_train(10, 15, rng)]
    cells, trains = cells + scattered_cells(6, 300), turns + [poisson_train(12, 30, rng) for _ in range(6)]
    recording, truth = simulate(cells, column_probe(32), seconds=30, sampling_rate=20_000, trains=trains)
    assert accuracies(truth, sort(recording)[0]).min() > 0.95
