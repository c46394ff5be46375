"""Errors from confidences and refractory periods, against trains with a known share of intruders."""

import numpy as np
import pytest

from si_mci4sc.simulation import poisson_train
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import MARGIN, STEP, Grid
from si_mci4sc.sorter.units.quality import judge

TIMELINE, SECONDS = Timeline(Grid(20_000), [], np.full(1000, MARGIN + STEP)), 1000 * STEP / 20_000


def train(rng, rate, error):
    rates = [rate * (1 - error)] + [rate * error / 3] * 3 * (error > 0)
    return 20_000 * np.sort(np.concatenate([poisson_train(one, SECONDS, rng) for one in rates]))


def test_a_merge_that_confidences_cannot_see_breaks_the_refractory_period():
    rng = np.random.default_rng(0)
    errors, is_good = judge(TIMELINE, [train(rng, 10, error) for error in (0, 0.3)], np.zeros(2), np.zeros(2))
    assert errors == pytest.approx([0, 0.3], abs=0.12) and is_good.tolist() == [True, False]


@pytest.mark.parametrize("factor", [1, 3])
def test_busy_units_tell_how_far_the_confidences_of_a_quiet_one_hold(factor):
    rng = np.random.default_rng(1)
    trains = [train(rng, rate, 0.05 * factor) for rate in (0.5, *[20] * 8)]
    errors, is_good = judge(TIMELINE, trains, np.full(9, 0.05), np.zeros(9))
    assert errors[0] == pytest.approx(0.05 * factor, rel=0.35) and is_good[0] == (factor == 1)


def test_clear_cells_do_not_vouch_for_a_mass_of_faint_ones():
    rng = np.random.default_rng(2)
    trains = [train(rng, 0.5, 0.3), *(train(rng, 20, 0.03) for _ in range(8))]
    errors, is_good = judge(TIMELINE, trains, np.array([0.13, *[0.04] * 8]), np.array([0.1, *[0] * 8]))
    assert errors[0] == pytest.approx(0.3, abs=0.06) and errors[1:] == pytest.approx([0.03] * 8, abs=0.02)
    assert is_good.tolist() == [False, *[True] * 8]


@pytest.mark.parametrize(("rate", "is_good"), [(1, True), (0.03, False)])
def test_a_heap_of_false_spikes_in_a_loud_noise_counts_for_what_it_holds(rate, is_good):
    own, heap = train(np.random.default_rng(3), rate, 0), 1e6 + 30.0 * np.arange(8)
    times = np.sort(np.append(own, heap))
    quality = judge(TIMELINE, [times], np.zeros(1), np.zeros(1), [np.where(np.isin(times, heap), 9, 1)])
    assert quality.is_good[0] == is_good
