"""Weighing and tones, on noise whose covariance is known."""

import numpy as np
import pytest

from si_mci4sc.simulation import TETRODE, tetrode_cells
from si_mci4sc.sorter.matching.bank import Matches
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.matching.weighing import Weigher
from si_mci4sc.sorter.traces.chunks import BLOCK, CHUNK
from si_mci4sc.sorter.traces.noise_bursts import BIN, find_noise_bursts, spectra_of, weighed
from si_mci4sc.sorter.traces.tones import may_hold_tones, tones_in
from tests.helpers import BEFORE, LENGTH, bank_of, block_spectra, shape_of

PATCH, LOUD = [np.arange(4)], slice(6000, 12_000)
SEEDS = pytest.mark.parametrize("seed", range(4))


def noise_and_burst(seed):
    """White noise, the same with a burst 30 times as loud along one direction, and that direction."""
    rng = np.random.default_rng(seed)
    calm, direction = rng.standard_normal((4, CHUNK), np.float32), np.linalg.qr(rng.standard_normal((4, 1)))[0][:, 0]
    loud = calm.copy()
    loud[:, LOUD] += 30 * np.outer(direction, rng.standard_normal(6000))
    return calm, loud, direction


def test_frames_hold_all_the_energy():
    traces = np.pad(np.random.default_rng(0).standard_normal((2, 10 * BIN)), ((0, 0), (BIN, BIN)))
    assert (spectra_of(traces) ** 2).sum() == pytest.approx((traces**2).sum(), rel=1e-5)


@SEEDS
def test_a_burst_is_found_and_whitened_and_the_rest_is_left(seed):
    calm, loud, direction = noise_and_burst(seed)
    assert not find_noise_bursts(calm, PATCH)
    bursts = find_noise_bursts(loud, PATCH)
    assert abs(bursts[0].samples.start - LOUD.start) < 200 and abs(bursts[-1].samples.stop - LOUD.stop) < 200
    whitened = weighed(loud, bursts, 0.5)
    np.testing.assert_allclose(np.cov(whitened[:, LOUD]), np.eye(4), atol=0.15)
    np.testing.assert_array_equal(whitened[:, :5700], loud[:, :5700])
    aside = (np.eye(4) - np.outer(direction, direction)) @ (weighed(loud, bursts) - calm)[:, LOUD]
    assert aside.std() < 0.15


def test_lone_spikes_are_no_burst():
    traces = noise_and_burst(0)[0]
    for start in range(500, CHUNK - 500, 300):
        traces[:, start : start + LENGTH] += shape_of(tetrode_cells()[0], TETRODE)
    assert not find_noise_bursts(traces, PATCH)


@SEEDS
def test_room_is_the_energy_aside_from_the_loud_direction(seed):
    _, loud, direction = noise_and_burst(seed)
    templates, bank = bank_of(tetrode_cells(), TETRODE)
    weights = Weigher(bank, Window(BEFORE, LENGTH), loud.shape).weights(find_noise_bursts(loud, PATCH))
    aside = [1 - ((direction @ one.basis[0]) ** 2).sum() for one in templates]
    np.testing.assert_allclose(weights[:, 9000 // BIN], aside, rtol=0.12, atol=0.02)
    assert (weights[:, :150] == 1).all()


def test_spikes_under_a_burst_come_back_without_it():
    calm, traces, _ = noise_and_burst(0)
    cell, spikes = tetrode_cells()[0], np.zeros_like(traces)
    for start in range(6300, 11_700, 400):
        spikes[:, start : start + LENGTH] += shape_of(cell, TETRODE)
    traces += spikes
    weigher = Weigher(bank_of(tetrode_cells(), TETRODE)[1], Window(BEFORE, LENGTH), traces.shape)
    weigher.calm(traces, find_noise_bursts(traces, PATCH), Matches.empty(0), lambda *_: None)
    assert (traces - spikes)[:, LOUD].std() < calm.std()
    assert (traces * spikes).sum() / (spikes**2).sum() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("cycles", [0.02, 0.0513, 0.2])
def test_a_gliding_tone_is_taken_out(cycles):
    calm, time = noise_and_burst(0)[0], np.arange(CHUNK)
    tone = (5 * np.sin(2 * np.pi * cycles * time * (1 + 0.01 * time / CHUNK))).astype(np.float32)
    assert may_hold_tones(block_spectra(calm + tone, BLOCK)).all()
    assert (tones_in(calm + tone) - tone)[:, 256:-256].std() < 0.3


def test_noise_and_a_regular_train_of_giants_hold_no_tone():
    traces = noise_and_burst(0)[0]
    assert not may_hold_tones(block_spectra(traces, BLOCK)).any()
    for start in range(0, CHUNK - LENGTH, 200):
        traces[:, start : start + LENGTH] += 5 * shape_of(tetrode_cells()[0], TETRODE)
    assert tones_in(traces).std() < 0.02 * traces.std()
