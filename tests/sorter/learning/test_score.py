"""One cell or two, on made-up features."""

import numpy as np
import pytest
from scipy import optimize, stats

from si_mci4sc.sorter.learning.lines import fit_lines
from si_mci4sc.sorter.learning.score import Spikes, best_division, firing_gain, gain_of_two
from si_mci4sc.sorter.traces.chunks import CHUNK

SIZE = 12.0


def one_cell(rng, count):
    """On 48 axes, of which the first is its amplitude."""
    return rng.standard_normal((count, 48)) + SIZE * np.eye(48)[0] * rng.normal(1, 0.06, (count, 1))


def in_question(features):
    mean = features.mean(0).astype("f4")
    return Spikes(features.astype("f4") - mean, mean, np.arange(len(features), dtype=float), SIZE, 0.04, 4)


@pytest.mark.parametrize("count", [40, 300, 3000])
@pytest.mark.parametrize("kind", ["plain", "heavy tails", "drifting", "with outliers"])
def test_one_cell_is_rarely_divided(kind, count):
    rng, divided = np.random.default_rng(0), 0
    for _ in range(10):
        features = one_cell(rng, count)
        features[:, 1:] *= np.sqrt(8 / rng.chisquare(8, (count, 1))) if kind == "heavy tails" else 1
        features[:, 1] += (kind == "drifting") * np.linspace(-3, 3, count) * (count > 40)
        features[: count // 200] += (kind == "with outliers") * 5 * rng.standard_normal((count // 200, 48))
        divided += best_division(in_question(features)).gain > 0
    assert divided <= 1


@pytest.mark.parametrize(("share", "distance"), [(0.5, 2.6), (0.15, 3.5), (0.02, 8)])
def test_two_cells_are_divided_about_as_well_as_can_be(share, distance):
    rng = np.random.default_rng(1)
    features, is_second = one_cell(rng, 1500), rng.random(1500) < share
    features[is_second, 1] += distance
    best = features[:, 1] > distance / 2 + np.log((1 - share) / share) / distance
    gain, second = best_division(in_question(features))
    assert (
        gain > 0 and max((second == is_second).mean(), (second != is_second).mean()) > (best == is_second).mean() - 0.02
    )


def test_a_division_that_only_fits_the_noise_does_not_hold_on_other_spikes():
    features = one_cell(np.random.default_rng(2), 40)
    centred = features - features.mean(0)
    along = centred @ np.linalg.svd(centred)[2][0]
    assert along.var() > 3.5 and gain_of_two(in_question(features), along > 0) < 0


def test_one_cell_on_a_line_has_the_likelihood_that_brute_force_finds():
    line, cap = np.random.default_rng(3).normal(5, 1.3, 2000), 4.0

    def cost(values):
        density = stats.t.pdf(line, 19, values[0], values[1] * np.sqrt(17 / 19))
        return -np.log(density + 0.002 / (20 * np.sqrt(cap))).sum()

    one = fit_lines(line[None], np.zeros((0, 2000)), 1.0, np.array([cap]), np.zeros(1))[0][0]
    assert one == pytest.approx(-optimize.minimize(cost, [5, 1.3]).fun, rel=0.005)


def test_firing_tells_two_cells_from_the_halves_of_one():
    rng = np.random.default_rng(4)
    first, second = (np.cumsum(60 + rng.exponential(900, 2000)) / CHUNK for _ in range(2))
    order = np.argsort(both := np.append(first, second))
    assert firing_gain(both[order], order >= 2000) > 20
    assert firing_gain(first, rng.random(2000) < 0.5) < -20
