"""Electrodes that share nothing are sorted apart, and an array that is too large is sorted in overlapping sections."""

import numpy as np
import pytest
import spikeinterface.sorters as ss
from spikeinterface.core import NumpyRecording, NumpySorting

import si_mci4sc
from si_mci4sc.analysis.curation.evidence import Evidence
from si_mci4sc.base.workers import Workers
from si_mci4sc.simulation import TETRODE, Cell, poisson_train, simulate, tetrode_cells
from si_mci4sc.sorter.engine import sections
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.traces import parting
from si_mci4sc.sorter.traces.islands import islands_of
from si_mci4sc.sorter.traces.source import Source
from tests.helpers import SORTERS, accuracies, column_probe, scattered_cells, source_of

RATE = 20_000


def truth_of(cases):
    trains = [truth.get_unit_spike_train(unit) for _, truth in cases for unit in truth.unit_ids]
    return NumpySorting.from_unit_dict(dict(enumerate(trains)), RATE)


def side_by_side(cases, apart=300, added=0):
    """One recording of several, which share no noise."""
    positions = np.vstack([one.get_channel_locations() + np.array([apart * i, 0]) for i, (one, _) in enumerate(cases)])
    recording = NumpyRecording(
        np.minimum(np.hstack([one.get_traces() for one, _ in cases]) + added, 3000).astype("f4"), RATE
    )
    recording.set_dummy_probe_from_locations(positions)
    return recording, truth_of(cases)


def tetrodes(count, seconds=10):
    return [simulate(tetrode_cells()[i : i + 3], seconds=seconds, sampling_rate=RATE, seed=i) for i in range(count)]


def stored(folder, recording):
    results = si_mci4sc.read_results(folder)
    return Evidence.of(Model, folder / "sorter_output", results, source_of(recording))


def assert_the_table_is_that_of_the_units(evidence):
    np.testing.assert_array_equal(evidence.templates, evidence.results.spikes["template_index"])
    for u, template in enumerate(evidence.model.templates[: len(evidence.results.unit_ids)]):
        mean = evidence.snippets[evidence.snippets.records["template"] == u].mean(template.channels)
        assert np.linalg.norm(mean @ evidence.snippets.layout.components - template.shape) < 0.15 * template.norm
        starts = (rows := evidence.table.rows[evidence.table.rows["template"] == u])["time"] - rows["start"]
        assert np.abs(starts - evidence.model.window.before).max() < 1.01


@pytest.mark.parametrize(
    ("shared", "positions", "sizes"),
    [
        (0.0, np.vstack([TETRODE + np.array([300 * i, 0]) for i in range(8)]), [4] * 8),
        (0.3, np.vstack([TETRODE + np.array([300 * i, 0]) for i in range(8)]), [32]),
        (0.0, np.vstack([TETRODE + np.array([100 * i, 0]) for i in range(3)]), [12]),
        (1.0, np.vstack([column_probe(24) + np.array([250 * i, 0]) for i in range(2)]), [24, 24]),
        (0.0, 400.0 * np.indices((6, 6)).reshape(2, -1).T, [1] * 36),
    ],
)
def test_channels_are_one_island_if_a_template_or_a_filter_would_link_them(shared, positions, sizes):
    rng = np.random.default_rng(0)
    traces = rng.standard_normal((8 * RATE, len(positions)), "f4") + shared * rng.standard_normal((8 * RATE, 1), "f4")
    found = islands_of(Source(NumpyRecording(traces, RATE), positions), (200, 8000), 120, Workers())
    assert list(map(len, found)) == sizes and np.concatenate(found).tolist() == list(range(len(positions)))


@pytest.mark.parametrize("sorter", SORTERS)
def test_a_fast_cell_and_a_saturated_wire_change_no_spike_of_another_tetrode(sort, sorter):
    cases, found = tetrodes(3), []
    wild = simulate([*tetrode_cells()[:2], Cell((0, 0, 15), -150, rate=250)], seconds=10, sampling_rate=RATE)
    (stuck := np.zeros((10 * RATE, 12)))[50_000:52_000, 1] = 1e12
    for first, added in (cases[0], 0), (wild, stuck):
        sorting, results = sort(side_by_side([first, *cases[1:]], added=added)[0], sorter, n_jobs=1)
        units = np.flatnonzero(results.sparse_templates.main_channels()[: len(sorting.unit_ids)] >= 4)
        found.append([results.spikes[["sample_index", "confidence"]][results.spikes["unit_index"] == u] for u in units])
    assert accuracies(truth_of(cases[1:]), sorting).min() > 0.9
    assert [one.tolist() for one in found[0]] == [one.tolist() for one in found[1]]
    assert results.masked[["cause", "channels"]].tolist() == [("saturation", 4)]


def test_electrodes_give_the_same_spikes_in_processes_without_copies_and_after_a_stop(sort, tmp_path, monkeypatch):
    recording, truth = side_by_side(tetrodes(3))
    sorting, results = sort(recording, n_jobs=1)
    assert accuracies(truth, sorting).min() > 0.95 and not list(tmp_path.rglob("copies"))

    with monkeypatch.context() as patch:
        patch.setattr(Workers, "wants_processes", lambda *_: True)
        patch.setattr(Model, "classify", None)  # so that only other processes can
        np.testing.assert_array_equal(sort(recording, n_jobs=2)[1].spikes, results.spikes)

    sort_section, begun = sections._sort_section, []

    def stopping(*given):
        begun.append(given[2][1].name)
        if len(begun) == 2:
            raise KeyboardInterrupt
        sort_section(*given)

    monkeypatch.setattr(sections, "_sort_section", stopping)
    with pytest.raises(KeyboardInterrupt):
        sort(recording, folder=tmp_path / "stopped", n_jobs=1)
    monkeypatch.setattr(parting, "_SHARE_OF_DISK", 0)
    si_mci4sc.resume(tmp_path / "stopped", n_jobs=1)
    np.testing.assert_array_equal(si_mci4sc.read_results(tmp_path / "stopped").spikes, results.spikes)
    assert begun == ["0+4", "4+4", "4+4", "8+4"]


def test_an_artefact_that_only_all_electrodes_together_show_is_masked_on_each(sort):
    cases, added = tetrodes(4), np.zeros((10 * RATE, 16))
    for start in range(5000, 10 * RATE - 5000, 4000):
        added[start : start + 12] = np.outer(np.hanning(12), np.random.default_rng(0).uniform(-400, -200, 16))
    recording, truth = side_by_side(cases, added=added)
    sorting, results = sort(recording)
    assert len(sorting.unit_ids) == 12 and accuracies(truth, sorting).min() > 0.9
    assert results.masked[["cause", "channels"]].tolist() == [("artefact", 16)] * 48


def test_a_cell_that_two_electrodes_see_is_one_unit(sort):
    trains, cells = [poisson_train(10, 10, np.random.default_rng(seed)) for seed in range(3)], tetrode_cells()
    near = simulate(cells[:2], seconds=10, sampling_rate=RATE, trains=trains[:2])
    far = simulate(cells[2:4], seconds=10, sampling_rate=RATE, trains=[trains[0] + 4e-4, trains[2]], seed=1)
    recording, truth = side_by_side([near, far], apart=500)
    sorting = sort(recording)[0]
    assert (
        len(sorting.unit_ids) == 3 and accuracies(truth.select_units(truth.unit_ids[[0, 1, 3]]), sorting).min() > 0.95
    )


def test_an_electrode_with_longer_spikes_joins_the_table_of_the_others(sort, tmp_path):
    slow = [Cell((5, -32, 15), -300, 0.55, 0.6), Cell((30, 8, 15), -250, 0.6, 0.6)]
    recording, truth = side_by_side([tetrodes(1, 20)[0], simulate(slow, seconds=20, sampling_rate=RATE, seed=5)])
    assert accuracies(truth, sort(recording, folder=tmp_path / "out")[0])[:3].min() > 0.95
    evidence = stored(tmp_path / "out", recording)
    assert evidence.model.window.length > 96
    assert_the_table_is_that_of_the_units(evidence)


def test_each_shank_has_its_own_motion(sort):
    moving, still = (
        simulate(scattered_cells(8, 300, seed=i), column_probe(32), seconds=30, sampling_rate=RATE, drift=drift, seed=i)
        for i, drift in enumerate([lambda time, _: time - 15, None])
    )
    recording, truth = side_by_side([still, moving])
    sorting, results = sort(recording)
    assert len(sorting.unit_ids) == 16 and accuracies(truth, sorting).min() > 0.9
    assert set(results.motion_shanks) == {1} and np.ptp(results.motion_um) == pytest.approx(28, abs=6)


def test_overlapping_sections_keep_each_cell_once_and_leave_one_model_and_one_table(sort, tmp_path, monkeypatch):
    cells = scattered_cells(14, 940) + [Cell((x, 470, 18), -130, width) for x, width in ((-5, 0.1), (30, 0.16))]
    recording, truth = simulate(cells, column_probe(96), seconds=8, sampling_rate=RATE)
    monkeypatch.setattr(sections, "_LARGEST_SECTION", 50)
    params = ss.sorter_dict["mci4sc"].checked({})
    assert [len(one.core) for one in sections.sections_of(source_of(recording), params, Workers())] == [48, 48]
    sorting, results = sort(recording, folder=tmp_path / "out", n_jobs=1)
    assert results.quality.tolist() == ["good"] * 16 and accuracies(truth, sorting).min() > 0.95
    assert results.noise_levels.shape[1] == 96 and np.abs(results.noise_levels - 1).max() < 0.1
    assert_the_table_is_that_of_the_units(stored(tmp_path / "out", recording))
    again = sort(recording, model=tmp_path / "out")[0]
    assert again.unit_ids.tolist() == list(range(16)) and accuracies(sorting, again).min() > 0.97
