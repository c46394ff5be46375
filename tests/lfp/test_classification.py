"""classify_sweeps as a whole, against simulated truth and a real depth profile."""

import os

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from scipy.io import loadmat
from sklearn.metrics import adjusted_rand_score

import si_mci4sc
from si_mci4sc.lfp import classify_sweeps
from si_mci4sc.simulation import EVOKED, evoked_experiment, pink_noise
from tests.helpers import run_examples

RATE = 5000
RECORDING, TIMES, SHAPES, DELAYS = evoked_experiment(60, noise=0.08)
TRACES = RECORDING.get_traces()
AMPLITUDES = [f"{name}_amplitude" for name in ("onset", "valley", "peak", "end")]


@pytest.fixture(scope="module")
def result():
    return si_mci4sc.lfp.classify_sweeps(RECORDING, TIMES)


def recorded(traces, **options):
    return si.NumpyRecording(traces, RATE, **options)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_defaults_recognise_and_cluster(seed):
    recording, times, shapes, _ = evoked_experiment(seed=seed)
    table = classify_sweeps(recording, times).table
    assert (table.recognized == (shapes >= 0)).mean() >= 0.95 and adjusted_rand_score(shapes, table.cluster) >= 0.9


def test_the_result_holds_the_true_landmarks_and_shapes(result):
    rows = result.table[SHAPES >= 0]
    valleys = np.array([waves[0][1] for waves in EVOKED])[SHAPES] + DELAYS
    assert np.abs(rows.valley_ms - valleys[SHAPES >= 0]).median() < 0.5
    assert rows.valley_amplitude.median() == pytest.approx(-400, rel=0.12)
    assert (np.diff(rows[["onset_ms", "valley_ms", "peak_ms", "end_ms"]]) >= 0).all()
    assert result.table[SHAPES < 0].valley_ms.isna().all() and set(result.table[SHAPES < 0].cluster) == {-1}
    true = [sum(h * np.exp(-(((result.times_ms - at) / w) ** 2) / 2) for h, at, w in waves) for waves in EVOKED]
    assert np.corrcoef(true, result.cluster_means[0])[:3, 3:].max(1).min() > 0.93
    assert np.corrcoef(result.templates[0], result.smoothed_templates[0])[0, 1] > 0.99
    counts = result.counts().loc[0]
    assert counts[["cluster_0", "cluster_1", "cluster_2"]].tolist() == sorted(np.bincount(SHAPES + 1)[1:])[::-1]


@pytest.mark.parametrize(
    "params",
    [
        {"recognition": "contour"},
        {"smoothing": "aic"},
        {"clustering": "som"},
        {"clustering": "agglomerative"},
        {"features": "landmarks", "num_clusters": 3},
    ],
)
def test_every_method_works(params):
    table = classify_sweeps(RECORDING, TIMES, **params).table
    assert (table.recognized == (SHAPES >= 0)).mean() >= 0.9
    assert adjusted_rand_score(SHAPES, table.cluster) > (0.5 if "features" in params else 0.8)


@pytest.mark.parametrize(("factor", "polarity"), [(1e-6, "negative"), (-3000.0, "positive")])
def test_units_offset_and_polarity_change_nothing(result, factor, polarity):
    table = classify_sweeps(recorded((TRACES.astype(float) + 900) * factor), TIMES, polarity=polarity).table
    table[AMPLITUDES] /= factor
    pd.testing.assert_frame_equal(table, result.table, rtol=1e-3, atol=1e-3)


def test_an_array_gives_what_its_recording_gives(result):
    sweeps = TRACES[np.rint(TIMES * RATE).astype(int)[:, None] + np.arange(-250, 1250), 0]
    table = classify_sweeps(sweeps, sampling_frequency=RATE).table
    pd.testing.assert_frame_equal(table.drop(columns="stimulus_s"), result.table.drop(columns="stimulus_s"))


def test_every_sweep_and_channel_keeps_its_row_in_the_order_given():
    traces = np.hstack([TRACES, 30 * pink_noise(len(TRACES), 1, np.random.default_rng(0))])
    traces[round(TIMES[-1] * RATE) + 100, 0] = np.nan
    times = 100 + np.concatenate([TIMES[::-1], [0.01, 99]])
    with pytest.warns(UserWarning, match=r"No response on 1 of 2 channels \(b\)"):
        table = classify_sweeps(recorded(traces, t_starts=[100], channel_ids=["a", "b"]), times).table
    assert table.channel.tolist() == ["a", "b"] * 62 and table.stimulus_s[::2].tolist() == times.tolist()
    assert table.reason[:2].tolist() == ["holds NaN", "no response on this channel"]
    assert set(table.reason[-4:]) == {"runs off the recording"}
    assert table.recognized[2:-4:2].tolist() == (SHAPES[-2::-1] >= 0).tolist()


def test_one_shape_is_one_cluster_unless_more_are_asked_for():
    recording, times, shapes, _ = evoked_experiment(150, seed=4)
    assert set(classify_sweeps(recording, times[shapes == 0]).table.cluster) == {0}
    assert set(classify_sweeps(recording, times[shapes == 0], num_clusters=2).table.cluster) == {0, 1}


@pytest.mark.parametrize(
    ("times", "params", "message"),
    [
        (TIMES * 1000, {}, "look like milliseconds"),
        (TIMES * RATE, {}, "like samples"),
        (TIMES[:5], {}, "Too few sweeps: 5"),
        (TIMES[:-1] + 0.3, {}, "No response"),
        ([*TIMES, np.nan], {}, "finite times"),
        (TIMES, {"clusterng": "som"}, "the parameters are"),
        (TIMES, {"valley_from_ms": 80}, "before valley_to_ms"),
        (TIMES, {"segment_index": 1}, "segment_index"),
    ],
)
def test_bad_input_is_refused_with_its_cause(times, params, message):
    with pytest.raises(ValueError, match=message):
        classify_sweeps(RECORDING, times, **params)


@pytest.mark.skipif("SI_MCI4SC_BARREL" not in os.environ, reason="SI_MCI4SC_BARREL does not name the depth profile")
def test_the_valley_of_a_real_profile_is_found_within_a_millisecond():
    profile, rng = loadmat(os.environ["SI_MCI4SC_BARREL"])["pot1"].T[20:], np.random.default_rng(0)
    profile = profile - profile[:90].mean(0)
    profile = profile[:, profile[100:].min(0) < -200]
    delays, samples = rng.normal(0, 1.5, 40), np.arange(len(profile))
    sweeps = np.array(
        [[np.interp(samples - 2 * delay, samples, depth) for depth in profile.T] for delay in delays]
    ).transpose(0, 2, 1) * rng.normal(1, 0.15, (40, 1, 1))
    sweeps += 20 * pink_noise(sweeps[..., 0].size, profile.shape[1], rng).reshape(sweeps.shape)
    table = classify_sweeps(sweeps, sampling_frequency=2000, ms_before=45).table
    errors = np.abs(table.valley_ms.to_numpy().reshape(40, -1) - (profile.argmin(0) / 2 - 45 + delays[:, None]))
    assert profile.shape[1] > 10 and np.median(errors, axis=0).max() < 1 and (errors < 1).mean() > 0.95


def test_the_examples_of_the_manual(tmp_path):
    names = run_examples("sweeps.md", tmp_path, recording=RECORDING, stimulus_times=TIMES)
    assert names["result"].table.recognized.sum() == (SHAPES >= 0).sum()
