"""The ways of finding coincidences, against brute force."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from si_mci4sc.base.trains import close_pairs, count_between, densest, pairs_between

TRAINS = st.lists(st.integers(0, 60), max_size=25).map(lambda times: np.sort(np.array(times, float)))
REACHES = st.integers(1, 20)


@given(TRAINS, REACHES)
def test_close_pairs(train, reach):
    lags = train - train[:, None]
    found = np.hstack(list(close_pairs(train, reach))).T
    assert sorted(found.tolist()) == np.argwhere(np.triu(lags < reach, 1)).tolist()


@given(TRAINS, TRAINS, REACHES)
def test_pairs_and_counts_between_two_trains(times, train, reach):
    lags = train - times[:, None]
    is_near = (lags >= -reach) & (lags < reach)
    assert np.column_stack(pairs_between(times, train, reach)).tolist() == np.argwhere(is_near).tolist()
    assert count_between(train, times - reach, times + reach).tolist() == is_near.sum(1).tolist()


@given(TRAINS.filter(len), REACHES)
def test_densest(values, width):
    crowd = densest(values[::-1], width)
    assert np.ptp(crowd) < width and len(crowd) == max(((values >= x) & (values < x + width)).sum() for x in values)
