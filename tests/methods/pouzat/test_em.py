"""The mixture, the search for superpositions, and the sorter."""

import itertools
import os
from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.core as si
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from si_mci4sc.methods.pouzat.mixture import OUTLIER, best_mixture, fit_mixture
from si_mci4sc.methods.pouzat.superposition import explain_by_pairs
from si_mci4sc.simulation import TETRODE, WIRE, simulate, tetrode_cells, wire_cells
from si_mci4sc.sorter.matching.peeling import spikes_of
from tests.helpers import LENGTH, accuracies, bank_of, column_probe, scattered_cells, shape_of


def clouds(rng, sizes, spacing=7.0):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return rng.normal(size=(len(labels), 8)) + spacing * np.eye(8)[labels] + 3, labels


@given(st.integers(0, 1000), st.sampled_from(["noise", "cluster"]))
def test_the_likelihood_never_falls(seed, covariance):
    rng = np.random.default_rng(seed)
    points = clouds(rng, [300, 200, 200], 3)[0]
    fit = fit_mixture(points, np.eye(4)[:, rng.integers(3, size=700)] + 1e-3, covariance, np.full(700, -30.0))
    assert len(fit.likelihoods) > 1 and np.diff(fit.likelihoods).min() > -1e-6


def test_the_likelihood_is_that_of_eq_7():
    points, labels = clouds(np.random.default_rng(0), [300, 200])
    fit = fit_mixture(points, np.eye(3)[:, labels], "noise", np.full(500, -1e3), steps=1)
    terms = [
        np.log((labels == k).mean()) + stats.multivariate_normal(points[labels == k].mean(0)).logpdf(points)
        for k in range(2)
    ]
    assert fit.likelihoods[0] - 500 * 4 * np.log(2 * np.pi) == pytest.approx(special.logsumexp(terms, axis=0).sum())


@pytest.mark.parametrize("sizes", [[500], [300, 200], [400, 200, 100, 60, 30]])
def test_bic_finds_the_number_of_units_among_outliers(sizes):
    rng = np.random.default_rng(0)
    points, labels = clouds(rng, sizes)
    found = best_mixture(np.vstack([points, rng.normal(3, 6, (30, 8))]), "noise").labels
    assert found.max() + 1 == len(sizes) and (found[-30:] == OUTLIER).mean() > 0.9
    assert sum(np.bincount(found[:-30][labels == k] + 1)[1:].max() for k in range(len(sizes))) > 0.98 * len(labels)


def test_a_cluster_covariance_keeps_a_drawn_out_cloud_whole():
    points = np.random.default_rng(0).normal(size=(800, 8)) * [4, 1, 1, 1, 1, 1, 1, 1] + 10 * np.eye(8)[1]
    assert best_mixture(points, "cluster").labels.max() == 0 < best_mixture(points, "noise").labels.max()


def test_every_pair_is_resolved_at_every_lag():
    cells = tetrode_cells()[:4]
    bank = bank_of(cells, TETRODE)[1]
    for (a, b), lag in itertools.product(itertools.combinations(range(4), 2), range(-24, 25)):
        traces = np.zeros((4, 500), np.float32)
        for unit, start in ((a, 200), (b, 200 + lag)):
            traces[:, start : start + LENGTH] += shape_of(cells[unit], TETRODE)
        found = spikes_of(bank, explain_by_pairs(bank, traces))
        assert sorted(zip(found.template, found.start, strict=True)) == [(a, 200), (b, 200 + lag)]


@pytest.mark.parametrize("covariance", ["noise", "amplitude", "cluster"])
def test_a_tetrode(sort, tetrode, covariance):
    sorting, results = sort(tetrode[0], "pouzat_em", covariance=covariance)
    assert len(sorting.unit_ids) == 6 and accuracies(tetrode[1], sorting).min() > 0.95
    assert len(results.outliers) < 0.02 * results.num_events < 0.02 * len(results.spikes)


def test_a_wire_a_long_probe_and_bursts(sort):
    bursting = [replace(cell, bursts=True) for cell in tetrode_cells(15)[:3]]
    for cells, positions in ((wire_cells(15), WIRE), (scattered_cells(8, 300), column_probe(32)), (bursting, TETRODE)):
        recording, truth = simulate(cells, positions, seconds=12)
        sorting, _ = sort(recording, "pouzat_em", covariance="cluster" if cells is bursting else "amplitude")
        assert accuracies(truth, sorting).mean() > 0.9


def test_events_that_no_unit_explains_are_set_aside_and_counted(sort, tetrode):
    rng, traces = np.random.default_rng(0), tetrode[0].get_traces().copy()
    times = np.arange(20_000, 440_000, 20_000)
    for time in times:
        traces[time : time + 30] += rng.normal(0, 60, (30, 4))
    sorting, results = sort(si.NumpyRecording(traces, 30_000), "pouzat_em")
    gaps = np.abs(results.outliers["sample_index"][:, None] - times - 15)
    assert (gaps.min(0) < 60).all() and len(results.outliers) < len(times) + 12
    assert np.abs(results.spikes["sample_index"][:, None] - times - 15).min() > 10
    assert accuracies(tetrode[1], sorting).min() > 0.94


@pytest.mark.skipif("SI_MCI4SC_LOCUST" not in os.environ, reason="SI_MCI4SC_LOCUST does not name the recording")
def test_the_locust_has_few_outliers(sort):
    recording = si.read_binary(os.environ["SI_MCI4SC_LOCUST"], 15_000, "int16", num_channels=4)
    sorting, results = sort(recording, "pouzat_em")
    clean = [(np.diff(sorting.get_unit_spike_train(unit)) < 150).mean() < 0.01 for unit in sorting.unit_ids]
    assert sum(clean) >= 5 and len(results.outliers) < 0.1 * results.num_events
