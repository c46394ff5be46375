"""Our extensions lose nothing to a slip or a copy, and pass through SpikeInterface's curation."""

import gc
import pickle
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.curation as sc
import spikeinterface.metrics as sm

from si_mci4sc.plugin.loading.autoload import set_autoload
from si_mci4sc.simulation import simulate, tetrode_cells
from tests.helpers import analyzer_of

OURS = ["noise_model", "pouzat_tests", "ica"]
pytestmark = pytest.mark.filterwarnings("ignore:ICA finds no more")


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    """Tests leave it as it is."""
    recording, truth = simulate(tetrode_cells(25)[:3], seconds=4, sampling_rate=20_000)
    recording = recording.save(folder=tmp_path_factory.mktemp("judged") / "recording", n_jobs=1, chunk_duration="4s")
    a, b, c = (truth.get_unit_spike_train(unit) for unit in truth.unit_ids)
    sorting = si.NumpySorting.from_unit_dict({"a": a, "b": b, "c1": c[::2], "c2": c[1::2]}, 20_000)
    analyzer = analyzer_of(recording, sorting, OURS)
    assert sorting.get_property("pouzat_verdict") is None
    return analyzer


def saved(analyzer, form, folder):
    return analyzer.save_as(form, folder / ("saved.zarr" if form == "zarr" else "saved"))


def holding(analyzer, names):
    """A copy with only some extensions, since zarr is slow to write."""
    copy = analyzer.copy()
    for name in set(OURS) - set(names):
        copy.delete_extension(name)
    return copy


def assert_same(analyzer, expected):
    for name in expected.extensions:
        new, old = analyzer.get_extension(name), expected.get_extension(name)
        assert new.params == old.params and new.data.keys() == old.data.keys()
        for key, value in old.data.items():
            (pd.testing.assert_frame_equal if key == "metrics" else np.testing.assert_equal)(new.data[key], value)


@pytest.mark.parametrize("form", ["memory", "binary_folder"])
def test_no_slip_and_no_interruption_costs_a_result(judged, form, tmp_path, monkeypatch):
    analyzer = saved(judged, form, tmp_path)
    wrong = {"noise_model": {"freq_min": "low"}, "pouzat_tests": {"tolerance": 2}, "ica": {"seed": -1}}
    for name, value in wrong.items():
        for slip in (value, {"mistyped": 1}):
            with pytest.raises(ValueError, match=next(iter(slip))):
                analyzer.compute(name, **slip)
            with pytest.raises(ValueError, match=next(iter(slip))):
                analyzer.compute({name: slip})
        with pytest.raises(ValueError, match="progress_bar"):
            analyzer.compute([name], progress_bar="maybe")
        with pytest.raises(ValueError, match="mistyped"):
            analyzer.compute(OURS, extension_params={name: {"mistyped": 1}})
    with pytest.raises(TypeError, match="mistyped"):
        analyzer.compute({"random_spikes": {"mistyped": 1}, "noise_model": {}})

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("si_mci4sc.methods.pouzat.silence.fit_noise", interrupt)
    with pytest.raises(KeyboardInterrupt):
        analyzer.compute(OURS)
    assert_same(analyzer, judged)
    if form != "memory":
        assert_same(si.load_sorting_analyzer(analyzer.folder), judged)


def test_a_new_noise_model_takes_the_tests_with_it_once_it_is_stored(judged, tmp_path):
    analyzer = saved(judged, "binary_folder", tmp_path)
    analyzer.compute("noise_model", freq_min=400, save=False)
    assert_same(si.load_sorting_analyzer(analyzer.folder), judged)
    analyzer.compute("noise_model", freq_min=400)
    for one in (analyzer, si.load_sorting_analyzer(analyzer.folder)):
        assert one.get_extension("noise_model").params["freq_min"] == 400 and not one.has_extension("pouzat_tests")
    analyzer.delete_extension("noise_model")
    with pytest.raises(AssertionError, match="requires noise_model to be computed first"):
        analyzer.compute("pouzat_tests")
    analyzer.compute(["pouzat_tests", "noise_model"])
    assert_same(si.load_sorting_analyzer(analyzer.folder), judged)


@pytest.mark.parametrize(("form", "names"), [("binary_folder", OURS), ("zarr", ["ica"])])
def test_a_selection_from_a_lazy_analyzer_is_whole_and_outlives_it(judged, form, names, tmp_path):
    if form == "binary_folder" and version("spikeinterface").startswith("0.105"):
        pytest.skip("SpikeInterface 0.105 cannot select from such an analyzer, with or without our extensions")
    judged = holding(judged, names)
    lazy, ids = si.load_sorting_analyzer(saved(judged, form, tmp_path).folder, lazy=True), ["c1", "a"]
    in_memory, stored = lazy.select_units(ids), lazy.select_units(ids, form, tmp_path / f"new-{lazy.folder.name}")
    del lazy
    gc.collect()
    for selected in (in_memory, si.load_sorting_analyzer(stored.folder)):
        assert_same(selected, judged.select_units(ids))


def test_a_copy_made_without_the_plugin_keeps_the_verdicts(judged, tmp_path):
    script = (
        "import sys, spikeinterface.core as si; sys.modules['si_mci4sc'] = None; "
        "si.load_sorting_analyzer('saved').select_units(['c1', 'a'], 'binary_folder', 'copy')"
    )
    saved(judged, "binary_folder", tmp_path)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    copy, table = si.load_sorting_analyzer(tmp_path / "copy"), judged.get_extension("pouzat_tests").get_data()
    assert copy.get_sorting_property("pouzat_verdict").tolist() == ["split", "single"]
    assert copy.get_sorting_property("pouzat_expected_accuracy")[0] == table.pouzat_expected_accuracy["c1"]


def test_a_narrower_property_of_the_users_cuts_no_verdict_short(judged, tmp_path):
    analyzer = holding(judged, ["pouzat_tests"])
    analyzer.set_sorting_property("pouzat_verdict", ["ok"] * 4)
    loaded = si.load_sorting_analyzer(saved(analyzer, "zarr", tmp_path).folder, load_extensions=False)
    assert loaded.get_sorting_property("pouzat_verdict").tolist() == ["single", "single", "split", "split"]


def test_the_table_is_text_to_the_user_and_numbers_to_a_classifier(judged):
    table = judged.get_metrics_extension_data()
    assert (table.pouzat_verdict == "single").tolist() == [True, True, False, False]
    assert table.pouzat_nearest_unit["c1"] == "c2" and ",split," in table.to_csv()
    assert table.astype("float32").pouzat_verdict.tolist() == [4, 4, 2, 2]
    assert b"si_mci4sc" not in pickle.dumps(table)


@pytest.mark.filterwarnings("ignore")
def test_spikeinterface_labels_trains_and_predicts(judged, tmp_path):
    analyzer, labels = judged.copy(), ["good", "good", "mua", "mua"]
    sm.compute_quality_metrics(analyzer, metric_names=["num_spikes", "firing_rate"])
    thresholds = {"mua": {"pouzat_expected_accuracy": {"greater": 0.9, "less": None}}}
    assert sc.bombcell_label_units(analyzer, thresholds=thresholds).iloc[:, 0].tolist() == labels
    pytest.importorskip("skops", reason="SpikeInterface saves its models with it")
    sc.train_model(
        analyzers=[analyzer] * 3,
        labels=[labels] * 3,
        folder=tmp_path / "model",
        imputation_strategies=["median"],
        scaling_techniques=["standard_scaler"],
        classifiers={"LogisticRegression": {"C": [1]}},
        search_kwargs={"cv": 2, "n_iter": 1, "scoring": "balanced_accuracy"},
        seed=0,
        n_jobs=1,
    )
    predicted = sc.model_based_label_units(analyzer, model_folder=tmp_path / "model", trust_model=True)
    assert predicted.prediction.tolist() == labels


def test_with_autoload_a_script_that_never_imports_the_plugin_copies_it_all(judged, tmp_path):
    script = (
        "import site; site.addsitedir('.'); import spikeinterface.core as si; "
        "si.load_sorting_analyzer('saved').save_as('binary_folder', 'copy')"
    )
    saved(judged, "binary_folder", tmp_path)
    set_autoload(True, tmp_path)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_same(si.load_sorting_analyzer(tmp_path / "copy"), judged)
