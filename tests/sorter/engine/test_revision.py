"""A long recording teaches more than its first sample, and only what that touches is matched again."""

import numpy as np

from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.mci4sc import extended
from si_mci4sc.simulation import WIRE, Cell, poisson_train, simulate, tetrode_cells, wire_cells
from si_mci4sc.sorter.engine import revision
from si_mci4sc.sorter.engine.classification import Classifier
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.rematching import Touched, rematched
from si_mci4sc.sorter.matching.templates import best_lag
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from tests.helpers import accuracies, column_probe, scattered_cells, source_of


def test_stretches_give_the_rows_that_whole_chunks_give_and_leave_the_others(sort, tmp_path):
    recording, _ = simulate(scattered_cells(10, 640), column_probe(64), seconds=10, sampling_rate=20_000)
    sort(recording, folder=tmp_path / "run")
    model, source = Model.load(tmp_path / "run" / "sorter_output" / "model.npz"), source_of(recording)
    layout, chunks = Layout.of(source, model.whitener, model.window, 120), model.whitener.grid.chunks(source)
    classifier = Classifier.of(model, model.reader(source), layout, np.ones(len(model.templates)))
    table, records = classifier.classify(chunks, tmp_path / "first", Workers(), "")
    whole = SpikeTable.join(table.tables())
    missing = np.flatnonzero((whole.rows["template"] == 7) & (np.abs(whole.rows["time"] - 10752) < 10496))[::2]
    touched = Touched.of(whole.rows[missing], layout)
    is_near, marked = touched.holds(whole.rows), table.then(lambda one: one.rows["noise"].fill(77) or one)
    again = SpikeTable.join(
        rematched(marked, records, classifier, touched, 120, tmp_path / "again", Workers())[0].tables()
    )

    assert len(missing) <= is_near.sum() < 0.1 * len(whole.rows) and (again.rows["noise"] != 77).sum() == is_near.sum()
    old, new = (np.sort(one.rows, order=["chunk", "start", "template"]) for one in (whole, again))
    assert (
        old[["chunk", "start", "template", "channel"]].tolist()
        == new[["chunk", "start", "template", "channel"]].tolist()
    )
    np.testing.assert_allclose(new["time"], old["time"], atol=0.05)
    snippets = [Snippets.of(one, layout) for one in (whole, again)]
    means = [own[own.records["template"] == 7].mean(model.templates[7].channels) for own in snippets]
    assert np.linalg.norm(means[1] - means[0]) < 0.01 * np.linalg.norm(means[0])


def test_a_slow_cells_template_improves_with_all_its_spikes_and_its_rows_follow(sort, tmp_path, monkeypatch):
    rng, cells = np.random.default_rng(0), wire_cells()[:2]
    trains = [poisson_train(4, 400, rng), poisson_train(1, 400, rng)]
    recording, truth = simulate(cells, WIRE, seconds=400, sampling_rate=10_000, trains=trains, noise=8)

    def slow_template(name, **params):
        assert accuracies(truth, sort(recording, folder=tmp_path / name, **params)[0]).min() > 0.95
        templates = Model.load(tmp_path / name / "sorter_output/model.npz").templates
        return min(enumerate(templates), key=lambda pair: pair[1].rate)

    best, (slow, template) = slow_template("all")[1], slow_template("refitted", learning_seconds=15)
    monkeypatch.setattr(Model, "can_be_refitted", False)
    first = slow_template("first", learning_seconds=15)[1]
    errors = [one.norm**2 + best.norm**2 - 2 * best_lag(one, best)[1] for one in (first, template)]
    assert errors[1] < errors[0] / 3
    rows = SpikeTable.load(tmp_path / "refitted/sorter_output/spike_table.npz")[0].rows
    weights = rows["coefficients"][rows["template"] == slow, : len(template.mean)].astype(float)
    assert np.linalg.norm(weights.mean(0) - template.mean) < 0.03 * template.norm


def test_a_clear_cell_that_hides_in_anothers_template_is_parted_from_it_by_the_whole_table(sort, monkeypatch):
    cells = [Cell((0, 0, 20), -85, width, rate=4) for width in (0.12, 0.16)]
    recording, truth = simulate(cells, WIRE, seconds=300, sampling_rate=20_000, noise=11)
    monkeypatch.setattr(extended, "second_sample", lambda *_: [])
    assert accuracies(truth, sort(recording, learning_seconds=15)[0]).min() > 0.75


def test_a_second_sample_parts_cells_that_the_first_takes_for_one(sort, monkeypatch):
    cells = [Cell((0, 0, 20), -85, width, rate=4) for width in (0.12, 0.16)]
    recording, truth = simulate(cells, WIRE, seconds=300, sampling_rate=20_000, noise=11)
    monkeypatch.setattr(revision, "_is_mixed", lambda *_: False)  # which would part them too, after the last pass
    assert accuracies(truth, sort(recording, learning_seconds=15)[0]).min() > 0.8
    monkeypatch.setattr(extended, "second_sample", lambda *_: [])
    assert len(sort(recording, learning_seconds=15)[0].unit_ids) == 1


def test_the_last_pass_gives_the_same_spikes_in_processes(sort, monkeypatch):
    recording, _ = simulate(tetrode_cells(), seconds=10, sampling_rate=20_000)
    here = sort(recording, n_jobs=1)[1].spikes
    monkeypatch.setattr(Workers, "wants_processes", lambda *_: True)
    monkeypatch.setattr(Model, "classify", None)  # so that only other processes can
    np.testing.assert_array_equal(sort(recording, n_jobs=2)[1].spikes, here)
