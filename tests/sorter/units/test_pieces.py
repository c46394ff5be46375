"""Which templates are pieces of one cell, or parts of one spike."""

from dataclasses import replace

import numpy as np
import pytest
from si_mci4sc.sorter.units.pieces import are_one_train, near_pairs, odds_of_one_pause, odds_of_pieces
from si_mci4sc.sorter.units.slips import odds_of_slips

from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.simulation import poisson_train
from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import MARGIN, STEP, Chunk, Grid
from si_mci4sc.sorter.units.parts import find_tails
from tests.tables import moved, spike


@pytest.mark.parametrize("seed", range(5))
def test_only_trains_that_hand_over_at_one_rate_are_one(seed):
    rng = np.random.default_rng(seed)
    train, other, slow = (poisson_train(rate, 60, rng) for rate in (10, 10, 2))
    assert are_one_train(train[train % 30 < 20], train[train % 30 >= 20])
    assert not are_one_train(train, other)
    assert not are_one_train(train[train < 30], slow[slow > 30])
    assert not are_one_train(train[train % 20 < 7], other[(other - 10) % 20 < 7])


def test_a_cell_is_followed_through_segments():
    train = poisson_train(10, 60, np.random.default_rng(0))
    clock = on_one_clock((train // 15).astype(int), 0) + 20_000 * (train % 15)
    for handover in (30, 40):  # at the end of a segment, and within one
        assert are_one_train(clock[train < handover], clock[train >= handover])


PER_MS = 20.0


def template_of(shape, towards=None, track=None):
    """Whose spikes vary a little in size, and perhaps fill the way towards another shape."""
    changes = [0.03 * shape] + ([] if towards is None else [0.29 * (towards - shape)])
    template = make_template(np.arange(4), shape, np.array(changes), 5e-4)
    if track is None:
        return template
    offsets = np.outer([-0.5, -0.5, 0.5, 0.5], track * template.mean)
    return replace(template, track=np.column_stack([[0, 25, 32, 57], offsets]))


@pytest.mark.parametrize(("noises", "is_masked"), [((1, 1), False), ((1, 10), True), ((10, 10), False)])
def test_a_waveform_known_only_in_a_loud_noise_may_be_a_like_one_on_a_field(noises, is_masked):
    shapes = spike(0, 60), moved(spike(0, 60), spike(1, 1), 35)
    (pair,) = near_pairs([replace(template_of(one), noise=noise) for one, noise in zip(shapes, noises, strict=True)])
    assert pair.is_masked == is_masked


@pytest.mark.parametrize(("aside", "is_path"), [(2, True), (14, False)])
def test_a_template_between_two_others_closes_their_gaps(aside, is_path):
    first, last = spike(0, 60), moved(spike(0, 60), spike(1, 1), 22)
    shapes = first, moved((first + last) / 2, spike(3, 1), aside), last
    pairs = {pair[1:3]: pair for pair in near_pairs([template_of(one) for one in shapes])}
    assert [pair.has_gap for pair in pairs.values()] == [not is_path] * 3
    assert [ends for ends, pair in pairs.items() if pair.is_bridged] == [(0, 2)] * is_path


def odds(a, b, trains, fills=False):
    (pair,) = near_pairs([template_of(a, b if fills else None), template_of(b, a if fills else None)])
    trains = tuple(20_000 * train for train in trains)
    return odds_of_pieces(pair, trains, trains, PER_MS)


FIRST = spike(0, 60)
SECOND = moved(FIRST, spike(1, 60), 22)


@pytest.mark.parametrize("seed", range(3))
def test_pieces_of_a_regular_train_are_one_and_two_such_trains_are_not(seed):
    rng = np.random.default_rng(seed)
    train, other = (np.cumsum(rng.normal(period, 0.01, 200)) for period in (0.1, 0.11))
    is_first = rng.random(200) < 0.5
    assert odds(FIRST, SECOND, (train[is_first], train[~is_first])) > 3
    assert odds(FIRST, SECOND, (train, other)) < 0


@pytest.mark.parametrize("seed", range(3))
def test_a_pulsing_cell_is_one_only_if_its_waveforms_fill_the_gap(seed):
    rng = np.random.default_rng(seed)
    train, other = (poisson_train(8, 90, rng) for _ in range(2))
    halves = train[train * 6 % 1 < 0.5], train[train * 6 % 1 >= 0.5]
    assert odds(FIRST, SECOND, halves, fills=True) > 3 > odds(FIRST, SECOND, halves)
    assert odds(FIRST, SECOND, (train, other), fills=True) < 0


@pytest.mark.parametrize(("change", "is_sure"), [(0.15, True), (0.0, False)])
def test_a_handover_is_a_slip_only_if_the_other_cells_change_with_it(change, is_sure):
    rng = np.random.default_rng(0)
    train, other = (20_000 * poisson_train(10, 60, rng) for _ in range(2))
    templates = [template_of(FIRST), template_of(SECOND), template_of(spike(3, 40), track=change)]
    timeline = Timeline(Grid(20_000), [Chunk(0, STEP * n - MARGIN, n) for n in range(58)], np.full(58, STEP + MARGIN))
    trains = [train[train < 600_000], train[train >= 600_000], other]
    (value,) = odds_of_slips(timeline, templates, trains, near_pairs(templates)).values()
    assert (value == np.inf) == is_sure and value > 0


@pytest.mark.parametrize(
    ("lag_ms", "jitter_ms", "apart_um", "is_tail"),
    [(0.7, 0.02, 700, True), (0.7, 0.2, 700, False), (-0.5, 0.15, 20, True), (4, 0.02, 20, False)],
    ids=["down the axon", "synchrony", "two parts", "a doublet"],
)
def test_what_is_a_part_of_another_spike(lag_ms, jitter_ms, apart_um, is_tail):
    rng = np.random.default_rng(0)
    train, distances = 20_000 * poisson_train(8, 60, rng), apart_um * (1 - np.eye(4))
    templates = [template_of(FIRST), replace(template_of(0.7 * SECOND), channels=np.array([1, 0, 2, 3]))]
    tails = find_tails(
        templates, [train, train + PER_MS * rng.normal(lag_ms, jitter_ms, len(train))], distances, PER_MS
    )
    assert {part: tail.leader for part, tail in tails.items()} == ({1: 0} if is_tail else {})


@pytest.mark.parametrize("seed", range(5))
def test_only_one_cells_trains_keep_one_refractory_period(seed):
    rng = np.random.default_rng(seed)
    train, other = (1000 * PER_MS * poisson_train(20, 120, rng) for _ in range(2))
    is_first = rng.random(len(train)) < 0.5
    assert odds_of_one_pause(train[is_first], train[~is_first], PER_MS) > 3
    assert odds_of_one_pause(train[is_first], other, PER_MS) < -3
