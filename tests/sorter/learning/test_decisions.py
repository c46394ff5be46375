"""Splits, merges, moves, drops and discoveries, on made-up tables."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from si_mci4sc.sorter.learning.assignment import reassigned
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.discovery import by_template, count_alike, unexplained
from si_mci4sc.sorter.learning.dropping import needed
from si_mci4sc.sorter.learning.regrouping import merge, split
from si_mci4sc.sorter.learning.templates import fit_template
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.chunks import STEP
from tests.tables import (
    CHUNKS,
    LAYOUT,
    VARIABILITY,
    WORKERS,
    agreement,
    cluster_of,
    library_of,
    moved,
    repeated,
    spike,
    table_of,
)

FIRST, SECOND = spike(0, 20), spike(1, 16)


def cluster(shape, count, seed=0, **options):
    return cluster_of(repeated([shape], [count])[0], seed=seed, **options)


@pytest.mark.parametrize("counts", [(300, 300, 300, 300), (1000, 200, 40, 15)])
def test_a_cluster_is_split_into_its_cells(counts):
    waveforms, labels = repeated([spike(cell, 14) for cell in range(4)], counts)
    found = merge(split(cluster_of(waveforms), VARIABILITY), VARIABILITY, WORKERS)
    assert len(found) == 4 and agreement(found, labels) > 0.98


def test_halves_of_a_cell_are_merged_though_one_is_cut_later_and_a_neighbour_is_not():
    halves = cluster(FIRST, 200), cluster(spike(0, 20, delay=1.5), 100, seed=1)
    found = merge([*halves, cluster(moved(FIRST, SECOND, 4.5), 200, seed=2)], VARIABILITY, WORKERS)
    assert sorted(map(len, found)) == [200, 300]
    assert np.linalg.norm(max(found, key=len).shape[np.argsort(max(found, key=len).channels)] - FIRST) < 1


def test_the_stages_of_a_drifting_cell_are_merged_and_cells_that_only_take_turns_are_not():
    times = np.linspace(0, CHUNKS * STEP - 1, 900)
    drifting = np.array([moved(FIRST, SECOND, distance) for distance in np.linspace(0, 10, 900)])
    for waveforms, count in ((drifting, 1), (np.repeat(drifting[[0, -1]], 450, 0), 2)):
        stages = [cluster_of(waveforms[rows], times=times[rows], seed=rows[0]) for rows in np.split(np.arange(900), 2)]
        assert len(merge(stages, VARIABILITY, WORKERS)) == count


def test_cells_are_told_apart_in_a_noise_that_is_loud_in_other_directions():
    rng, loud = np.random.default_rng(0), np.array([spike(cell, 7) for cell in (0, 2, 3)])
    waveforms, labels = repeated([2 * FIRST, moved(2 * FIRST, np.roll(SECOND, 5, 1), 12), 0 * FIRST], [200, 200, 400])
    table = table_of(waveforms + np.tensordot(rng.standard_normal((800, 3)), loud, 1))
    table.rows["noise"], table.waveforms["stands_for"][400:] = 30, 0
    snippets = Snippets.of(table, LAYOUT)
    found = merge(split(Cluster.of(snippets), VARIABILITY), VARIABILITY, WORKERS)
    assert len(found) == 2 and agreement(found, labels[:400]) > 0.97
    blind = merge(split(Cluster.of(replace(snippets, sweeps=None)), VARIABILITY), VARIABILITY, WORKERS)
    assert len(blind) != 2 or agreement(blind, labels[:400]) < 0.9


def test_snippets_move_to_their_likeliest_cluster():
    waveforms, labels = repeated([spike(0, 9), moved(spike(0, 9), SECOND, 5)], [500, 500])
    snippets, is_first = Snippets.of(table_of(waveforms), LAYOUT), np.arange(1000) < 350
    found = [Cluster.of(snippets[is_first]), Cluster.of(snippets[~is_first])]
    assert agreement(found, labels) == 0.85
    assert agreement(reassigned(reassigned(found, WORKERS), WORKERS), labels) > 0.98


def is_needed(last):
    clusters = [cluster(FIRST, 600, 1), cluster(SECOND, 500, 2), last]
    kept = needed(library_of(clusters), clusters, VARIABILITY, WORKERS).tolist()
    assert kept[:2] == [0, 1]
    return 2 in kept


@pytest.mark.parametrize("count", [20, 250])
def test_a_sum_of_two_cells_is_dropped_be_it_chance_or_synchrony(count):
    assert not is_needed(cluster(FIRST + spike(1, 16, delay=3), count))


def test_a_cell_is_no_sum_of_its_own_rare_small_spikes():
    clusters = [cluster(share * spike(0, 90), count) for share, count in ((1, 900), (0.6, 60), (0.4, 50))]
    assert 0 in needed(library_of(clusters), clusters, VARIABILITY, WORKERS)


def test_a_copy_is_dropped_and_a_rare_or_a_close_cell_is_kept():
    assert not is_needed(cluster(FIRST, 40))
    assert is_needed(cluster(spike(2, 12), 15)) and is_needed(cluster(moved(FIRST, spike(3, 1), 6), 100))


def test_a_cell_is_kept_though_its_rivals_explain_the_small_spikes_around_it():
    small, rng = spike(2, 8), np.random.default_rng(0)
    beside = np.array([np.roll(small, lag, 1) for lag in rng.choice([*range(-30, -12), *range(12, 40)], 300)])
    clusters = [
        cluster(FIRST, 2000),
        cluster(small, 2000, 1),
        cluster_of(moved(FIRST, spike(3, 1), 4) + beside, seed=2),
    ]
    assert needed(library_of(clusters), clusters, VARIABILITY, WORKERS).tolist() == [0, 1, 2]


def test_the_peaks_of_a_loud_noise_are_dropped_and_a_cell_in_it_is_kept():
    peaks, cell = spike(2, 60), spike(3, 60)
    clusters = [cluster(shape, 50, seed, noise=10.0) for seed, shape in enumerate((peaks, -peaks, cell))]
    assert needed(library_of(clusters), clusters, VARIABILITY, WORKERS).tolist() == [2]


def test_a_rare_cell_is_discovered_among_events_no_two_of_which_agree():
    rough = 6 * np.random.default_rng(0).standard_normal((400, *FIRST.shape))
    snippets = Snippets.of(table_of(np.concatenate([rough, repeated([FIRST], [15])[0]])), LAYOUT)
    assert [own.records["row"].tolist() for own in unexplained(snippets, 12, WORKERS)] == [list(range(400, 415))]


def test_many_events_are_compared_within_bounded_sets():
    rng = np.random.default_rng(0)
    points = (10 * rng.standard_normal((40_000, 16))).astype("f4")
    points[:30] = points[0] + rng.standard_normal((30, 16))
    counts = count_alike(points, np.ones(len(points)))
    assert (counts[:30] >= 5).sum() >= 24 and counts[30:].max() < 5
    assert count_alike(np.zeros((5000, 16), "f4"), np.ones(5000)).max() <= 1024


def test_a_cell_is_learned_from_its_calm_moments_unless_it_has_none():
    table = table_of(repeated([FIRST], [200])[0], templates=np.arange(200) // 100)
    table.rows["noise"][60:] = 9
    assert [len(own) for own in by_template(Snippets.of(table, LAYOUT))] == [60, 100]


def test_a_template_has_its_cells_mean_rate_spread_and_drift():
    rng, times = np.random.default_rng(0), np.linspace(0, CHUNKS * STEP - 1, 800)
    amplitudes = np.linspace(0.8, 1.2, 800) + rng.normal(0, 0.08, 800)
    template = fit_template(cluster_of(amplitudes[:, None, None] * FIRST, times=times), CHUNKS * STEP).template
    assert np.linalg.norm(template.shape[np.argsort(template.channels)] - FIRST) < 1
    assert template.rate == pytest.approx(800 / (CHUNKS * STEP))
    assert np.sqrt(template.covariance[0, 0]) == pytest.approx(0.08 * 20, abs=0.35)
    np.testing.assert_allclose(template.track[:, 1], np.interp(template.track[:, 0], [0, CHUNKS], [-4, 4]), atol=1.3)


def test_a_cluster_travels_with_only_its_own_features_and_gives_the_same_parts():
    whole = cluster_of(repeated([FIRST, SECOND], [500, 500])[0])
    part = Cluster.of(whole.snippets[450:550])
    sent = pickle.loads(pickle.dumps(part))
    assert len(sent.snippets.features) == 100
    for here, there in zip(split(part, VARIABILITY), split(sent, VARIABILITY), strict=True):
        np.testing.assert_array_equal(here.mean, there.mean)
