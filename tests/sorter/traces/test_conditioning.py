import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from spikeinterface.core import NumpyRecording

from si_mci4sc.base.workers import Workers
from si_mci4sc.simulation import simulate, tetrode_cells
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.traces.survey import Survey
from tests.helpers import source_of

BAND = (200.0, 8000.0)


def filtered(conditioner, source):
    chunks = [conditioner.apply(source, chunk)[:, MARGIN:-MARGIN] for chunk in conditioner.grid.chunks(source)]
    return np.concatenate(chunks, axis=1)[:, : conditioner.grid.length(source, 0)]


@pytest.mark.parametrize("rate", [10_000, 24_414.0625, 30_000, 50_000])
def test_a_tone_keeps_its_phase_and_size_across_chunks_and_offset_and_hum_go(rate):
    times = np.arange(int(3 * rate)) / rate
    traces = np.sin(2 * np.pi * 1500 * times) + 2000 + np.sin(2 * np.pi * 50 * times)
    source = Source(NumpyRecording(traces[:, None], rate))
    out = filtered(Conditioner.band_pass(Grid(rate), BAND, np.ones(1)), source)[0]
    expected = np.sin(2 * np.pi * 1500 * np.arange(len(out)) / Grid(rate).rate)
    np.testing.assert_allclose(out[300:-300], expected[300:-300], atol=0.01)


@given(st.floats(7000, 60_000), st.integers(1, 200_000))
def test_chunks_own_every_sample_once(rate, length):
    source, grid = Source(NumpyRecording(np.zeros((length, 1), "int8"), rate)), Grid(rate)
    owned = np.array([(chunk.start + MARGIN, chunk.start + CHUNK - MARGIN) for chunk in grid.chunks(source)])
    assert owned[0, 0] == 0 and (owned[1:, 0] == owned[:-1, 1]).all()
    assert owned[-1, 0] * grid.ratio < length + grid.ratio and owned[-1, 1] * grid.ratio >= length


def test_coloured_shared_noise_becomes_white_and_private():
    source = source_of(simulate([], seconds=12)[0])
    whitener, _ = measure_noise(source, BAND, Workers())
    white = filtered(whitener, source)
    frequencies, power = signal.welch(white, whitener.grid.rate, nperseg=64)
    inside = (frequencies > 800) & (frequencies < 5500)
    np.testing.assert_allclose(power[:, inside] * whitener.grid.rate / 2, 1, atol=0.15)
    assert np.abs(np.corrcoef(white) - np.eye(4)).max() < 0.03


def test_the_noise_covariance_leaves_spikes_out():
    quiet, busy = (source_of(simulate(cells, seconds=12)[0]) for cells in ([], tetrode_cells(25)))
    expected = np.cov(filtered(Conditioner.band_pass(Grid(quiet.rate), BAND, np.ones(4)), quiet))
    np.testing.assert_allclose(measure_noise(busy, BAND, Workers())[1], expected, atol=0.08 * expected[0, 0])


def test_undo_returns_the_band_passed_waveform():
    cell = tetrode_cells()[0]
    whitener, _ = measure_noise(source_of(simulate([], seconds=5)[0]), BAND, Workers())
    clean = source_of(simulate([cell], seconds=1, noise=0, trains=[np.array([0.5])])[0])
    window = slice(10_000 - 60, 10_000 + 80)
    expected = filtered(Conditioner.band_pass(whitener.grid, BAND, np.ones(4)), clean)[:, window]
    undone = whitener.undo(filtered(whitener, clean)[:, window], np.arange(4))
    np.testing.assert_allclose(undone, expected, atol=0.01 * abs(cell.peak))


@pytest.mark.parametrize("length", [29, 30, 31, 45])
def test_a_plateau_of_a_millisecond_is_found_wherever_it_lies(length):
    noise = np.random.default_rng(0).normal(0, 20, (3000, 3)).astype(np.float32)
    survey = Survey.of([noise], 30_000, np.ones(3), 0)
    for start in range(1000, 1012):
        traces = noise.copy()
        traces[start : start + length, 1] = 99
        assert survey.mend(traces, artefacts=False)["cause"].tolist() == ["saturation"] * (length >= 30)
