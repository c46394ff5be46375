"""noise_model and pouzat_tests on an analyzer."""

import json

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.preprocessing as sp

from si_mci4sc import widgets
from si_mci4sc.simulation import Cell, simulate, tetrode_cells
from tests.helpers import analyzer_of, column_probe, run_examples, scattered_cells

BOTH = ["noise_model", "pouzat_tests"]


def table(analyzer):
    return analyzer.get_extension("pouzat_tests").get_data()


@pytest.fixture(scope="module")
def faulty(tetrode, tmp_path_factory):
    """The tetrode with one unit of each kind."""
    recording, truth = tetrode[0].save(folder=tmp_path_factory.mktemp("faulty") / "recording"), tetrode[1]
    trains, rng = [truth.get_unit_spike_train(unit) for unit in truth.unit_ids], np.random.default_rng(0)
    depth, half = -sp.bandpass_filter(recording).get_traces()[trains[3], 3], rng.random(len(trains[4])) < 0.5
    units = {
        "007": trains[0],
        "merged": np.sort(np.concatenate(trains[1:3])),
        "cut": trains[3][depth > np.quantile(depth, 0.3)],
        "one half": trains[4][half],
        "other half": trains[4][~half],
        "random": np.sort(rng.integers(recording.get_num_samples(), size=200)),
        "rare": trains[5][:8],
        "empty": trains[5][:0],
    }
    return analyzer_of(recording, si.NumpySorting.from_unit_dict(units, 30_000), BOTH), trains


def test_each_fault_gets_its_verdict_and_its_accuracy(faulty):
    analyzer, trains = faulty
    rows, larger = table(analyzer), max(map(len, trains[1:3])) / sum(map(len, trains[1:3]))
    assert " ".join(rows.pouzat_verdict) == "single mixed truncated split split noise too_few_spikes too_few_spikes"
    np.testing.assert_allclose(rows.pouzat_expected_accuracy[:6], [1, larger, 0.7, 0.5, 0.5, 0], atol=0.06)
    assert rows.pouzat_false_positive_rate["merged"] == pytest.approx(1 - larger, abs=0.02)
    assert rows.pouzat_false_negative_rate["cut"] == pytest.approx(0.3, abs=0.03)
    assert rows.pouzat_nearest_unit["one half"] == "other half" and rows.pouzat_nearest_distance["one half"] < 1.5
    assert rows.pouzat_chi2_p["007"] > 0.01 and rows.pouzat_shape_sd["merged"] > 0.3 > rows.pouzat_shape_sd["007"]
    assert rows.pouzat_sd_dip_p["cut"] < 1e-3 < rows.pouzat_sd_dip_p["007"]
    assert len(analyzer.get_extension("pouzat_tests").get_pairs()) == 15


def test_the_strict_model_refuses_amplitudes_that_vary():
    recording, truth = simulate([Cell((5, -32, 15), -600, rate=15)], seconds=15)
    analyzer = analyzer_of(recording, truth, BOTH)
    assert table(analyzer).pouzat_verdict[0] == "single" and table(analyzer).pouzat_nearest_unit[0] is None
    assert table(analyzer).pouzat_amplitude_sd[0] == pytest.approx(0.03, abs=0.006)
    assert analyzer.compute("pouzat_tests", strict=True).get_data().pouzat_verdict[0] == "mixed"


def test_a_drifting_probe_with_local_channels():
    recording, truth = simulate(scattered_cells(8, 300), column_probe(32), seconds=20, drift=lambda time, _: 1.5 * time)
    analyzer = analyzer_of(recording, truth, BOTH)
    assert set(table(analyzer).pouzat_verdict) == {"single"}
    assert analyzer.get_extension("noise_model").get_channel_ids(10).tolist() == [8, 9, 10, 11, 12, 13]


def test_singular_noise_has_the_right_degrees_of_freedom(tetrode):
    recording, truth = tetrode
    versions = recording, sp.common_reference(recording, operator="average"), sp.bandpass_filter(recording, 300, 3000)
    analyzers = [analyzer_of(version, truth, BOTH) for version in versions]
    whole, referenced, filtered = (one.get_extension("noise_model").get_data().iloc[0] for one in analyzers)
    assert (
        referenced.freedom == pytest.approx(0.75 * whole.freedom, rel=0.04) and filtered.freedom < 0.7 * whole.freedom
    )
    for checks, analyzer in zip((whole, referenced, filtered), analyzers, strict=True):
        assert checks.chi2_ratio == pytest.approx(1, abs=0.03) and set(table(analyzer).pouzat_verdict) == {"single"}
    model = analyzers[1].get_extension("noise_model")
    white = model.get_whitener(0) @ model.get_covariance(0) @ model.get_whitener(0).T
    np.testing.assert_allclose(white, np.eye(len(white)), atol=1e-3)


def test_each_block_of_time_has_its_own_noise():
    parts = [simulate(tetrode_cells()[:2], seconds=9.4, noise=noise, seed=noise) for noise in (6, 12)]
    recording, truth = si.append_recordings([part[0] for part in parts]), si.append_sortings([p[1] for p in parts])
    analyzer = analyzer_of(recording, truth, {"noise_model": {"block_seconds": 10}, "pouzat_tests": {}})
    model = analyzer.get_extension("noise_model")
    assert np.trace(model.get_covariance(0, 1)) / np.trace(model.get_covariance(0, 0)) == pytest.approx(4, rel=0.06)
    np.testing.assert_allclose(model.get_data().chi2_ratio, 1, atol=0.03)
    np.testing.assert_allclose(table(analyzer).pouzat_chi2_ratio, 1, atol=0.04)


@pytest.mark.parametrize("form", ["binary_folder", "zarr"])
def test_save_load_select_merge_and_split(faulty, form, tmp_path):
    def reopened(step, name, *args, **options):
        return si.load_sorting_analyzer(
            step(*args, format=form, folder=tmp_path / (name + ".zarr" * (form == "zarr")), **options).folder
        )

    original = faulty[0]
    loaded = reopened(original.save_as, "saved")
    pd.testing.assert_frame_equal(table(loaded), table(original))
    pd.testing.assert_frame_equal(*(one.get_extension("noise_model").get_data() for one in (loaded, original)))
    for ids in (["cut", "007"], ["007"]):
        selected = reopened(loaded.select_units, f"selected{len(ids)}", ids)
        pd.testing.assert_frame_equal(table(selected), table(original).loc[ids])
        assert len(selected.get_extension("pouzat_tests").get_pairs()) == len(ids) - 1
    merged = reopened(loaded.merge_units, "merged", [["one half", "other half"]], new_unit_ids=["whole"])
    assert table(merged).pouzat_verdict["whole"] == "single" and table(merged).pouzat_expected_accuracy["whole"] > 0.97
    assert merged.get_sorting_property("pouzat_verdict").tolist() == table(merged).pouzat_verdict.tolist()
    is_first = np.isin(loaded.sorting.get_unit_spike_train("merged"), faulty[1][1])
    parts = {"merged": [np.flatnonzero(is_first), np.flatnonzero(~is_first)]}
    split = reopened(loaded.split_units, "split", parts, new_unit_ids=[["a", "b"]])
    assert table(split).pouzat_verdict[["a", "b", "cut"]].tolist() == ["single", "single", "truncated"]


def test_a_hard_merge_and_one_without_the_recording(faulty):
    analyzer, halves = faulty[0].copy(), [["one half", "other half"]]
    hard = analyzer.merge_units(halves, new_unit_ids=["whole"], merging_mode="hard")
    assert table(hard).pouzat_verdict["whole"] == "single"
    analyzer._recording = None
    with pytest.warns(UserWarning, match="without the recording"):
        rows = table(analyzer.merge_units(halves, new_unit_ids=["whole"]))
    assert rows.pouzat_verdict["cut"] == "truncated" and np.isnan(rows.pouzat_expected_accuracy["whole"])


def test_quality_metrics_are_untouched_and_listed_beside_ours(faulty):
    analyzer = faulty[0].select_units(["007", "cut"])
    own = analyzer.compute("quality_metrics", metric_names=["num_spikes"])
    assert list(own.get_data()) == ["num_spikes"] and "pouzat" not in str(own.get_available_metric_names())
    assert {"num_spikes", "pouzat_verdict"} <= set(analyzer.get_metrics_extension_data())


def test_a_slip_costs_no_stored_result_and_a_newer_format_is_refused(faulty, tmp_path):
    analyzer = faulty[0].save_as("binary_folder", tmp_path / "saved")
    for params, message in (({"tolerance": 2}, "tolerance=2"), ({"strikt": True}, "strikt.*are strict")):
        with pytest.raises(ValueError, match=message):
            analyzer.compute("pouzat_tests", **params)
    assert len(table(si.load_sorting_analyzer(tmp_path / "saved"))) == 8
    (tmp_path / "saved/extensions/noise_model/about.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        si.load_sorting_analyzer(tmp_path / "saved")


@pytest.mark.parametrize(("noise", "seconds"), [(0, 2), (8, 0.05)])
def test_a_recording_with_nothing_in_it(noise, seconds):
    recording = simulate([], seconds=seconds, noise=noise)[0]
    sorting = si.NumpySorting.from_unit_dict({0: np.linspace(200, 1300, 40).astype(int)}, 30_000)
    assert table(analyzer_of(recording, sorting, BOTH)).pouzat_verdict[0] == "noise"


def test_the_plots_draw_what_was_measured(faulty):
    analyzer, rows = faulty[0], table(faulty[0])
    _, noise, unit = (line.get_ydata() for line in widgets.plot_sd_test(analyzer, ["merged"]).ax.lines)
    assert np.nanmax(unit / noise) == pytest.approx(rows.pouzat_sd_ratio["merged"], rel=1e-4)
    law, _, unit = (line.get_xdata() for line in widgets.plot_chi2_test(analyzer).axes.flat[0].lines)
    np.testing.assert_allclose(unit, law, rtol=0.12)
    title = widgets.plot_projection_test(analyzer, ["007"]).ax.get_title()
    assert title.startswith(f"{rows.pouzat_nearest_distance['007']:.1f} SD")
    assert [len(axes.lines) for axes in widgets.plot_noise_checks(analyzer).axes.flat] == [2, 2]


def test_the_examples_of_the_manual(faulty, tmp_path):
    names = run_examples("quality.md", tmp_path, recording=faulty[0].recording, sorting=faulty[0].sorting)
    assert names["curated"].unit_ids.tolist() == ["007"]
    exported = pd.read_csv(tmp_path / "phy" / "cluster_pouzat_verdict.tsv", sep="\t")
    assert exported.pouzat_verdict[:3].tolist() == ["single", "mixed", "truncated"]
