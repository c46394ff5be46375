"""The fit, the cleaning and the two preprocessors that use them."""

import json
import pickle

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.preprocessing as sp
from scipy import stats

from si_mci4sc import ica_backproject, ica_sources, widgets
from si_mci4sc.base.arrays import robust_sd
from si_mci4sc.methods.ica import fitting
from si_mci4sc.methods.ica.cleaning import focus, least_skewness
from si_mci4sc.methods.ica.peaks import choose_peaks
from si_mci4sc.simulation import simulate
from tests.helpers import analyzer_of, column_probe, scattered_cells

POSITIONS, CELLS = column_probe(24), scattered_cells(5, 220)
EVERYTHING = {"skewness_threshold": 0, "focus_threshold": 0}


@pytest.fixture(scope="module")
def probe():
    return simulate(CELLS, POSITIONS, seconds=6)


@pytest.fixture(scope="module")
def analyzer(probe):
    return analyzer_of(*probe, "ica")


def test_a_known_mixture_is_recovered():
    rng = np.random.default_rng(0)
    sources, mixing = stats.skewnorm(8).rvs((6, 20_000), rng) ** 3, rng.normal(size=(6, 6))
    found, unmixing, converged = fitting.separate(mixing @ sources, 200, 0)
    product = np.abs(unmixing @ mixing)
    assert converged and np.sort(product / product.max(0), axis=0)[-2].max() < 0.05
    np.testing.assert_allclose(found @ unmixing, np.eye(6), atol=1e-6)


@pytest.mark.parametrize("params", [{}, {"block_channels": 16}, {"selection": "random", "peak_fraction": 0.5}])
def test_each_cell_is_one_source_at_its_place(probe, params):
    tables = analyzer_of(*probe, {"ica": params}).get_extension("ica").get_data()
    best = tables["units"].best_source
    assert sorted(best) == tables["sources"].index[tables["sources"].kept].tolist()
    for cell, source in zip(CELLS, best, strict=True):
        assert np.corrcoef(tables["mixing"][source], cell.falloff(POSITIONS))[0, 1] > 0.95
        assert tables["sources"].y[source] == pytest.approx(cell.position[1], abs=8)


def test_back_projection_raises_the_snr_as_the_extension_says(probe, analyzer):
    def snr(recording):
        traces = sp.bandpass_filter(recording).get_traces()
        means = [np.abs(traces[probe[1].get_unit_spike_train(unit)].mean(0)) for unit in probe[1].unit_ids]
        return np.array([mean.max() / robust_sd(traces[:, mean.argmax()]) for mean in means])

    units, before, after = (
        analyzer.get_extension("ica").get_data()["units"],
        snr(probe[0]),
        snr(ica_backproject(probe[0])),
    )
    assert (after > before).all()
    np.testing.assert_allclose(units[["snr_before", "snr_after"]].T, [before, after], rtol=0.1)


@pytest.mark.parametrize("params", [{}, {"block_channels": 16}])
@pytest.mark.parametrize("referenced", [False, True])
def test_keeping_every_source_gives_the_input_back(probe, referenced, params):
    recording = sp.common_reference(probe[0], operator="average") if referenced else sp.scale(probe[0], offset=500)
    np.testing.assert_allclose(
        ica_backproject(recording, **EVERYTHING, **params).get_traces(), recording.get_traces(), atol=0.02
    )


def test_balanced_peaks_leave_no_channel_out():
    channels = np.repeat([0, 1, 2], [1000, 100, 3])
    rows = [choose_peaks(channels, 0.1, balanced, np.random.default_rng(0)) for balanced in (True, False)]
    assert np.bincount(channels[rows[0]]).tolist() == [100, 10, 1] and len(rows[1]) == 111


def test_cleaning_needs_skewness_throughout_and_a_focus():
    assert least_skewness(np.array([[0.5, -0.4, 3.0], [0.2, -0.9, -0.1]])).tolist() == [0.2, -0.4, 0]
    columns = np.column_stack([CELLS[2].falloff(POSITIONS), np.ones(24)])
    cell, everywhere = focus(columns, np.linalg.norm(POSITIONS[:, None] - POSITIONS, axis=2))
    assert cell > 0.6 and everywhere == 0


def test_a_skewed_signal_on_all_channels_is_dropped(probe):
    recording, pulses = probe[0], np.zeros((180_000, 1), np.float32)
    pulses[np.arange(500, 179_000, 1700)[:, None] + np.arange(8)] = -50
    spoilt = si.NumpyRecording(recording.get_traces() + pulses, 30_000)
    spoilt.set_dummy_probe_from_locations(POSITIONS)
    counts = [ica_sources(spoilt, focus_threshold=threshold).get_num_channels() for threshold in (0, 0.2)]
    assert counts == [6, 5]


def test_warnings_and_refusals(probe, tetrode):
    with pytest.warns(UserWarning, match="with 4 it will hardly"):
        ica_backproject(tetrode[0])
    with pytest.warns(UserWarning, match="did not converge"):
        ica_backproject(probe[0], max_iter=2)
    with pytest.raises(ValueError, match="No independent component"):
        ica_sources(simulate([], POSITIONS, seconds=1)[0])
    with pytest.raises(ValueError, match="peak_fraction=2"):
        ica_backproject(probe[0], peak_fraction=2)


def test_a_pipeline_keeps_the_metadata_and_no_copy_fits_again(probe, tmp_path, monkeypatch):
    recording = (
        probe[0].rename_channels([f"site {n}" for n in range(24)]).save(folder=tmp_path / "raw", chunk_duration="10s")
    )
    recording.set_channel_gains(0.5)
    steps = [{"name": "bandpass_filter", "params": {}}, {"name": "ica_backproject", "params": {"seed": 1}}]
    cleaned, sources = sp.apply_preprocessing_pipeline(recording, steps), ica_sources(recording)
    assert cleaned.channel_ids.tolist() == recording.channel_ids.tolist() and set(cleaned.get_channel_gains()) == {0.5}
    np.testing.assert_array_equal(cleaned.get_channel_locations(), POSITIONS)
    np.testing.assert_allclose(np.sort(sources.get_channel_locations()[:, 1]), [c.position[1] for c in CELLS], atol=8)
    assert sources.get_traces(return_in_uV=True).min() == pytest.approx(0.5 * min(c.peak for c in CELLS), rel=0.3)
    monkeypatch.setattr(fitting, "fit_ica", None)
    for lazy in (cleaned, sources):
        lazy.dump(tmp_path / "lazy.json")
        for copy in (si.load(tmp_path / "lazy.json"), pickle.loads(pickle.dumps(lazy))):
            np.testing.assert_array_equal(copy.get_traces(0, 100, 900), lazy.get_traces(0, 100, 900))
    saved = sources.save(
        folder=tmp_path / "saved", n_jobs=2, mp_context="spawn", pool_engine="process", chunk_duration="3s"
    )
    np.testing.assert_allclose(saved.get_traces(), sources.get_traces(), atol=1e-3)
    stored = json.loads((tmp_path / "lazy.json").read_text())
    stored["kwargs"]["fit"]["format_version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        si.load(stored)


@pytest.mark.filterwarnings("ignore:.*[Rr]ecording")
@pytest.mark.parametrize("form", ["binary_folder", "zarr"])
def test_the_extension_survives_curation_and_storage(analyzer, form, tmp_path):
    def units(one):
        return one.get_extension("ica").get_data()["units"]

    loaded = si.load_sorting_analyzer(analyzer.save_as(form, tmp_path / ("a" + ".zarr" * (form == "zarr"))).folder)
    for name, table in analyzer.get_extension("ica").get_data().items():
        assert table.equals(loaded.get_extension("ica").get_data()[name])
    assert units(loaded.select_units([3, 1])).equals(units(analyzer).loc[[3, 1]])
    count = len(analyzer.sorting.get_unit_spike_train(2))
    split = analyzer.split_units({2: [np.arange(0, count, 2), np.arange(1, count, 2)]}, new_unit_ids=[[7, 8]])
    assert units(split).best_source[[7, 8]].tolist() == [units(analyzer).best_source[2]] * 2
    np.testing.assert_allclose(units(split.merge_units([[7, 8]], new_unit_ids=[9])).loc[9], units(analyzer).loc[2])


def test_the_plots(analyzer):
    assert widgets.plot_snr_change(analyzer).axes.flat[1].get_title() == "5 of 5 units rose"
    source = analyzer.get_extension("ica").get_data()["units"].best_source[0]
    dots = widgets.plot_mixing_maps(analyzer, [source]).ax.collections[0]
    assert dots.get_array().argmax() == CELLS[0].falloff(POSITIONS).argmax()


def test_a_sorting_of_sources_goes_with_the_recording_behind_them(probe, sort):
    sorting = sort(ica_sources(probe[0]).frame_slice(0, 90_000))[0]
    analyzer = si.create_sorting_analyzer(sorting, probe[0], sparse=False, return_in_uV=False)
    assert len(set(analyzer.get_main_channels())) >= len(CELLS)
