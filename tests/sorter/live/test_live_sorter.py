import shutil
import warnings

import numpy as np
import pytest
import spikeinterface.core as si

import si_mci4sc
from si_mci4sc import LiveSorter, read_results
from si_mci4sc.analysis.hybrid.scores import to_nearest, trains_of
from si_mci4sc.simulation import TETRODE, Cell, poisson_train, simulate, tetrode_cells
from tests.helpers import accuracies, column_probe, run_examples, scattered_cells

RATE, MS = 30_000, 30


@pytest.fixture(scope="module")
def later():
    recording, truth = simulate(tetrode_cells(15), seconds=6, seed=1)
    return recording.get_traces(), truth


def pushed(live, traces, ends=()):
    return np.concatenate([*(live.push(block) for block in np.split(traces, ends)), live.finish()])


def accuracy(truth, spikes):
    return accuracies(
        truth,
        si.NumpySorting.from_samples_and_labels(spikes["sample_index"], spikes["unit_index"], truth.sampling_frequency),
    )


def test_each_spike_comes_within_5_ms_and_in_order(sorted_tetrode, later):
    live, (traces, truth) = LiveSorter(sorted_tetrode[0]), later
    with warnings.catch_warnings(action="error"):
        found = [live.push(block) for block in np.split(traces, len(traces) // MS)]
    spikes, ends = np.concatenate(found), MS * np.repeat(1 + np.arange(len(found)), [len(one) for one in found])
    assert accuracy(truth, spikes).min() > 0.97 and spikes["confidence"].mean() > 0.95
    assert (ends - spikes["sample_index"]).max() <= live.latency_ms * MS <= 5 * MS
    assert (np.diff(spikes["sample_index"]) >= 0).all() and not len(live.masked) and not live.misfit
    assert np.abs(to_nearest(spikes["sample_index"], truth.to_spike_vector()["sample_index"])).mean() < 1


@pytest.mark.filterwarnings("ignore:The stream has its first")
@pytest.mark.parametrize("seed", range(3))
def test_neither_blocks_nor_threads_change_a_spike(sorted_tetrode, later, seed):
    rng, traces = np.random.default_rng(seed), later[0][: 2 * RATE].copy()
    traces[20_000:20_100, 1], traces[40_000:40_500] = np.nan, 900
    whole, cut = LiveSorter(sorted_tetrode[0]), LiveSorter(sorted_tetrode[0], n_jobs=1 + seed % 2)
    ends = np.sort(rng.integers(len(traces), size=30 * 10**seed))
    assert np.array_equal(pushed(whole, traces), pushed(cut, traces, ends))
    assert np.array_equal(whole.masked, cut.masked) and len(whole.masked) == 2


def test_collisions_are_resolved(sorted_tetrode):
    rng, times = np.random.default_rng(0), np.arange(0.05, 3, 0.01)
    pairs = np.array([rng.choice(6, 2, replace=False) for _ in times])
    lags = rng.uniform(0, 0.001, pairs.shape)
    trains = [(times[:, None] + lags)[pairs == cell] for cell in range(6)]
    recording, truth = simulate(tetrode_cells(), seconds=3.1, trains=trains, seed=2)
    assert accuracy(truth, pushed(LiveSorter(sorted_tetrode[0]), recording.get_traces())).min() > 0.95


@pytest.mark.parametrize(
    ("value", "channels", "cause"),
    [(np.nan, [2], "NaN"), (np.inf, [0, 1], "NaN"), (6000, [1], "saturation"), (0, [0, 1, 2, 3], "gap")],
)
def test_a_fault_is_masked_and_listed_and_costs_no_other_spike(sorted_tetrode, later, value, channels, cause):
    live, traces, starts = LiveSorter(sorted_tetrode[0]), later[0] + 1000, np.arange(5011, 5 * RATE, 7001)
    clean = pushed(LiveSorter(sorted_tetrode[0]), traces)
    for start in starts:
        traces[start : start + 10 * MS, channels] = value
    with pytest.warns(UserWarning, match=f"first {cause}"):
        spikes = pushed(live, traces)
    masked = live.masked
    assert len(masked) == len(starts) and set(masked["cause"]) == {cause}
    assert (masked["start"] <= starts).all() and (masked["stop"] >= starts + 10 * MS).all()
    assert (masked["stop"] - masked["start"]).max() < 17 * MS
    is_outside = np.searchsorted(masked["start"], clean["sample_index"]) == np.searchsorted(
        masked["stop"], clean["sample_index"]
    )
    assert (np.abs(to_nearest(clean["sample_index"][is_outside], spikes["sample_index"])) > 3).sum() <= 2
    assert (np.abs(to_nearest(spikes["sample_index"], clean["sample_index"])) > 3).sum() <= 2


@pytest.mark.parametrize("lost", [0, 7, 10_001, 10**12])
def test_lost_samples_keep_the_clock(sorted_tetrode, later, lost):
    live, (traces, truth) = LiveSorter(sorted_tetrode[0]), later
    with warnings.catch_warnings(action="ignore"):
        spikes = np.concatenate([live.push(traces[:50_017]), live.skip(lost), pushed(live, traces[50_017:])])
    spikes["sample_index"][spikes["sample_index"] > 50_017] -= lost
    assert accuracy(truth, spikes).min() > 0.96 and live.num_samples == len(traces) + lost
    assert [(start, stop, cause) for _, start, stop, cause, _ in live.masked] == [
        (50_002, 50_032 + lost, "gap")
    ] * bool(lost)


def test_a_fault_on_one_channel_of_a_probe_masks_only_the_cells_near_it(sort, tmp_path):
    cells, positions = scattered_cells(6, 480), column_probe(48)
    sort(simulate(cells, positions, seconds=8)[0], folder=tmp_path / "probe")
    recording, truth = simulate(cells, positions, seconds=3, seed=1)
    traces, live = recording.get_traces().copy(), LiveSorter(tmp_path / "probe")
    traces[RATE // 2 :, 0] = np.nan
    with pytest.warns(UserWarning, match="first NaN"):
        right = accuracy(truth, pushed(live, traces))
    assert right[0] < 0.5 and right[3:].min() > 0.95 and live.masked["channels"].tolist() == [1]


def test_it_follows_cells_that_shrink_until_each_is_as_the_other_was(sort, tmp_path):
    cells = [Cell((5, -32, 15), -240, rate=30), Cell((5, -32, 15), -160, rate=30)]
    sort(simulate(cells, seconds=10)[0], folder=tmp_path / "two")
    recording, truth = simulate(cells, seconds=24, noise=0, seed=1)
    sizes = np.interp(np.arange(24 * RATE), [0, 18 * RATE], [1, 2 / 3])[:, None]
    traces, live = (
        sizes * recording.get_traces() + simulate([], seconds=24)[0].get_traces(),
        LiveSorter(tmp_path / "two"),
    )
    assert accuracy(truth, pushed(live, traces)).min() > 0.95 and not live.misfit


def test_it_follows_a_probe_that_goes_on_moving_whatever_the_blocks(sort, tmp_path):
    cells, positions = scattered_cells(10, 300), column_probe(32)
    moving = simulate(cells, positions, seconds=22, sampling_rate=20_000, drift=lambda time, _: 2 * time - 16)
    assert len(sort(moving[0].frame_slice(0, 320_000), folder=tmp_path / "probe")[1].motion_um)
    traces, truth = moving[0].get_traces(start_frame=320_000), moving[1].frame_slice(320_000, 440_000)
    live = LiveSorter(tmp_path / "probe")
    spikes = pushed(live, traces)
    moved = live._live.following.drift._shifts - read_results(tmp_path / "probe").motion_um[-1]
    assert accuracy(truth, spikes).mean() > 0.95 and np.abs(moved - 12).max() < 4
    assert np.array_equal(spikes, pushed(LiveSorter(tmp_path / "probe", 2), traces, range(777, 120_000, 1501)))


@pytest.mark.filterwarnings("ignore:The model no longer fits")
def test_a_louder_noise_gives_no_false_spikes(sorted_tetrode, later):
    traces, truth = later
    louder = simulate([], seconds=6, noise=28, seed=5)[0].get_traces() * (np.arange(6 * RATE) > RATE)[:, None]
    spikes = pushed(LiveSorter(sorted_tetrode[0]), traces + louder)
    lags = to_nearest(spikes["sample_index"], np.sort(np.concatenate(trains_of(truth))))
    assert (np.abs(lags) > 12).mean() < 0.05 and len(spikes) > 0.5 * truth.count_total_num_spikes()


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda traces: 0.195 * traces, "the noise is 0.[12]"),
        (lambda traces: traces[:, [1, 0, 2, 3]], "waveforms have changed"),
        (lambda _: simulate([], seconds=6)[0].get_traces(), "waveforms are gone"),
    ],
)
def test_it_says_when_the_model_does_not_fit(sorted_tetrode, later, change, why):
    live = LiveSorter(sorted_tetrode[0])
    with pytest.warns(UserWarning, match=f"no longer fits at 6 s: .*{why}"):
        live.push(change(later[0]))
    for _ in range(8 * (why == "waveforms are gone")):
        live.push(later[0])
    assert bool(live.misfit) != (why == "waveforms are gone")


def test_a_new_cell_shows_as_unexplained(sorted_tetrode):
    rng, strange = np.random.default_rng(0), Cell((25, -25, 10), 300, 0.05, 0.9, 60)
    trains = [poisson_train(cell.rate, 6, rng) for cell in (*tetrode_cells(15), strange)]
    traces = simulate([*tetrode_cells(), strange], TETRODE, seconds=6, trains=trains)[0].get_traces()
    with pytest.warns(UserWarning, match="no longer fits"):
        LiveSorter(sorted_tetrode[0]).push(traces)


def test_curated_units_are_used(sorted_tetrode, later, tmp_path):
    shutil.copytree(sorted_tetrode[0], folder := tmp_path / "copy")
    before = pushed(LiveSorter(folder), later[0])
    edits = {"format_version": "2", "unit_ids": list(range(6)), "merges": [{"unit_ids": [1, 2]}], "removed": [0]}
    si_mci4sc.curate(folder, edits)
    live = LiveSorter(folder)
    after, kept = pushed(live, later[0]), before[before["unit_index"] != 0]
    ids = np.where(kept["unit_index"] < 3, 6, kept["unit_index"])
    assert live.unit_ids.tolist() == [3, 4, 5, 6]
    for index, unit in enumerate(live.unit_ids):
        found, wanted = after["sample_index"][after["unit_index"] == index], kept["sample_index"][ids == unit]
        assert np.abs(to_nearest(found, wanted)).max() <= 1
        assert len(found) > 0.98 * len(wanted)  # the merged unit has a dead time too


@pytest.mark.parametrize("sorter", ["pouzat_em", "ubd_lite"])
def test_the_other_sorters_models_serve_too(sort, tetrode, later, tmp_path, sorter):
    sort(tetrode[0].frame_slice(0, 6 * RATE), sorter, tmp_path / "other")
    assert accuracy(later[1], pushed(LiveSorter(tmp_path / "other"), later[0])).min() > 0.95


def test_mistakes_are_named(sorted_tetrode, sort, tetrode, tmp_path):
    live = LiveSorter(sorted_tetrode[0])
    for block in (np.zeros((4, 30)), np.zeros(4), np.zeros((30, 4), complex)):
        with pytest.raises(ValueError, match=r"A block is \(samples, 4\)"):
            live.push(block)
    with pytest.raises(ValueError, match="whole number"):
        live.skip(-1)
    assert live.num_samples == len(live.push(np.zeros((0, 4), np.int16))) == len(live.finish()) == 0
    with pytest.raises(ValueError, match="has been finished"):
        live.push(np.zeros((30, 4)))
    with pytest.raises(FileNotFoundError, match="no finished"):
        LiveSorter(tmp_path)
    sort(tetrode[0].frame_slice(0, 3 * RATE), folder=tmp_path / "published", variant="published")
    with pytest.raises(ValueError, match="no model of a trace"):
        LiveSorter(tmp_path / "published")


def test_the_example_of_the_manual(sorted_tetrode, later, tmp_path):
    shutil.copytree(sorted_tetrode[0], tmp_path / "sorted")
    triggers = []
    names = run_examples("live.md", tmp_path, blocks=np.split(later[0], 600), stimulate=lambda: triggers.append(1))
    assert len(triggers) > 50 and names["live"].num_samples == len(later[0])
