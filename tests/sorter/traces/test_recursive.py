"""The recursive band-pass is SciPy's."""

import numpy as np
import pytest
import spikeinterface.core as si
from scipy import signal

from si_mci4sc.plugin.spike_band import filtering_quickly, spike_band
from si_mci4sc.sorter.traces.recursive import both_ways


@pytest.mark.parametrize(
    ("channels", "dtype", "level"), [(1, "float64", 1e9), (4, "int16", 20_000), (11, "float32", 0)]
)
def test_it_gives_what_sosfiltfilt_does_away_from_the_ends(channels, dtype, level):
    steps = np.random.default_rng(0).standard_normal((2, 5000, channels))
    traces = (level + 20 * steps[0] + 10 * steps[1].cumsum(0)).astype(dtype)
    sections = signal.butter(5, [300, 6000], "band", fs=30_000, output="sos")
    expected = signal.sosfiltfilt(sections, traces.astype(float), axis=0)
    np.testing.assert_allclose(both_ways(sections, traces)[500:-500], expected[500:-500], atol=0.01)


@pytest.mark.parametrize("delays", [None, np.arange(4) / 4])
def test_it_stands_in_for_spikeinterfaces_filter_only_meanwhile(delays):
    recording = spike_band(si.generate_recording(4, durations=[1.0], seed=0), delays, None)
    own = recording.get_traces(0, 5000, 9000)
    with filtering_quickly(recording):
        quick = recording.get_traces(0, 5000, 9000)
    assert 0 < np.abs(quick - own).max() < 1e-3 * own.std()
    np.testing.assert_array_equal(recording.get_traces(0, 5000, 9000), own)
