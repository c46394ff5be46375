"""Brief faults are found, masked no wider than they are, and bridged without a trace."""

import numpy as np
import pytest
import spikeinterface.core as si
from hypothesis import given
from hypothesis import strategies as st

from si_mci4sc.sorter.traces.faults import FAULT, join_faults
from si_mci4sc.sorter.traces.source import Source

RATE, SAMPLES = 30_000, 90_000
SLOW = 1500 * np.sin(np.arange(SAMPLES) / 900)[:, None]


def noise(channels=4, seed=0, samples=SAMPLES):
    return 40 * np.random.default_rng(seed).standard_normal((samples, channels))


def source_of(*segments):
    return Source(si.NumpyRecording([np.round(traces).astype("int16") for traces in segments], RATE))


@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize("filling", ["zeros", "held", "line"])
def test_lost_packets_are_found_however_they_were_filled(filling, channels):
    traces, starts = np.round(noise(channels) + SLOW), np.arange(500, SAMPLES - 500, 700)
    for start in starts:
        line = np.linspace(traces[start - 1], traces[start + 15], 17)[1:-1]
        traces[start : start + 15] = {"zeros": 0, "held": traces[start - 1], "line": line}[filling]
    mended, faults = source_of(traces).mended(0, 0, SAMPLES)
    assert set(faults["cause"]) == {"gap"} and len(faults) == len(starts)
    assert np.abs(faults["start"] - starts).max() <= 3 and np.abs(faults["stop"] - starts - 15).max() <= 3
    middles = (mended - SLOW)[starts + 7]
    assert middles.std() < 12  # a line between two noisy samples would leave 28, and zeros 1000


@pytest.mark.parametrize("sd", [1, 40])
def test_noise_and_clipped_spikes_are_no_gaps(sd):
    traces = noise(1) * sd / 40
    traces[1000:1040, 0] -= 20 * sd * np.hanning(40)
    assert not len(source_of(np.maximum(traces, -12 * sd)).mended(0, 0, SAMPLES)[1])


def test_a_shock_is_masked_only_while_it_rings():
    traces, after = noise(), np.arange(900) / RATE
    wave = 20_000 * (after < 3e-4) + 3000 * np.exp(-after / 0.001) * np.sin(2 * np.pi * 900 * after)
    traces[3000:3900] += (wave + 1500 * np.exp(-after / 0.006))[:, None] * [1, 0.9, 0.8, 0.7]
    traces[20_000] += 8000  # a click
    (_, start, stop, *_), (_, first, last, *_) = source_of(traces).mended(0, 0, SAMPLES)[1].tolist()
    assert 2990 < start <= 3000 and 2 < (stop - 3000) / RATE * 1000 < 3.3  # its changes fall to 5 SDs after 2.3 ms
    assert first <= 20_000 < last < first + 12


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 60), st.integers(1, 9), st.sampled_from(["gap", "NaN"]))))
def test_joined_faults_cover_the_same_samples_and_never_touch(spans):
    def samples(table):
        return {(segment, cause, at) for segment, start, stop, cause, _ in table.tolist() for at in range(start, stop)}

    table = np.array([(segment, start, start + length, cause, 4) for segment, start, length, cause in spans], FAULT)
    joined = join_faults([table])
    assert samples(joined) == samples(table)
    assert len(joined) == sum((segment, cause, at - 1) not in samples(table) for segment, cause, at in samples(table))


def test_a_loop_and_a_doubled_segment_are_repeats():
    clip = noise(samples=40_001)
    looped = source_of(np.vstack([clip, clip, clip[:9000], noise(seed=1, samples=500)]))
    assert looped.repeats[["segment_index", "start", "stop"]].tolist() == [(0, 40_001, 89_002)]
    doubled = source_of(clip, noise(seed=1), clip)
    assert doubled.repeats[["segment_index", "start", "stop"]].tolist() == [(2, 0, 40_001)]
    assert not len(source_of(noise()).repeats)
