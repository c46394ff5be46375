"""Channels that were sampled in turn are brought into step, once."""

from dataclasses import replace

import numpy as np
import spikeinterface.core as si
import spikeinterface.preprocessing as spre
from scipy import fft

from si_mci4sc.plugin.inputs.recordings import as_source
from si_mci4sc.simulation import simulate
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from tests.helpers import accuracies, column_probe, scattered_cells

PLACES, DELAYS = column_probe(32), np.arange(32) // 2 % 12 / 13  # as on Neuropixels 1.0


def recorded(traces, delays):
    """Each channel as it is so much later."""
    turns = np.exp(2j * np.pi * np.outer(fft.rfftfreq(len(traces)), delays))
    recording = si.NumpyRecording(fft.irfft(fft.rfft(traces, axis=0) * turns, axis=0).astype("float32"), 30_000)
    recording.set_dummy_probe_from_locations(PLACES)
    recording.set_property("inter_sample_shift", DELAYS)
    return recording


def test_a_shared_signal_comes_out_the_same_on_all_channels():
    shared = np.tile(np.random.default_rng(0).normal(size=(60_000, 1)), 32)
    source, grid = as_source(recorded(shared, DELAYS), aligns=True), Grid(30_000)
    band_pass = Conditioner.band_pass(grid, (300, 6000), np.ones(32))
    aligned, lagging = (
        one.apply(source, grid.chunks(source)[0])[:, 1000:] for one in (band_pass, replace(band_pass, aligns=False))
    )
    assert aligned.std(0).mean() < 0.001 * aligned.std() and lagging.std(0).mean() > 0.1 * lagging.std()


def test_delays_that_were_undone_are_not_undone_again():
    traces = simulate(scattered_cells(8, 300), PLACES, seconds=3)[0].get_traces()
    lagging, saved_in_step = recorded(traces, DELAYS), recorded(traces, 0 * DELAYS)
    for recording in (lagging, spre.common_reference(lagging)):
        np.testing.assert_array_equal(as_source(recording, aligns=True).delays, DELAYS)
    for recording in (saved_in_step, spre.common_reference(spre.phase_shift(lagging))):
        assert as_source(recording, aligns=True).delays is None


def test_the_sorter_takes_shared_noise_out_of_lagging_channels(sort, tmp_path):
    clean, truth = simulate(scattered_cells(5, 300), PLACES, seconds=5)
    shared = np.random.default_rng(1).normal(0, 40, (clean.get_num_samples(), 1))
    whiteners = {}
    for name, delays in (("lagging", DELAYS), ("in step", 0 * DELAYS)):
        sorting, _ = sort(recorded(clean.get_traces() + shared, delays), folder=tmp_path / name)
        assert accuracies(truth, sorting).min() > 0.95
        whiteners[name] = Model.load(tmp_path / name / "sorter_output" / "model.npz").whitener
    np.testing.assert_allclose(*(one.channel_gains for one in whiteners.values()), rtol=0.02)
