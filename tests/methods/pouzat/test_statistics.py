"""The paper's simulations (figs. 2 to 5), and false alarms on data that obeys its model."""

import numpy as np
import pytest
from scipy import linalg, signal, stats

from si_mci4sc.methods.pouzat import jitter
from si_mci4sc.methods.pouzat.examination import Sweeps, put_to_tests
from si_mci4sc.methods.pouzat.noise import QUANTILES, check_noise, covariance_of, whitener_of
from si_mci4sc.methods.pouzat.silence import correlation_functions
from si_mci4sc.methods.pouzat.statistics import (
    chi2_test,
    dip_test,
    misclassification,
    projection_test,
    residuals,
    sd_test,
)

LENGTH = 45
POINTS = np.arange(-jitter.MARGIN, LENGTH + jitter.MARGIN) - 14.0
CORE = slice(jitter.MARGIN, -jitter.MARGIN)
WHITE = np.eye(LENGTH, dtype=np.float32)


def spike(x, height=8.0, width=2.0):
    return height * (np.exp(-((x / width) ** 2) / 2) - 0.4 * np.exp(-(((x - 4 * width) / (2 * width)) ** 2) / 2))


@pytest.fixture
def two_units():
    """Fig. 2: 300 and 200 events in white noise, and that noise alone."""
    rng = np.random.default_rng(0)
    shapes = spike(POINTS[CORE]), spike(POINTS[CORE], 4.5, 2.5)
    return [shape + rng.normal(size=(n, 1, LENGTH)) for shape, n in zip((*shapes, 0), (300, 200, 3000), strict=True)]


def distances(events):
    return residuals(events - events.mean(0), WHITE, np.zeros((1, LENGTH))).chi2


def test_fig_2_the_sd_is_flat_only_for_each_unit_alone(two_units):
    first, second, noise = two_units
    together = sd_test(np.concatenate([first, second]), noise)
    gap = np.abs(first.mean(0) - second.mean(0)).max()
    assert together.p < 1e-10 and together.sd.max() == pytest.approx(np.sqrt(1 + 0.6 * 0.4 * gap**2), rel=0.08)
    for alone in (sd_test(first, noise), sd_test(second, noise)):
        assert alone.p > 0.05 and np.abs(alone.sd - 1).max() < 0.2


def test_fig_3a_chi2_follows_its_law_only_for_each_unit_alone(two_units):
    first, second, noise = two_units
    ratio, p = chi2_test(distances(np.concatenate([first, second])), distances(noise))
    assert ratio > 1.15 and p < 1e-10
    for unit in (first, second):
        assert chi2_test(distances(unit), distances(noise))[1] > 0.05
        assert stats.kstest(distances(unit), stats.chi2(LENGTH).cdf).pvalue > 0.05


def test_fig_3b_projections_are_two_unit_gaussians_or_one_for_a_split(two_units):
    first, second, noise = (events[:, 0] for events in two_units)
    apart = projection_test(first, second, noise)
    truth = np.linalg.norm(spike(POINTS[CORE]) - spike(POINTS[CORE], 4.5, 2.5))
    assert apart.distance == pytest.approx(truth, rel=0.05) and apart.p > 0.05
    assert stats.kstest(apart.first + apart.distance / 2, "norm").pvalue > 0.05
    assert projection_test(first[:150], first[150:], noise).distance < 0.7
    cut = projection_test(first[first[:, 14] > 8], first[first[:, 14] <= 8], noise)
    assert cut.distance < 2 and cut.sd < 0.85 and cut.p < 1e-3


def test_misclassification_is_the_normal_tail_at_half_the_distance():
    assert [round(100 * misclassification(d), 1) for d in (2.5, 3.29, 5)] == [10.6, 5.0, 0.6]


def test_fig_4_jitter_raises_the_sd_by_the_slope_and_is_cancelled():
    delays = np.random.default_rng(0).uniform(-0.5, 0.5, 300)
    sweeps = spike(POINTS - delays[:, None])[:, None].astype(np.float32)
    by_slope = np.abs(jitter.slope(spike(POINTS))) * delays.std()
    np.testing.assert_allclose(sweeps[:, 0, CORE].std(0), by_slope, atol=0.1 * by_slope.max())
    events, found = jitter.cancel_jitter(sweeps, WHITE)
    assert events.std(0).max() < 0.03 * by_slope.max()
    np.testing.assert_allclose(found - found.mean(), delays - delays.mean(), atol=0.02)


def coloured(rng, count, length):
    """Two channels of AR(1) noise, of which the second hears the first two samples late."""
    x = signal.lfilter([1], [1, -0.7], rng.normal(size=(count, 2, length + 40)))
    return np.stack([x[:, 0, 40:], x[:, 1, 40:] + 0.8 * x[:, 0, 38:-2]], axis=1).astype(np.float32)


def test_the_covariance_is_that_of_the_process_and_knows_which_channel_leads():
    covariance = covariance_of(correlation_functions(coloured(np.random.default_rng(0), 4000, 40), 20))
    lags = np.arange(20) - np.arange(20)[:, None]
    own, late = 0.7 ** np.abs(lags) / 0.51, 0.8 * 0.7 ** np.abs(lags - 2) / 0.51
    np.testing.assert_allclose(covariance, np.block([[own, late], [late.T, 1.64 * own]]), atol=0.08)


def test_fig_5_whitened_noise_has_chi2_norms_and_third_moments_of_sd_one_over_root_n():
    rng = np.random.default_rng(1)
    whitener = whitener_of(covariance_of(correlation_functions(coloured(rng, 6000, 90), LENGTH)))
    checks = check_noise(coloured(rng, 2000, LENGTH).reshape(2000, -1) @ whitener.T)
    assert checks.freedom == 90 and checks.chi2_p > 0.01 and checks.moment_p > 0.01
    assert checks.moment_sd == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(checks.chi2, stats.chi2(90).ppf(QUANTILES), rtol=0.03)


def test_each_check_catches_noise_that_breaks_the_model():
    rng = np.random.default_rng(0)
    changing = rng.normal(size=(2000, 40)) * rng.choice([0.8, 1.17], (2000, 1))
    skewed = (rng.exponential(size=(2000, 8)) ** 2 - 2) / np.sqrt(20) @ linalg.hadamard(8) / np.sqrt(8)
    assert check_noise(changing).chi2_p < 1e-6 and check_noise(skewed).moment_p < 1e-6


def test_a_dip_measures_the_spikes_that_a_threshold_missed():
    rng = np.random.default_rng(0)
    peaks = rng.normal(size=5000)
    dip = dip_test(peaks[peaks > np.quantile(peaks, 0.3)], rng.normal(size=5000))
    assert dip.p < 1e-10 and dip.missed == pytest.approx(0.3, abs=0.05)


def smooth_noise(rng, count, length):
    return signal.lfilter(signal.firwin(21, 0.5), [1], rng.normal(size=(count, 2, length + 20)))[..., 20:]


@pytest.fixture(scope="module")
def whitener():
    sweeps = smooth_noise(np.random.default_rng(0), 3000, 90).astype(np.float32)
    return whitener_of(covariance_of(correlation_functions(sweeps, LENGTH)))


def one_unit(rng, whitener, strict, amplitude_sd):
    shapes = spike(POINTS - rng.uniform(-0.5, 0.5, (150, 1, 1))) * [[1], [0.6]]
    sweeps = shapes * rng.normal(1, amplitude_sd, (150, 2, 1)) + smooth_noise(rng, 150, len(POINTS))
    noise = smooth_noise(rng, 400, LENGTH).astype(np.float32)
    return put_to_tests([sweeps.astype(np.float32)], [Sweeps.of(noise, whitener)], strict)[0]


def assert_nominal(p_values):
    for level in (0.01, 0.05, 0.2):
        assert stats.binomtest(int((np.array(p_values) < level).sum()), len(p_values), level).pvalue > 0.002


@pytest.mark.parametrize(("strict", "amplitude_sd"), [(True, 0), (False, 0.15)])
def test_false_alarms_of_the_sd_and_chi2_tests_are_nominal(whitener, strict, amplitude_sd):
    rng = np.random.default_rng(0)
    units = [one_unit(rng, whitener, strict, amplitude_sd) for _ in range(300)]
    assert_nominal([unit.sd.p for unit in units])
    assert_nominal([unit.chi2_p for unit in units])
    if strict:
        assert_nominal([unit.dip.p for unit in units])


def test_false_alarms_of_the_projection_test_and_the_noise_checks_are_nominal():
    rng = np.random.default_rng(0)
    clouds = [(rng.normal(size=(n, 30)) + shift for n, shift in ((150, 0), (100, 1), (400, 0))) for _ in range(400)]
    assert_nominal([projection_test(*cloud).p for cloud in clouds])
    checks = [check_noise(rng.normal(size=(300, 40))) for _ in range(300)]
    assert_nominal([check.chi2_p for check in checks])
    assert_nominal([check.moment_p for check in checks])


def test_varying_amplitudes_fail_the_strict_model_and_are_measured(whitener):
    unit = one_unit(np.random.default_rng(0), whitener, strict=True, amplitude_sd=0.15)
    assert unit.sd.p < 1e-6 and unit.chi2_p < 1e-3
    assert np.hypot(unit.amplitude_sd, unit.shape_sd) == pytest.approx(0.15, abs=0.04)
