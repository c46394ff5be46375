"""Each kind of evidence that two trains are one cell's points the right way."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from si_mci4sc.sorter.units.variants import (
    Likeness,
    odds_of_one_cell,
    order_evidence,
    orphan_evidence,
    position_evidence,
    refractory_evidence,
    shape_evidence,
)

from si_mci4sc.simulation import poisson_train
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import MARGIN, STEP, Grid

TIMELINE = Timeline(Grid(20_000), [], np.full(200, MARGIN + STEP))
FIRST, OTHER = (20_000 * poisson_train(10, 210, np.random.default_rng(seed)) for seed in (0, 1))


def test_two_halves_of_a_train_respect_one_refractory_period():
    assert refractory_evidence(TIMELINE, FIRST[::2], FIRST[1::2]) > 10
    assert refractory_evidence(TIMELINE, FIRST, OTHER) < -10


def test_late_spikes_follow_and_others_do_not():
    assert order_evidence(FIRST, FIRST[::5] + 100, 2000) > 50 and order_evidence(FIRST, OTHER, 2000) < -20


def test_a_widened_copy_in_the_same_place_counts_for_a_burst():
    assert shape_evidence(0.99, 1.5) > shape_evidence(0.99, 1) and shape_evidence(0.99, 1.5) > 0 > shape_evidence(
        0.8, 1.5
    )
    assert position_evidence(0.999, 4) > 0 > position_evidence(0.95, 4) > position_evidence(1, 1)


def test_runs_of_late_spikes_follow_a_first_one_and_another_cells_do_not():
    rare = FIRST[::10]
    assert orphan_evidence(rare, rare[::2] + 150, 2000, TIMELINE.duration) > 50
    assert orphan_evidence(rare, OTHER[::10], 2000, TIMELINE.duration) < -50


@given(st.floats(-15, 5), st.floats(-15, 5), st.integers(1, 12), st.booleans())
def test_giving_up_early_changes_no_odds_that_matter(same, widened, step, is_late):
    second, likeness = (FIRST + 100 if is_late else OTHER)[::step], Likeness(same, widened, 0.0, 1.0)
    whole, hasty = (odds_of_one_cell(TIMELINE, FIRST, second, likeness, least) for least in (-np.inf, -1.5))
    assert hasty == whole if whole >= -1.5 else hasty < -1.5
