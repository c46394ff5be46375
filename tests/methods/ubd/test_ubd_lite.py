"""The sorter."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from si_mci4sc.simulation import WIRE, Cell, simulate, tetrode_cells, wire_cells
from tests.helpers import accuracies, column_probe, scattered_cells


def regular(rng, rate, seconds, spread=0.1):
    train = np.cumsum(rng.normal(1, spread, round(2 * rate * seconds)) / rate)
    return train[train < seconds - 0.01]


def test_the_prior_tells_apart_regular_cells_with_nearly_equal_waveforms(sort):
    rng, cells = np.random.default_rng(0), [Cell((0, 0, 20), -100, width) for width in (0.12, 0.165)]
    recording, truth = simulate(cells, WIRE, seconds=40, noise=12, trains=[regular(rng, r, 40) for r in (14, 17)])
    (sorting, results), (plain, plain_results) = (sort(recording, "ubd_lite", firing_prior=on) for on in (True, False))
    assert 1 - accuracies(truth, sorting).mean() < 0.5 * (1 - accuracies(truth, plain).mean())
    np.testing.assert_allclose(np.sort(results.firing_laws["mean_ms"]), [1000 / 17, 1000 / 14], rtol=0.02)
    np.testing.assert_allclose(results.firing_laws["sd_ms"] / results.firing_laws["mean_ms"], 0.1, atol=0.02)
    # Confidences are probabilities: they add up to the number of spikes that are right.
    accuracy = accuracies(truth, plain).mean()
    assert 1 - plain_results.spikes["confidence"].mean() == pytest.approx((1 - accuracy) / (1 + accuracy), rel=0.4)


def test_poisson_and_bursting_cells_and_a_pause_are_not_harmed(sort):
    rng, cells = np.random.default_rng(0), wire_cells()
    steady, bursts = regular(rng, 20, 30), (np.arange(0.1, 29.8, 0.23)[:, None] + [0, 0.004, 0.009]).ravel()
    trains = [steady[(steady < 10.2) | (steady > 13.6)], bursts, np.cumsum(0.003 + rng.exponential(0.06, 400))]
    recording, truth = simulate(cells, WIRE, seconds=30, trains=trains)
    sorting, results = sort(recording, "ubd_lite")
    assert accuracies(truth, sorting).min() > 0.98 and results.firing_laws["law"][2] == "gamma"


def test_the_refractory_period_is_kept(sort):
    train = (
        np.arange(0.1, 9.8, 0.1)[:, None] + np.random.default_rng(0).uniform(0.004, 0.009, (97, 1)) * [0, 1]
    ).ravel()
    recording = simulate(wire_cells()[:1], WIRE, seconds=10, trains=[train])[0]
    counts = [len(sort(recording, "ubd_lite", refractory_ms=ms)[1].spikes) for ms in (1, 10)]
    assert counts[0] == len(train) and counts[1] == pytest.approx(len(train) / 2, abs=5)


def test_a_long_probe_and_waveforms_that_change_slowly(sort):
    recording, truth = simulate(scattered_cells(8, 300), column_probe(32), seconds=8)
    assert accuracies(truth, sort(recording, "ubd_lite")[0]).min() > 0.97
    cells = [replace(cell, rate=15) for cell in tetrode_cells()[:4]]
    recording, truth = simulate(cells, seconds=40, drift=lambda time, _: 0.25 * (time - 20))
    assert accuracies(truth, sort(recording, "ubd_lite")[0]).min() > 0.97


@dataclass(frozen=True)
class MotorUnit(Cell):
    """Phases of `width_ms` each, under an envelope of about 8 ms."""

    def waveform(self, milliseconds):
        envelope = np.cos(np.pi * np.clip(milliseconds / 8, -0.5, 0.5)) * (0.6 + 0.4 * np.exp(-(milliseconds**2)))
        return envelope * np.cos(np.pi * milliseconds / self.width_ms + self.rebound * milliseconds**2 / 4)


@pytest.mark.parametrize("seed", range(2))
def test_needle_emg(sort, seed):
    rng = np.random.default_rng(seed)
    units = [MotorUnit((0, 0, 20), *shape) for shape in ((300, 0.8, 0.5), (-200, 1.3, -0.4), (150, 0.55, -0.8))]
    trains = [regular(rng, rate, 30, 0.15) for rate in (9, 11, 13)]
    recording, truth = simulate(units, WIRE, seconds=30, sampling_rate=10_000, trains=trains, seed=seed)
    sorting, results = sort(recording, "ubd_lite")
    assert np.ptp(results.template_times_ms) > 7 and len(sorting.unit_ids) == 3
    assert accuracies(truth, sorting, 1.2).min() > 0.95  # a positive wave is timed at the trough beside its peak
