"""One cloud or two."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from si_mci4sc.learning.clustering import Axes
from si_mci4sc.learning.mixture import Cloud, fit_laws, fit_several, halves, likelier_as_two

SIZE = 12.0


def spikes(rng, count):
    """Of one cell, on 48 axes, of which the first is its amplitude."""
    return rng.standard_normal((count, 48)) + SIZE * np.eye(48)[0] * rng.normal(1, 0.06, (count, 1))


def division(features):
    cloud = Cloud.of(Axes.of(features), np.arange(len(features), dtype=float), SIZE, 0.04)
    return likelier_as_two(cloud, halves(cloud), 12)


@pytest.mark.parametrize("count", [40, 300, 3000])
@pytest.mark.parametrize("kind", ["plain", "heavy tails", "drifting", "in louder noise"])
def test_one_cell_is_rarely_divided(kind, count):
    rng, divided = np.random.default_rng(0), 0
    for _ in range(10):
        features = spikes(rng, count)
        features[:, 1:] *= {"heavy tails": np.sqrt(8 / rng.chisquare(8, (count, 1))), "in louder noise": 1.5}.get(
            kind, 1
        )
        features[:, 1] += (kind == "drifting") * np.linspace(-3, 3, count)
        divided += division(features) is not None
    assert divided <= 1


@pytest.mark.parametrize(("share", "distance"), [(0.5, 2.6), (0.15, 3.5)])
def test_two_cells_with_no_valley_between_them_are_divided_about_as_well_as_can_be(share, distance):
    rng = np.random.default_rng(1)
    features, is_second = spikes(rng, 1500), rng.random(1500) < share
    features[is_second, 1] += distance
    best = features[:, 1] > distance / 2 + np.log((1 - share) / share) / distance
    agreement = (division(features) == is_second).mean()
    assert max(agreement, 1 - agreement) > (best == is_second).mean() - 0.02


@given(st.integers(0, 1000))
def test_the_likelihood_never_falls(seed):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((200, 3)) + 3 * (rng.random((200, 1)) < 0.3)
    guess = rng.random(200) < 0.5
    cloud = Cloud(points, np.zeros((200, 0)), 20.0, 0.05, np.zeros(3))
    assert (np.diff(fit_laws(cloud, np.array([guess, ~guess], float)).likelihoods) > -1e-6).all()


def test_fits_side_by_side_are_those_made_alone():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((400, 12)) + 2 * (rng.random((400, 1)) < 0.3)
    cloud = Cloud.of(Axes.of(features), np.arange(400.0), SIZE, 0.04)
    starts = np.array([[guess, ~guess] for guess in (*halves(cloud), rng.random(400) < 0.5)], float)
    together = fit_several(cloud, starts)
    assert len({len(laws.likelihoods) for laws in together}) > 1
    for start, laws in zip(starts, together, strict=True):
        np.testing.assert_allclose(laws.likelihoods, fit_laws(cloud, start).likelihoods, rtol=1e-4)
