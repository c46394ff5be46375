"""Each step of the chain, on signals whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from si_mci4sc.lfp.alignment import Noise
from si_mci4sc.lfp.clustering import Clusterer
from si_mci4sc.lfp.landmarks import landmarks, valley_of
from si_mci4sc.lfp.params import SweepParams
from si_mci4sc.lfp.recognition import best_threshold
from si_mci4sc.lfp.smoothing import smooth
from si_mci4sc.lfp.sweeps import from_array

SAMPLES = np.arange(300.0)


def bell(at, width):
    return np.exp(-(((SAMPLES - at) / width) ** 2) / 2)


def test_the_low_pass_removes_a_fast_wave_and_delays_nothing():
    wave = -bell(150, 20)
    found = from_array([7 + wave + np.sin(SAMPLES * np.pi * 0.8)], 10_000, SweepParams(ms_before=5))
    inside = (found.times_ms > 0) & (found.times_ms < 20)
    np.testing.assert_allclose(
        found.traces[0, inside, 0], np.interp(found.times_ms, SAMPLES / 10 - 5, wave)[inside], atol=0.01
    )


def test_the_landmarks_of_straight_lines():
    wave = np.interp(SAMPLES, [40, 60, 100, 200], [0, -1, 0.5, 0])
    found = landmarks(wave, 20, valley_of(wave, slice(20, 150)), 30)
    np.testing.assert_allclose(found, [42, 60, 100, 190], atol=1.01)  # a wave begins and ends at a tenth of its height


@given(st.floats(-9, 9), st.floats(0.3, 3))
def test_the_matched_filter_finds_delay_and_size(delay, size):
    fit = Noise(np.ones(200)).fit(size * bell(100 + delay, 8)[None], np.array([-bell(100, 8), bell(100, 8)]), 10)
    assert (fit.template[0], fit.delay[0], fit.scale[0]) == pytest.approx((1, delay, size), abs=0.02)


def test_aic_finds_the_number_of_gaussians():
    clean = 0.5 * bell(150, 25) - bell(60, 8)
    noise, sd = np.random.default_rng(0).normal(0, 0.02, 300), np.full(300, 0.02)
    exact, noisy = smooth(clean, sd), smooth(clean + noise, sd)
    assert exact.order == 2 and np.abs(exact.aic - clean).max() < 1e-3
    assert max((noisy.aic - clean).std(), (noisy.average - clean).std()) < 0.4 * noise.std()


def test_the_threshold_is_near_that_of_bayes():
    rng = np.random.default_rng(0)
    scores = np.concatenate([rng.normal(0, 1, 500), rng.normal(5, 1, 4500)])
    assert best_threshold(scores, rng.normal(0, 1, 2000)) == pytest.approx(2.5 - np.log(9) / 5, abs=0.2)


@pytest.mark.parametrize(
    "params",
    [
        *({"metric": m} for m in ("uncentered_correlation", "euclidean", "manhattan", "minkowski", "chebyshev")),
        *({"objective": objective} for objective in ("variance", "ratio")),
        *({"clustering": "agglomerative", "linkage": linkage} for linkage in ("average", "single", "complete")),
        {"clustering": "som"},
    ],
)
def test_three_clouds_are_three_clusters(params):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, 2], [30, 20, 10])
    points = 14 * np.eye(3, 6)[labels] + rng.normal(size=(60, 6))
    assert adjusted_rand_score(labels, Clusterer(points, SweepParams(**params)).labels()) == 1
