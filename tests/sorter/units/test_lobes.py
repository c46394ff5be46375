"""A spike that is wider than a template, and was learned around each of its ends."""

import numpy as np
import pytest
from si_mci4sc.sorter.units.lobes import find_lobes

from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.units.parts import Tail

SITES, REACH = np.arange(12), 8
FAR_LAG = 3.0  # samples by which the far end follows the near one


def wide_spike(near, far, delay):
    """(sites, samples), with ends of these sizes at sites 2 and 9."""

    def end(size, site, lag):
        time = (np.arange(40) - 16 - lag) / 2.5
        return size * np.outer(np.exp(-((SITES - site) ** 2) / 8), (time**2 - 1) * np.exp(-(time**2) / 2))

    return end(near, 2, delay) + end(far, 9, delay + FAR_LAG)


def learned(sizes, home):
    """A template around one end, and a tail that takes what it leaves at the other. Each is timed at its own end."""
    delays = {2: 0.0, 9: -FAR_LAG}
    own, others = (np.argsort(np.abs(SITES - site))[:REACH] for site in (home, 11 - home))
    left = wide_spike(*sizes, delays[11 - home])
    left[own] = 0
    shapes = (own, wide_spike(*sizes, delays[home])[own]), (others, left[others])
    return [make_template(channels, shape, np.array([0.03 * shape]), 5e-4) for channels, shape in shapes]


TAILS = {1: Tail(0, FAR_LAG, False), 3: Tail(2, -FAR_LAG, False)}


def test_the_two_ends_of_one_spike_are_found_with_their_lag():
    assert find_lobes(learned((6, 5.5), 2) + learned((6, 5.5), 9), TAILS) == [(0, 2, -FAR_LAG)]


@pytest.mark.parametrize(
    ("one", "other"), [((6, 3), (3, 6)), ((6, 5), (12, 13)), ((6, -5), (6, 6))], ids=["mirrored", "larger", "unlike"]
)
def test_two_cells_that_each_reach_to_the_other_stay_two(one, other):
    assert find_lobes(learned(one, 2) + learned(other, 9), TAILS) == []
