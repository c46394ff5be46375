"""Which templates are one cell, on made-up trains."""

import numpy as np
import pytest

from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.sorter.units.grouping import group_templates
from si_mci4sc.sorter.units.one_cell import order_in_bursts, turns_of
from tests.sorter.units.made_up import SECONDS, SETTING, template_of, train
from tests.tables import WORKERS, moved, spike

FIRST = spike(0, 40)
SECOND = moved(FIRST, spike(1, 40), 9)
seeds = pytest.mark.parametrize("seed", range(3))


def grouped(trains, fills=False):
    templates = [
        template_of(FIRST, trains[0], SECOND if fills else None),
        template_of(SECOND, trains[1], FIRST if fills else None),
    ]
    return group_templates(SETTING, templates, list(trains), WORKERS)


@seeds
def test_alike_halves_of_a_busy_train_are_one_cell_and_two_such_trains_are_not(seed):
    rng = np.random.default_rng(seed)
    one, other = train(30, rng), train(15, rng)
    is_first = rng.random(len(one)) < 0.5
    assert grouped((one[is_first], one[~is_first]), fills=True)[0].labels.tolist() == [0, 0]
    units, kin = grouped((one[is_first], other), fills=True)
    assert sorted(units.labels) == [0, 1] and kin.partners.tolist() == [-1, -1] and kin.elsewhere.max() < 0.1


@seeds
def test_a_pulsing_cell_is_one(seed):
    times = train(8, np.random.default_rng(seed))
    assert grouped((times[times * 0.003 % 1 < 0.5], times[times * 0.003 % 1 >= 0.5]), fills=True)[
        0
    ].labels.tolist() == [0, 0]


def turns(a, b):
    order = np.argsort(times := np.append(a, b))
    return turns_of(np.diff(times[order]), order >= len(a))


@seeds
def test_the_turns_of_one_train_differ_from_those_of_two(seed):
    rng, half = np.random.default_rng(seed), 500 * SECONDS
    one, other, slow = train(10, rng), train(10, rng), train(2, rng)
    handed_over = turns(one[one < half], one[one >= half])
    assert handed_over["turns"] < -6 and handed_over["rate_ratio"] < 0.15 and handed_over["wait"] < 8
    assert turns(one, other)["turns"] == pytest.approx(0, abs=0.06)
    assert turns(one[one < half], slow[slow > half])["rate_ratio"] == pytest.approx(np.log(5), abs=0.2)
    assert turns(one[one < half - 5000], other[other > half])["wait"] > 40


def test_the_time_between_segments_is_no_wait():
    times = 20 * train(10, np.random.default_rng(0))
    clock = on_one_clock((times // 1e6).astype(int), 0) + times % 1e6
    found = turns(clock[times < 2e6], clock[times >= 2e6])
    assert found["wait"] == 0 and found["rate_ratio"] < 0.15


def test_late_spikes_come_after_the_first_and_another_cells_anywhere():
    rng = np.random.default_rng(0)
    first, other = train(3, rng), train(3, rng)
    assert order_in_bursts(first, first[::3] + 6, 15) > 10 > 3 > abs(order_in_bursts(first, other, 15))
    assert order_in_bursts(first[::3] + 6, first, 15) < -10
