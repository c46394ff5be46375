"""The generator's truth, and the way from its scenes to stored trees."""

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier

from benchmarks.decisions import cases, fitting
from benchmarks.decisions.mishaps import MISHAPS
from benchmarks.decisions.sortings import read_scene, sort_scene
from benchmarks.decisions.tissue import Tissue
from benchmarks.decisions.truth import Truth
from si_mci4sc.sorter.units.models import MODELS, Trees


@pytest.mark.parametrize("kind", MISHAPS)
def test_each_mishap_gives_finite_traces_with_spikes(kind):
    rig = Tissue("tetrode", None, False, np.random.default_rng(3), seconds=3)
    MISHAPS[kind](rig)
    cells, traces = rig.render()
    assert np.isfinite(traces).all() and cells.shape == traces.shape and np.abs(cells).max() > 30


def test_a_spike_peaks_at_its_true_time_with_its_cells_size():
    rig = Tissue("probe", None, False, np.random.default_rng(1), seconds=2)
    rig.cells, rig.trains = rig.cells[:1], [np.array([1.0])]
    sizes = np.abs(rig.render()[0]).max(1)
    assert abs(sizes.argmax() - 30_000) <= 1 and sizes.max() == pytest.approx(abs(rig.cells[0].peak), rel=0.3)


def test_the_truth_tells_a_piece_of_a_cell_from_a_part_of_its_spikes():
    times = 100.0 * np.arange(1, 201)
    truth = Truth(times, np.arange(200) % 2, np.zeros(0))
    own, rest, tail = times[:160:2] + 0.7, times[160::2], times[::2] + 4
    assert truth.match(own)[2:] == (1, 0.8) and truth.match(tail).cell == -1
    assert truth.are_parts([own, rest, tail], np.array([30, 20, 10])).tolist() == [False, False, True]


def test_stored_trees_answer_as_scikit_learn_does(tmp_path, monkeypatch):
    rng, fitted = np.random.default_rng(0), []
    evidence, fit = rng.integers(20, size=(400, 3)).astype(float), HistGradientBoostingClassifier.fit
    monkeypatch.setattr(HistGradientBoostingClassifier, "fit", lambda *given: fitted.append(fit(*given)))
    answers = evidence[:, 0] + evidence[:, 1] * (evidence[:, 2] > 9) > rng.normal(14, 2, 400)
    table = fitting.Table("part", ["a", "b", "c"], evidence, answers, np.arange(400) % 4)
    fitting.fit(table, np.ones(4, bool)).save(tmp_path / "part.json")
    assert Trees.load(tmp_path / "part.json")(evidence) == pytest.approx(
        fitted[0].decision_function(evidence), abs=0.01
    )


def test_the_models_were_fitted_on_the_evidence_of_today(tmp_path):
    sort_scene(6, None, tmp_path / "scene")
    scene = read_scene(tmp_path / "scene")
    found = {one.question: list(one.evidence) for one in cases.of_templates(scene) + cases.of_units(scene)}
    assert found == {question: trees.names for question, trees in MODELS.items()}
