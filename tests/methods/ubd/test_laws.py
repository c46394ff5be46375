"""The laws of intervals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from si_mci4sc.methods.ubd.laws import GAMMA, GAUSSIAN, LOGNORMAL, Law, best_law, best_mean, best_variance

LAWS = {GAUSSIAN: stats.norm(1000, 200), GAMMA: stats.gamma(1.2, scale=800), LOGNORMAL: stats.lognorm(1.3, scale=400)}


@given(st.integers(0, 1000))
def test_eq_5_13_and_5_15_are_the_numerical_maxima(seed):
    rng = np.random.default_rng(seed)
    intervals, normal, inverse_gamma = rng.normal(50, 10, 6), rng.uniform(20, 80, 2), rng.uniform(1, 5, 2) * [1, 40]

    def falls(mean, variance):
        priors = stats.norm.logpdf(mean, normal[0], normal[1] ** 0.5)
        priors += stats.invgamma.logpdf(variance, inverse_gamma[0], scale=inverse_gamma[1])
        return -priors - stats.norm.logpdf(intervals, mean, variance**0.5).sum()

    mean = optimize.minimize_scalar(lambda mean: falls(mean, 90), bounds=(0, 200)).x
    variance = optimize.minimize_scalar(lambda variance: falls(45, variance), bounds=(1, 2000)).x
    assert best_mean(intervals, 90, normal) == pytest.approx(mean, rel=1e-4)
    assert best_variance(intervals, 45, inverse_gamma) == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize("name", LAWS)
def test_each_law_has_scipys_density_and_is_chosen_for_its_own_intervals(name):
    truth = LAWS[name]
    intervals = truth.rvs(3000, np.random.default_rng(0))
    np.testing.assert_allclose(Law(name, truth.mean(), truth.var()).costs(intervals), -2 * truth.logpdf(intervals))
    law = best_law(intervals, 1e-3, 0.8, Law.poisson(1e-3))
    assert law.name == name and law.mean == pytest.approx(truth.mean(), rel=0.1)


def test_pauses_do_not_widen_a_regular_law_and_the_regularity_limit_holds():
    intervals = LAWS[GAUSSIAN].rvs(1000, np.random.default_rng(0))
    law = best_law(np.append(intervals, [9e3, 2e4, 5e4]), 1e-3, 0.8, Law.poisson(1e-3))
    assert law.name == GAUSSIAN and law.variance**0.5 == pytest.approx(200, rel=0.1)
    assert best_law(intervals, 1e-3, 0.1, Law.poisson(1e-3)).name != GAUSSIAN
