"""The plots of trains against counts by hand."""

import numpy as np
import pytest

from si_mci4sc.simulation import poisson_train
from si_mci4sc.views.report.firing_plots import correlogram, correlogram_range, responses


def heights(plot):
    return plot._marks[0][1][0, 1:-1:2, 1]


def test_a_correlogram_counts_every_pair_once():
    a, b = (poisson_train(20, 30, np.random.default_rng(seed)) for seed in range(2))
    for other in (a, b):
        lags, reach = (other - a[:, None]).ravel(), correlogram_range(a, other, 30)
        expected = np.histogram(lags[lags != 0], 60, (-reach, reach))[0]
        np.testing.assert_array_equal(heights(correlogram("", a, other, 30)), expected)


@pytest.mark.parametrize(("train", "reach"), [(np.arange(6000) / 300, 0.01), (np.arange(200) / 12, 0.3)])
def test_the_range_shows_a_regular_trains_rhythm(train, reach):
    assert correlogram_range(train * 0.99, train, train[-1]) == reach


def test_a_psth_is_a_rate_over_what_was_sorted():
    train, events = np.arange(0.0005, 60, 0.001), np.arange(2.0, 58, 2)
    train = train[(train < 20.2) | (train > 30.7)]
    raster, psth = responses("tone", events, train, [np.array([0, 30.7]), np.array([20.2, 60])])
    np.testing.assert_allclose(heights(psth), 1000, rtol=0.03)
    assert "of 28 events" in raster.title
