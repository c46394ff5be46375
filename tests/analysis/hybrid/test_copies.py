"""A copy is a new cell of its unit's size, at the times that are said."""

from types import SimpleNamespace

import numpy as np
import pytest

from si_mci4sc.analysis.hybrid.copies import Donor, add_copy
from si_mci4sc.analysis.hybrid.moves import Move, choose_move
from tests.helpers import column_probe

TIMES = (np.arange(96) - 40) / 20
SHAPE = -np.exp(-((TIMES / 0.2) ** 2)) + 0.3 * np.exp(-(((TIMES - 0.5) / 0.3) ** 2))


@pytest.mark.parametrize(
    "positions", [np.zeros((1, 2)), np.zeros((4, 2)), column_probe(24)], ids=["wire", "tetrode", "probe"]
)
def test_a_copy_keeps_its_size_and_is_no_known_cell(positions):
    count = len(positions)
    cells = np.array(
        [np.outer(SHAPE, size * 0.5 ** np.abs(np.arange(count) - at % count)) for size, at in ((15, 10), (7, 13))]
    )
    move = choose_move(0, cells, TIMES, np.eye(count), positions, np.random.default_rng(0))
    copy = move.of(cells[0], TIMES, TIMES, np.ones(count))
    assert copy.min() == pytest.approx(cells[0].min(), rel=0.02)
    assert np.linalg.norm(cells - copy, axis=(1, 2)).min() > 8


def test_spikes_are_added_with_their_own_weights_and_keep_their_intervals():
    waveforms = np.array([np.outer(SHAPE, [1, 0]), np.outer(SHAPE, [0, 1])])
    donor = Donor(np.array([1.0, 1.02, 1.5]), np.array([[10.0, 0], [20, 5], [30, 15]]), waveforms)
    spikes, seconds = donor.train(0, 3, 3, np.random.default_rng(3))
    results = SimpleNamespace(sampling_frequency=30_000, template_times_ms=TIMES, noise_covariance=np.eye(2))
    traces, samples = np.zeros((90_000, 2), np.float32), np.round(30_000 * seconds).astype(int)
    add_copy(traces, donor, spikes, samples, Move(np.array([1, 0]), 1.0), results)
    np.testing.assert_allclose(traces[samples], SHAPE[40] * donor.weights[spikes, ::-1], atol=0.05)
    np.testing.assert_allclose(np.diff(seconds), [0.02, 0.48])
