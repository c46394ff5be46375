"""Resuming, full disks, saved models and far sample indices."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

from si_mci4sc import read_results, resume
from si_mci4sc.simulation import WIRE, simulate, tetrode_cells, wire_cells
from si_mci4sc.sorter.engine.classification import Classifier
from si_mci4sc.sorter.engine.labels import reported_spikes
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.traces.chunks import STEP
from si_mci4sc.sorter.traces.source import Source
from tests.helpers import accuracies, column_probe, scattered_cells

DIES_HALFWAY = """
import os, sys, spikeinterface.core as si, spikeinterface.sorters as ss
from si_mci4sc.sorter.engine.model import Model
classify = Model.classify
Model.classify = lambda *args: os._exit(9) if args[4].number == 9 else classify(*args)
ss.run_sorter("mci4sc", si.load(sys.argv[1]), folder=sys.argv[2], n_jobs=1, progress_bar=False)
"""


def test_a_killed_run_is_not_read_as_complete_and_resumes_from_its_chunks(sorted_tetrode, tmp_path, monkeypatch):
    whole, folder = sorted_tetrode[0], tmp_path / "killed"
    assert (
        subprocess.run([sys.executable, "-c", DIES_HALFWAY, whole / "recording", folder], check=False).returncode == 9
    )
    with pytest.raises(FileNotFoundError, match="resume"):
        read_results(folder)
    with pytest.raises(Exception, match="does not have"):
        ss.read_sorter_folder(folder)
    with pytest.raises(ValueError, match="cannot change"):
        resume(folder, seed=1)

    classified, classify = [], Model.classify
    monkeypatch.setattr(Model, "classify", lambda *args: classified.append(args[4].number) or classify(*args))
    for _ in range(2):
        np.testing.assert_array_equal(resume(folder, n_jobs=2).to_spike_vector(), sorted_tetrode[1].to_spike_vector())
    assert sorted(classified) == list(range(8, 15))
    np.testing.assert_array_equal(read_results(folder).spikes, read_results(whole).spikes)


def test_a_full_disk_is_named_and_the_run_can_go_on(tetrode, sorted_tetrode, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(ss.utils.SpikeSortingError, match=r"disk is full.*resume"):
            ss.run_sorter("mci4sc", tetrode[0], folder=tmp_path / "run")
    assert not list(tmp_path.rglob("*.partial"))
    np.testing.assert_array_equal(resume(tmp_path / "run").to_spike_vector(), sorted_tetrode[1].to_spike_vector())


def test_a_saved_model_keeps_its_unit_ids_on_another_recording(sort, tetrode, sorted_tetrode):
    folder, first = sorted_tetrode
    ids = [
        np.argmax(
            [
                len(np.intersect1d(first.get_unit_spike_train(u), tetrode[1].get_unit_spike_train(cell)))
                for u in first.unit_ids
            ]
        )
        for cell in (3, 4)
    ]
    recording, truth = simulate(tetrode_cells()[3:5], seconds=3, seed=5)
    recording = recording.astype("float32")
    halved = si.NumpyRecording(recording.get_traces() / 2, 30_000)
    recording.copy_metadata(halved)
    halved = halved.set_probe(recording.get_probe()) or halved
    halved.set_channel_gains(2.0)
    sorting, _ = sort(halved, model=folder)
    assert sorting.unit_ids.tolist() == first.unit_ids.tolist()
    assert sorting.get_non_empty_unit_ids().tolist() == sorted(ids)
    assert accuracies(truth, sorting).min() > 0.95


def test_a_saved_model_finds_a_probe_that_has_moved(sort, tmp_path):
    cells, positions = scattered_cells(8, 300), column_probe(32)
    ss.run_sorter("mci4sc", simulate(cells, positions, seconds=10)[0], folder=tmp_path / "first")
    recording, truth = simulate(cells, positions, seconds=4, seed=1, drift=lambda *_: 20)
    sorting, results = sort(recording, model=tmp_path / "first")
    assert results.motion_um.mean() == pytest.approx(20, abs=3) and accuracies(truth, sorting).mean() > 0.9


def test_a_model_from_elsewhere_is_refused(sort, tetrode, sorted_tetrode, tmp_path):
    with pytest.raises(ValueError, match="has 1 channels, and the model 4"):
        sort(simulate(wire_cells(), WIRE, seconds=1)[0], model=sorted_tetrode[0])
    with pytest.raises(ValueError, match="holds no model"):
        sort(tetrode[0], model=tmp_path)


def test_sample_indices_past_2_to_the_32(tetrode, sorted_tetrode):
    model = Model.load(sorted_tetrode[0] / "sorter_output" / "model.npz")
    skipped = 150_000  # chunks
    offset = round(skipped * STEP * model.whitener.grid.ratio)
    blank = si.NumpyRecording(np.broadcast_to(np.float32(0), (offset, 4)), 30_000)
    source = Source(si.concatenate_recordings([blank, si.NumpyRecording(tetrode[0].get_traces(), 30_000)]))
    chunk = model.whitener.grid.chunks(source, skipped + 2, skipped + 3)[0]
    classifier = Classifier.of(model, model.reader(source), Layout.of(source, model.whitener, model.window, 120))
    far = reported_spikes(model, [classifier([chunk]).table.rows], source)[0]["sample_index"]
    assert offset > 2**32 and len(far) > 50
    assert np.isin(far - offset, read_results(sorted_tetrode[0]).spikes["sample_index"]).all()
