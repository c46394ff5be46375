"""The correlogram against brute force, and its chance level against trains that are known to be independent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from si_mci4sc.base.correlogram import EDGES_MS, REFRACTORY, Correlogram
from si_mci4sc.simulation import poisson_train


@given(st.integers(0, 1000), st.integers(0, 60), st.integers(0, 60), st.sampled_from([0, 1.5]))
def test_it_counts_each_pair_once(seed, first, second, dead_ms):
    rng, edges = np.random.default_rng(seed), np.maximum(EDGES_MS, dead_ms)
    a, b = (np.sort(rng.uniform(0, 400, count)) for count in (first, second))
    for found, lags in (
        (Correlogram.of(a, b, dead_ms), a[:, None] - b),
        (Correlogram.of(a, None, dead_ms), np.triu(a[:, None] - a)),
    ):
        assert found.counts.tolist() == np.histogram(np.abs(lags[lags != 0]), edges)[0].tolist()


@pytest.mark.parametrize("share_awake", [1, 0.2])
def test_independent_cells_meet_by_chance_though_they_sleep_together(share_awake):
    trains = [poisson_train(30, 2000, np.random.default_rng(seed)) for seed in range(2)]
    a, b = (1000 * train[train / 100 % 1 < share_awake] for train in trains)
    met, chance = (found := Correlogram.of(a, b)).within(REFRACTORY)
    assert met == pytest.approx(chance, rel=0.1)
    assert found.bunching(len(a) * len(b), 2e6) == pytest.approx(-np.log(share_awake), abs=0.05)


def test_only_the_halves_of_one_train_keep_one_refractory_period():
    rng = np.random.default_rng(0)
    train, other = (1000 * poisson_train(20, 120, rng) for _ in range(2))
    is_first = rng.random(len(train)) < 0.5
    assert Correlogram.of(train[is_first], train[~is_first]).within(REFRACTORY).refractory > 10
    assert Correlogram.of(train[is_first], other).within(REFRACTORY).refractory < -10
