import numpy as np
import pytest

from benchmarks.real_cells import replayed


def test_a_replay_has_its_cells_at_their_times_in_noise_of_the_given_covariance(tmp_path):
    sites = np.array([[43, 0], [11, 0], [59, 20], [27, 20]])
    waveform = -200 * np.outer(np.exp(-(((np.arange(61) - 20) / 4) ** 2)), [0.3, 0.2, 0.3, 1])
    intervals = np.random.default_rng(0).integers(20_000, 60_000, 500)
    np.savez(tmp_path / "cells.npz", waveforms=[waveform], sites=[sites], intervals=intervals, counts=[500])
    np.savez(tmp_path / "noise.npz", spatial=0.6 * np.eye(384) + 0.4, temporal=0.5 ** np.arange(100))
    recording, truth = replayed(tmp_path, 8, 20, 0)
    traces = recording.get_traces(return_in_uV=True)
    np.testing.assert_array_equal(recording.get_traces(0, 29_990, 60_010), recording.get_traces()[29_990:60_010])
    is_quiet = np.ones(len(traces), bool)
    is_quiet[truth.to_spike_vector()["sample_index"][:, None] + np.arange(-20, 20)] = False
    quiet = traces[is_quiet]
    assert quiet.std() == pytest.approx(9, rel=0.03) and np.corrcoef(quiet.T)[0, 5] == pytest.approx(0.4, abs=0.03)
    assert np.corrcoef(quiet[1:, 0], quiet[:-1, 0])[0, 1] == pytest.approx(0.5, abs=0.03)
    troughs = [
        np.median(traces[truth.get_unit_spike_train(unit), channel])
        for unit, channel in zip(truth.unit_ids, truth.get_property("channel"), strict=True)
    ]
    assert np.sum(np.array(troughs) < -160) == 10  # the near cells
