"""The table that a run stores, what can be changed on it alone, and how often a run matches."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.counting import counting_matches
from si_mci4sc import read_results
from si_mci4sc.base.storage import save_arrays
from si_mci4sc.base.workers import Workers
from si_mci4sc.simulation import WIRE, poisson_train, simulate, wire_cells
from si_mci4sc.sorter.engine.classification import Classifier
from si_mci4sc.sorter.engine.folders import output_folder
from si_mci4sc.sorter.engine.labels import relabelled_rows, reported_spikes
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MODEL_FILE, TABLE_FILE
from si_mci4sc.sorter.engine.stored_table import StoredTable
from si_mci4sc.sorter.learning.templates import Fitted
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.units.grouping import Units
from tests.helpers import accuracies, source_of
from tests.tables import repeated, spike, table_of


@pytest.fixture
def stored(sorted_tetrode):
    folder = output_folder(sorted_tetrode[0])
    return Model.load(folder / MODEL_FILE), *SpikeTable.load(folder / TABLE_FILE)


def test_the_stored_table_gives_the_spikes_and_the_templates_again(stored, tetrode, sorted_tetrode):
    (model, table, layout), found = stored, read_results(sorted_tetrode[0]).spikes[["sample_index", "unit_index"]]
    again = reported_spikes(model, [table.rows], source_of(tetrode[0]))[0][["sample_index", "unit_index"]]
    assert set(found.tolist()) <= set(again.tolist()) and len(again) < 1.005 * len(found)
    snippets = Snippets.of(table, layout)
    for u, template in enumerate(model.templates[:6]):
        mean = snippets[snippets.records["template"] == u].mean(template.channels) @ layout.components
        assert np.linalg.norm(mean - template.shape) < 0.1 * template.norm


@pytest.mark.parametrize("is_joined", [True, False])
def test_relabelled_rows_are_those_of_classifying_again(stored, tetrode, is_joined):
    (model, _, layout), source = stored, source_of(tetrode[0])
    count, first = len(model.templates), model.templates[0]
    twins = [replace(first, mean=scale * first.mean) for scale in (0.97, 1.03)]  # each takes a third of its spikes
    model = model.with_templates(twins, [np.full(9, first.norm)] * 2)
    whole, lags = np.ones(count + 2, bool), model.peak_lags
    apart = model.with_units(Units(np.arange(count + 2), lags, np.arange(count + 2), whole))[0]
    joined = model.with_units(Units(np.r_[1:count, 0, 1, 1], lags + 0.8, np.arange(count), whole))[0]
    old, new = (apart, joined) if is_joined else (joined, apart)

    chunks = model.whitener.grid.chunks(source)[:4]
    before, after = (Classifier.of(one, one.reader(source), layout).rows(chunks, Workers()) for one in (old, new))
    spikes, again = (
        np.unique(reported_spikes(new, [rows], source)[0][["sample_index", "unit_index", "confidence"]])
        for rows in (relabelled_rows(before, old, new), after)
    )
    _, mine, theirs = np.intersect1d(
        *(one["sample_index"] * 100 + one["unit_index"] for one in (spikes, again)), True, True
    )
    assert len(mine) > 0.995 * max(len(spikes), len(again))
    assert np.abs(spikes["confidence"][mine] - again["confidence"][theirs]).mean() < 0.002
    assert abs(before["confidence"].mean() - after["confidence"].mean()) > 0.03


def test_of_too_many_unexplained_events_those_that_fit_worst_keep_their_waveforms(tmp_path):
    table = table_of(repeated([spike(0, 20)], [10])[0], templates=0)
    table.rows["misfit"] = np.arange(10) / 2
    save_arrays(path := tmp_path / "part.npz", vars(table))
    kept = SpikeTable.join(StoredTable.of([path] * 2).bounded(4).tables())
    assert kept.waveforms["row"].tolist() == [0, 1, 2, 8, 9, 10, 11, 12, 18, 19]
    np.testing.assert_array_equal(kept.features, table.features[kept.waveforms["row"] % 10])


@pytest.mark.parametrize(("seconds", "most"), [(300, 2.5), (3600, 1.3)])
def test_a_recording_is_matched_few_times_though_it_has_a_rare_cell(sort, seconds, most):
    rng = np.random.default_rng(0)
    trains = [poisson_train(2, seconds, rng), np.sort(rng.uniform(1, seconds - 1, 40))]
    recording, truth = simulate(wire_cells()[:2], WIRE, seconds=seconds, sampling_rate=10_000, trains=trains, noise=5)
    with counting_matches() as matched:
        sorting = sort(recording, n_jobs=1)[0]
    assert 1 < sum(matched) / (seconds * 20_000) <= most
    assert accuracies(truth, sorting).min() > 0.95


def test_units_are_numbered_without_gaps_when_a_template_gives_way(stored):
    model = stored[0]
    fit = Fitted(replace(model.templates[1]), np.full(9, model.templates[1].norm), np.nan)
    assert model.select(np.array([0, 2, 3])).with_own_units([fit]).units.tolist() == [0, 1, 2, 3]
