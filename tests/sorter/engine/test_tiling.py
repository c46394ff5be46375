"""A large probe learns by tiles, and no cell is the worse for lying at a border."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.sorters as ss
from scipy.spatial.distance import cdist
from spikeinterface.core import NumpyRecording

import si_mci4sc
from si_mci4sc.methods.mci4sc import extended
from si_mci4sc.simulation import Cell, poisson_train, simulate
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.learning import tiles
from si_mci4sc.sorter.learning.borders import kept_at_borders
from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.sampling import holding
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source
from tests.helpers import accuracies, column_probe, scattered_cells, shape_of

PROBE, BORDER_UM = column_probe(132), 650  # two tiles
AT_THE_BORDER = [Cell((x, BORDER_UM, 18), -130, width, rate=12) for x, width in ((-5, 0.1), (12, 0.18), (30, 0.13))]
CELLS = scattered_cells(4, 560) + AT_THE_BORDER + [Cell((9, y, 20), -150, rate=12) for y in (720, 1250)]


@pytest.fixture(scope="module")
def two_tiles(tmp_path_factory):
    recording, truth = simulate(CELLS, PROBE, seconds=7, sampling_rate=20_000)
    folder = tmp_path_factory.mktemp("tiles")
    recording = recording.save(folder=folder / "recording", n_jobs=1, chunk_duration="9s", verbose=False)
    return recording, truth, ss.run_sorter("mci4sc", recording, folder=folder / "sorted")


def grid_of(rows, columns, pitch):
    return pitch * np.indices((rows, columns)).reshape(2, -1).T.astype(float)


@pytest.mark.parametrize(
    ("positions", "count"),
    [
        (column_probe(128), 1),
        (column_probe(384), 4),
        (np.vstack([column_probe(96) + np.array([250 * shank, 0]) for shank in range(4)]), 4),
        (np.repeat(grid_of(8, 8, 1000), 4, axis=0), 2),
        (grid_of(32, 32, 100), 8),
        (np.zeros((200, 2)), 1),
    ],
)
def test_each_channel_has_one_tile_which_sees_all_that_is_near_it(positions, count):
    positions = positions[np.random.default_rng(0).permutation(len(positions))]
    source = Source(NumpyRecording(np.zeros((9, len(positions))), 20_000), positions)
    whitener = Conditioner(Grid(20_000), (300, 6000), source.nearest(1)[:, :1], np.ones((len(positions), 1, 65)))
    found = tiles.tiles_of(Reader(source, whitener), 100)
    assert len(found) == count and sorted(np.concatenate([one.core for one in found])) == list(range(len(positions)))
    for core, channels in found:
        np.testing.assert_array_equal(channels, np.flatnonzero(cdist(positions[core], positions).min(0) <= 100))


@pytest.mark.parametrize("seed", range(20))
def test_a_cell_that_both_tiles_learn_is_kept_once_wherever_each_finds_it_largest(seed):
    rng, positions = np.random.default_rng(seed), column_probe(16)
    cells = [Cell((x, rng.normal(70, 2), 18), -90, width) for x, width in ((0, 0.1), (0, 0.16), (25, 0.1))]
    shapes = [shape_of(cell, positions) * rng.normal(1, 0.04, (16, 1)) for _ in "ab" for cell in cells]
    templates = [make_template(np.arange(16), shape, 0.05 * shape[None], 1e-4) for shape in shapes]
    is_kept = kept_at_borders(templates, np.repeat([0, 1], 3), [np.arange(8), np.arange(8, 16)])
    assert is_kept.reshape(2, 3).sum(0).tolist() == [1, 1, 1]


def test_cells_at_a_border_are_each_one_unit(two_tiles):
    _, truth, sorting = two_tiles
    assert len(sorting.unit_ids) == len(CELLS) and accuracies(truth, sorting).min() > 0.95


def test_processes_give_the_same_spikes_from_a_script_with_no_main_guard(two_tiles, tmp_path):
    recording, _, sorting = two_tiles
    (script := tmp_path / "script.py").write_text(
        "import multiprocessing, sys, si_mci4sc, spikeinterface.core as si, spikeinterface.sorters as ss\n"
        "multiprocessing.set_start_method('spawn')\n"
        "from si_mci4sc.sorter.learning.rounds import Learner\n"
        "Learner.rounds = None  # so that only other processes can learn\n"
        "ss.run_sorter('mci4sc', si.load(sys.argv[1]), folder=sys.argv[2], n_jobs=2)\n"
    )
    subprocess.run([sys.executable, script, recording._kwargs["folder_path"], tmp_path / "out"], check=True)
    np.testing.assert_array_equal(ss.read_sorter_folder(tmp_path / "out").to_spike_vector(), sorting.to_spike_vector())
    assert not list(tmp_path.rglob("sample-*"))


def test_a_stopped_run_learns_only_the_tiles_that_it_lacks_and_needs_no_room_for_its_sample(
    two_tiles, tmp_path, monkeypatch
):
    (recording, _, sorting), learn, learned = two_tiles, extended._learn_tile, []

    def stopping(*given):
        learned.append(given[-2].core[0])
        if len(learned) == 2:
            raise KeyboardInterrupt
        return learn(*given)

    monkeypatch.setattr(extended, "_learn_tile", stopping)
    with pytest.raises(KeyboardInterrupt):
        ss.run_sorter("mci4sc", recording, folder=tmp_path / "out", n_jobs=1)
    monkeypatch.setattr(holding, "_SHARE_OF_DISK", 0)
    np.testing.assert_array_equal(
        si_mci4sc.resume(tmp_path / "out", n_jobs=1).to_spike_vector(), sorting.to_spike_vector()
    )
    assert len(learned) == 3 and learned[1] == learned[2] != learned[0]


def test_a_tile_with_a_whitener_and_a_window_of_its_own_joins_the_others(two_tiles, sort, tmp_path, monkeypatch):
    (recording, truth, _), found = two_tiles, []

    def quieter_once(learner, _):
        if not found:
            whitener, covariance = measure_noise(learner.read.source, learner.read.whitener.band, learner.workers)
            found.append((replace(whitener, response=1.3 * whitener.response), covariance / 1.3**2))
            return found[0]

    monkeypatch.setattr(extended, "_may_be_crowded", lambda _, learner, __: learner.read.channels[0] == 0)
    monkeypatch.setattr(extended, "_quieter_noise", quieter_once)
    sorting, results = sort(recording, folder=tmp_path / "out", detect_threshold=6, n_jobs=1)
    assert accuracies(truth, sorting).min() > 0.95 and (results.quality == "good").sum() == len(CELLS)
    model = Model.load(tmp_path / "out" / "sorter_output" / "model.npz")
    gains, variances = model.whitener.channel_gains, np.diag(results.noise_covariance)
    assert gains[:60].mean() / gains[72:].mean() == pytest.approx(1.3, rel=0.03) and model.window.length == 96
    assert variances[72:].mean() / variances[:60].mean() == pytest.approx(1.3**2, rel=0.05)


def test_a_cell_that_the_tiles_sample_misses_is_learned_from_the_whole_table(sort):
    rng = np.random.default_rng(1)
    trains = [poisson_train(20, 7, rng), 4.5 + poisson_train(30, 1.5, rng)]
    recording, truth = simulate([CELLS[0], CELLS[5]], PROBE, seconds=7, sampling_rate=20_000, trains=trains)
    assert accuracies(truth, sort(recording, learning_seconds=1)[0]).min() > 0.95


def test_a_filtered_template_describes_the_filtered_spikes():
    rng, shape = np.random.default_rng(0), shape_of(AT_THE_BORDER[0], PROBE[60:68])
    old, mixing = make_template(np.arange(8), shape, 0.1 * shape[None], 1e-4), rng.normal(np.eye(8), 0.2)
    old = replace(old, track=np.column_stack([[0, 9], rng.normal(size=(2, len(old.mean)))]))
    new, images = old.through(mixing @ old.basis), (mixing @ old.basis).reshape(len(old.mean), -1)
    axes = new.basis.reshape(len(new.mean), -1)
    np.testing.assert_allclose(axes @ axes.T, np.eye(len(axes)), atol=1e-5)
    np.testing.assert_allclose(new.shape, mixing @ old.shape, atol=1e-4)
    np.testing.assert_allclose(axes.T @ new.covariance @ axes, images.T @ old.covariance @ images, atol=1e-4)
    np.testing.assert_allclose(new.track[:, 1:] @ axes, old.track[:, 1:] @ images, atol=1e-4)
    weights = rng.normal(size=len(axes))
    assert new.delay @ (axes @ (weights @ images)) == pytest.approx(old.delay @ weights, abs=1e-5)
