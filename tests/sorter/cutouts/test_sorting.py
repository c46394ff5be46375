import os
import warnings

import numpy as np
import pytest
import spikeinterface.sorters as ss
from scipy import signal
from scipy.io import loadmat

import si_mci4sc
from benchmarks.cutouts import accuracies, agreements, cut_out
from si_mci4sc import sort_cutouts
from si_mci4sc.base.arrays import robust_sd
from si_mci4sc.base.workers import Workers
from si_mci4sc.simulation import poisson_train, simulate, tetrode_cells
from si_mci4sc.sorter.cutouts.electrodes import Cutouts, Electrode, dead_time_ms
from si_mci4sc.sorter.cutouts.findings import SPIKE_OF_A_CUTOUT, shared_artefacts
from si_mci4sc.sorter.cutouts.noise import whitening_response
from si_mci4sc.sorter.cutouts.rig import Rig
from si_mci4sc.sorter.cutouts.sorting import sort_electrodes
from si_mci4sc.sorter.cutouts.view import View
from si_mci4sc.sorter.learning.score import firing_gain
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.units.missed import below_threshold
from tests.helpers import run_examples
from tests.sorter.cutouts.made_up import cutouts, quantised


def assert_sorted(cut, found, least=0.95):
    assert accuracies(cut.cells, found.labels).min() > least
    assert (found.quality == "good").sum() == 4


@pytest.mark.parametrize("on_peak", [False, True])
def test_each_cell_is_a_good_unit_in_any_order(on_peak):
    cut = cutouts(on_peak=on_peak)
    found, order = sort_cutouts(*cut[:3]), np.random.default_rng(0).permutation(len(cut.times))
    assert_sorted(cut, found)
    assert (found.confidence[found.labels < 0] == 0).all() and found.expected_accuracy[:4].min() > 0.9
    assert list(found.sorting.get_property("quality")) == list(found.quality)
    for unit in found.sorting.unit_ids:
        assert np.array_equal(
            found.sorting.get_unit_spike_train(unit), np.round(cut.times[found.labels == unit] * cut.rate)
        )
    assert_sorted(
        cut._replace(cells=cut.cells[order]), sort_cutouts(cut.waveforms[order], cut.times[order], cut.rate, n_jobs=2)
    )


RIGS = {
    "inverted, in volts": lambda waves, rng: -1e-6 * waves,
    "unsigned": lambda waves, rng: np.round(waves * 5 + 32768).astype(np.uint16),
    "clipped at 8 bits": lambda waves, rng: quantised(waves, 0.3),
    "a grounded wire": lambda waves, rng: np.dstack([waves, 0 * waves[..., :1]]),
    "a copied wire": lambda waves, rng: np.dstack([waves, waves[..., :1]]),
    "drift": lambda waves, rng: waves * (1 + np.linspace(-0.15, 0.15, len(waves))[:, None, None] * [1, -1, 1, -1]),
}


@pytest.mark.filterwarnings("ignore:Left out as grounded")
@pytest.mark.parametrize("rig", RIGS)
def test_what_rigs_do_changes_little(rig):
    cut = cutouts()
    assert_sorted(cut, sort_cutouts(RIGS[rig](cut.waveforms, np.random.default_rng(0)), *cut[1:3]), 0.9)


def test_artefacts_and_unsound_cut_outs_are_in_no_good_unit():
    cut, rng = cutouts(), np.random.default_rng(0)
    bad = 300 * rng.standard_normal((120, cut.waveforms.shape[1], 1)).cumsum(1) + np.zeros(4)
    bad[:10], bad[10:20, 3] = 0, np.nan
    with warnings.catch_warnings(action="ignore"):
        found = sort_cutouts(np.vstack([cut.waveforms, bad]), np.append(cut.times, rng.uniform(0, 30, 120)), cut.rate)
    assert_sorted(cut._replace(cells=np.append(cut.cells, [-1] * 120)), found)
    assert (found.labels[-120:-100] == -1).all()


@pytest.mark.parametrize("value", [1e15, -1e300])
def test_an_absurd_sample_costs_only_its_cut_out(value):
    cut = cutouts()
    waveforms = cut.waveforms.astype(float)
    waveforms[100, 12, 1] = value
    with pytest.warns(match="damaged: 1 of"):
        found = sort_cutouts(waveforms, *cut[1:3])
    assert_sorted(cut, found)
    assert found.labels[100] == -1


def test_cut_outs_that_lost_their_time_are_in_no_unit():
    cut = cutouts()
    is_timed = np.arange(len(cut.times)) % 10 > 0
    with pytest.warns(match=f"damaged: {(~is_timed).sum()} of"):
        found = sort_cutouts(cut.waveforms, cut.times * is_timed, cut.rate)
    assert_sorted(cut._replace(cells=np.where(is_timed, cut.cells, -1)), found)
    assert (found.labels[~is_timed] == -1).all()


@pytest.mark.parametrize("coarsen", [lambda times: times.round(3), lambda times: np.float32(times + 16_000)])
def test_times_to_a_millisecond_are_enough(coarsen):
    cut = cutouts()
    assert_sorted(cut, sort_cutouts(cut.waveforms, coarsen(cut.times), cut.rate))


def test_a_second_spike_in_a_cut_out_does_not_take_it(tmp_path):
    cut = cutouts()
    waveforms, large = cut.waveforms.copy(), cut.waveforms[cut.cells == 0].mean(0)
    waveforms[rows := np.flatnonzero(cut.cells == 2)[::10], 15:] += (
        large[:-15] * np.minimum(np.arange(len(large) - 15) / 3, 1)[:, None]
    )
    found = sort_cutouts(waveforms, *cut[1:3], model=sorted_into(tmp_path / "first"), folder=tmp_path / "second")
    assert (found.labels[rows] == agreements(cut.cells, found.labels)[2].argmax()).mean() > 0.9
    spikes = si_mci4sc.read_results(tmp_path / "second").spikes
    assert spikes["collision"][np.isin(spikes["cutout_index"], rows)].mean() > 0.9


def sorted_into(folder, seed=0):
    sort_cutouts(*cutouts(seed)[:3], folder=folder)
    return folder


def test_a_cell_that_the_threshold_halves_is_not_good():
    cut = cutouts()
    depths = -cut.waveforms.min((1, 2))
    kept = depths > np.median(depths[cut.cells == 1])
    found = sort_cutouts(cut.waveforms[kept], cut.times[kept], cut.rate)
    units = agreements(cut.cells[kept], found.labels).argmax(1)
    assert list(found.quality[units[:2]]) == ["good", "mua"] and found.expected_accuracy[units[1]] < 0.6


@pytest.mark.parametrize("share", [0, 0.1, 0.3, 0.6])
def test_the_share_below_the_threshold_is_that_of_a_gaussian(share):
    heights = np.random.default_rng(0).normal(0, 0.1, 20_000)
    heights += 1 - (np.quantile(heights, share) if share else -1)
    assert below_threshold(heights[heights >= 1]) == pytest.approx(share, abs=0.04)


def test_a_loop_is_no_new_evidence():
    cut = cutouts()
    with pytest.warns(match="repeat earlier ones"):
        found = sort_cutouts(
            np.tile(cut.waveforms[:120], (20, 1, 1)), np.add.outer(4 * np.arange(20), cut.times[:120]).ravel(), cut.rate
        )
    assert len(found.quality) == len(sort_cutouts(cut.waveforms[:120], cut.times[:120], cut.rate).quality)


def test_a_dead_time_is_found_and_is_no_refractory_period():
    times = np.cumsum(np.random.default_rng(0).exponential(0.01, 4000) + 0.002)
    assert dead_time_ms([times]) == pytest.approx(2, abs=0.1)
    second = np.random.default_rng(1).random(4000) < 0.5
    assert firing_gain(times, second) < -50 and firing_gain(times, second, 2.0) == 0


def test_a_pause_is_not_counted():
    times = poisson_train(20, 50, np.random.default_rng(0))
    source = Cutouts([Electrode(np.zeros((2 * len(times), 32, 1)), np.append(times, times + 1e6), 30_000)])
    assert source.lengths[0] / source.rate == pytest.approx(100, abs=1) and len(source.spans) == 2


def test_what_triggers_many_electrodes_at_once_is_an_artefact():
    rng = np.random.default_rng(0)
    licks = poisson_train(2, 100, rng)
    trains = [np.append(licks, poisson_train(10, 100, rng)) for _ in range(8)]
    source = Cutouts([Electrode(np.zeros((len(times), 32, 1)), times, 30_000) for times in trains])
    spikes = np.zeros(len(trains[0]), SPIKE_OF_A_CUTOUT)
    spikes["cutout_index"], spikes["template_index"][len(licks) :] = np.arange(len(spikes)), 1
    assert list(shared_artefacts(source, spikes, 2)) == [True, False]


def test_a_cell_on_two_electrodes_is_good_once_and_listed_twice():
    waveforms, times, rate, _ = cutouts()
    electrodes = [
        Electrode(waveforms[..., :2], times, rate, "a"),
        Electrode(waveforms[..., 2:], times + 3e-5, rate, "b"),
    ]
    results = sort_electrodes(electrodes, Workers()).results
    assert len(results.spikes) > 1.7 * len(times) and 2 <= (results.quality == "good").sum() <= 4
    assert (results.belongs_with >= 0).sum() >= 2


def test_noise_comes_out_white_though_it_is_measured_under_spikes():
    rng, lags = np.random.default_rng(0), np.arange(32)
    noise = signal.lfilter([1], [1, -0.7], rng.standard_normal((400_000, 2)) @ [[1, 0.6], [0, 2]], axis=0)
    noise = noise[: 8000 * 32].reshape(-1, 32, 2).swapaxes(1, 2).astype(np.float32)
    spikes = np.exp(-((lags - 10) ** 2) / 8) * np.array([[-20, -5], [-6, -30]])[rng.integers(2, size=4000), :, None]
    view = View.of(np.arange(2), whitening_response(noise[:4000] + spikes, 20_000, 20_000), lags - 10.0, Window(14, 40))
    variances = np.linalg.eigvalsh(np.cov(view.points(noise[4000:]).T))
    assert len(variances) == 64 and variances.min() > 0.7 and variances.max() < 1.7


def test_clipped_peaks_are_filled_in():
    cut = cutouts()
    top = np.quantile(np.abs(cut.waveforms).max((1, 2)), 0.8)
    rig = Rig.of(Electrode(np.clip(cut.waveforms, -top, top), *cut[1:3]))
    mended, is_clipped = rig.mended(np.arange(len(cut.times)))[0].swapaxes(1, 2), np.abs(cut.waveforms) > top
    before, after = (np.abs(one - cut.waveforms)[is_clipped].mean() for one in (rig.electrode.waveforms, mended))
    assert (
        after < before / 4 and rig.signs == (-1,) and robust_sd(mended[~is_clipped] - cut.waveforms[~is_clipped]) == 0
    )


@pytest.mark.parametrize("count", [0, 1, 29])
def test_too_few_get_a_clear_answer(count, tmp_path):
    cut = cutouts()
    with pytest.warns(match="No unit was found.*too few"):
        found = sort_cutouts(cut.waveforms[:count], cut.times[:count], cut.rate, folder=tmp_path / "out")
    assert list(found.labels) == [-1] * count and not len(found.quality) and not len(found.sorting.unit_ids)


@pytest.mark.filterwarnings("ignore:No unit", "ignore:Hardly two", "ignore:.*repeat earlier", "ignore:Left out")
@pytest.mark.parametrize("seed", range(10))
def test_noise_of_any_shape_makes_no_good_unit(seed):
    rng = np.random.default_rng(seed)
    count, samples, wires = rng.choice([30, 45, 300]), rng.choice([12, 32, 100]), rng.choice([1, 2, 4, 8])
    waveforms = np.round(rng.standard_normal((count, samples, wires)) * rng.choice([0, 0.3, 1000]))
    assert "good" not in sort_cutouts(waveforms, rng.uniform(0, 60, count), rng.choice([1e4, 3e4])).quality


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w, t, r: (w.swapaxes(1, 2), t, r), "axes are"),
        (lambda w, t, r: (w, t[1:], r), "one time for each"),
        (lambda w, t, r: (w, t, 30), "rate in Hz"),
        (lambda w, t, r: (w, t * np.nan, r), "NaN"),
        (lambda w, t, r: (w, 0 * t + 5, r), "equal to many others"),
        (lambda w, t, r: (w, np.float32(t + 1e5), r), "steps of 7.812 ms"),
        (lambda w, t, r: (w, np.float32(t + 1e5).tolist(), r), "steps of 7.812 ms"),
        (lambda w, t, r: (w, np.float16(t), r), "steps of 15.62 ms"),
        (lambda w, t, r: (w, t.round(2), r), "steps of 10 ms"),
        (lambda w, t, r: (w, t.astype(int), r), "steps of 1000 ms"),
        (lambda w, t, r: (w, np.round(t * r), r), "in seconds"),
        (lambda w, t, r: (w.astype(str)[:2], t[:2], r), "must be numbers"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        sort_cutouts(*change(*cutouts()[:3]))


def test_a_folder_is_curated_tracked_and_reused(tmp_path, tetrode):
    first, second = sorted_into(tmp_path / "first"), sorted_into(tmp_path / "second", seed=1)
    with pytest.raises(ValueError, match="exists"):
        sorted_into(first)
    cells = si_mci4sc.track_units([first, second]).table.query("unit_id < 4").groupby("cell_id").size()
    assert list(cells) == [2] * 4
    ids = si_mci4sc.read_results(first).unit_ids.tolist()
    curated = si_mci4sc.curate(first, {"format_version": "2", "unit_ids": ids, "merges": [{"unit_ids": [0, 1]}]})
    assert curated.get_property("quality")[-1] == "mua" and 0 not in curated.unit_ids
    found = sort_cutouts(*cutouts(1)[:3], model=first)
    assert list(found.sorting.unit_ids) == list(curated.unit_ids) and list(found.quality[:2]) == ["good"] * 2
    assert np.sort(accuracies(cutouts(1).cells, found.labels))[-2] > 0.95
    with pytest.raises(ValueError, match="same electrodes"):
        sort_cutouts(cutouts().waveforms[..., :2], *cutouts()[1:3], model=first)
    with pytest.raises(Exception, match="model of mci4sc on cut-outs"):
        ss.run_sorter("mci4sc", tetrode[0], folder=tmp_path / "trace", model=first)


def test_a_model_gives_its_own_cut_outs_the_same_units_and_labels(tmp_path):
    cut = cut_out(*simulate(tetrode_cells(), seconds=40, seed=3), on_peak=True)
    first, again = sort_cutouts(*cut[:3], folder=tmp_path), sort_cutouts(*cut[:3], model=tmp_path)
    units = si_mci4sc.read_results(tmp_path).template_units
    assert (np.bincount(units)[first.quality == "good"] > 1).any()  # one with several templates
    assert np.array_equal(first.labels, again.labels) and list(first.quality) == list(again.quality)
    np.testing.assert_allclose(first.confidence, again.confidence, atol=0.005)


def test_the_example_of_the_manual(tmp_path):
    waveforms, times, rate, cells = cutouts()
    found = run_examples("cutouts.md", tmp_path, waveforms=waveforms, times=times)["found"]
    assert rate == 30_000 and accuracies(cells, found.labels).min() > 0.95


@pytest.mark.skipif("SI_MCI4SC_HC1" not in os.environ, reason="needs hc-1")
@pytest.mark.filterwarnings("ignore:Hardly two")
def test_the_cell_that_a_pipette_recorded(tmp_path):
    data = loadmat(os.environ["SI_MCI4SC_HC1"])
    given = data["ec_spikes"].T, data["ec_st"].ravel() / 1e4, 1e4
    found, again = sort_cutouts(*given, folder=tmp_path), sort_cutouts(*given, model=tmp_path)
    assert list(found.quality) == list(again.quality) and found.warnings == again.warnings
    assert accuracies((data["label"].ravel() == 1) - 1, found.labels)[0] > 0.87
