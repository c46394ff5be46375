import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate
from threadpoolctl import threadpool_limits

from si_mci4sc.base.workers import Workers
from si_mci4sc.simulation import TETRODE, WIRE, tetrode_cells, wire_cells
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.filters import matched_filters
from si_mci4sc.sorter.matching.inversion import cross_place
from si_mci4sc.sorter.matching.peeling import add_spikes, explain, match, surprise
from si_mci4sc.sorter.matching.products import product_tables
from si_mci4sc.sorter.matching.templates import MAX_RANK, Window, make_template
from tests.helpers import BEFORE, LENGTH, bank_of, column_probe, scattered_cells, shape_of


def traces_with(cells, positions, spikes, samples=600):
    traces = np.zeros((len(positions), samples), np.float32)
    for unit, start, size in spikes:
        whole = int(start)
        traces[:, whole : whole + LENGTH] += size * shape_of(cells[unit], positions, start - whole)
    return traces


def test_matched_filters_are_correlations():
    templates, bank = bank_of(tetrode_cells(), TETRODE)
    traces = np.random.default_rng(0).standard_normal((4, 30_000), np.float32)
    for scores, template in zip(matched_filters(bank, traces), templates, strict=True):
        expected = correlate(traces, template.basis[0], "valid")[0]
        assert np.std(scores[: len(expected)] - expected) < 0.03  # the top of the band is left out


@given(st.integers(0, 5), st.floats(200, 201), st.floats(0.9, 1.1))
def test_a_lone_spike_gives_back_its_time_and_size(unit, start, size):
    cells = tetrode_cells()
    bank, traces = bank_of(cells, TETRODE)[1], traces_with(cells, TETRODE, [(unit, start, size)])
    energy = (traces**2).sum()
    found = match(bank, traces)
    assert found.template.tolist() == [unit]
    assert found.peak_times(bank, Window(BEFORE, LENGTH))[0] == pytest.approx(start + BEFORE, abs=0.12)
    assert found.amplitude[0] == pytest.approx(size, abs=0.02)
    assert (traces**2).sum() < 0.005 * energy


@pytest.mark.parametrize("count", [2, 3, 4])
def test_total_collisions_on_a_tetrode(count):
    cells = tetrode_cells()[:5]
    bank = bank_of(cells, TETRODE)[1]
    for units in itertools.combinations(range(len(cells)), count):
        found = match(bank, traces_with(cells, TETRODE, [(unit, 200, 1) for unit in units]))
        assert found.template.tolist() == list(units) and (found.start == 200).all()


def test_three_spikes_on_one_wire():
    cells, solved = wire_cells(), []
    bank = bank_of(cells, WIRE)[1]
    for lags in itertools.product(range(-20, 21, 4), repeat=2):
        starts = [200, 200 + lags[0], 200 + lags[1]]
        found = match(bank, traces_with(cells, WIRE, [(unit, starts[unit], 1) for unit in range(3)]))
        order = np.argsort(found.template)
        solved.append(found.template[order].tolist() == [0, 1, 2] and np.abs(found.start[order] - starts).max() <= 2)
    assert solved[len(solved) // 2] and np.mean(solved) >= 0.9


def test_the_search_nearly_always_equals_brute_force_over_pairs():
    with threadpool_limits(1):  # thousands of small solves, on which threads only fight
        assert sum(excess_over_brute_force(seed) < 0.05 for seed in range(20)) >= 18


def excess_over_brute_force(seed):
    rng, cells = np.random.default_rng(seed), wire_cells()
    templates, bank = bank_of(cells, WIRE)
    spikes = [(unit, 200 + rng.uniform(-6, 6), 1) for unit in rng.choice(3, 2, replace=False)]
    traces = traces_with(cells, WIRE, spikes) + rng.standard_normal((1, 600), np.float32)

    def cost(subset):
        """-2 log posterior, from the Gaussian density of the whole stretch."""
        offset, covariance, rarity = traces[0, 180:320].astype(float), np.eye(140), 0
        for unit, start in subset:
            basis = np.pad(templates[unit].basis[:, 0], ((0, 0), (start - 180, 140 - LENGTH - start + 180)))
            offset = offset - templates[unit].mean @ basis
            covariance = covariance + basis.T @ templates[unit].covariance @ basis
            rarity -= 2 * np.log(templates[unit].rate)
        return offset @ np.linalg.solve(covariance, offset) + np.linalg.slogdet(covariance)[1] + rarity

    singles = list(itertools.product(range(3), range(192, 209)))
    best = min(cost(pair) for pair in itertools.combinations(singles, 2) if pair[0][0] != pair[1][0])
    found = match(bank, traces.copy())
    return cost(list(zip(found.template, found.start, strict=True))) - best


def test_the_residual_and_the_spikes_add_up_and_noise_gives_none():
    cells, rng = tetrode_cells(), np.random.default_rng(1)
    bank, noise = bank_of(cells, TETRODE)[1], rng.standard_normal((4, 20_000), np.float32)
    assert len(match(bank, noise.copy()).start) == 0
    spikes = [(index % 6, start, 1) for index, start in enumerate(100 + np.cumsum(rng.uniform(5, 170, 200)))]
    traces = noise + traces_with(cells, TETRODE, spikes, 20_000)
    residual = traces.copy()
    found = match(bank, residual)
    assert len(found.start) == 200 and residual.std() == pytest.approx(1, abs=0.01)
    assert (residual**2).sum() + surprise(bank, found).sum() < (traces**2).sum()
    add_spikes(bank, found, residual)
    np.testing.assert_allclose(residual, traces, atol=1e-3)


def test_the_tables_hold_the_products_of_waveforms():
    places = column_probe(16)
    templates, _ = bank_of(scattered_cells(4, 140), places)
    templates = [
        replace(one, channels=one.channels[own], basis=one.basis[:, own]).reduced(2 + u % 2)
        for u, one in enumerate(templates)
        for own in [np.random.default_rng(u).permutation(16)[: 10 + u]]
    ]
    tables = product_tables(templates, LENGTH, Workers())
    bank = SimpleNamespace(**tables._asdict(), rank=[len(one.mean) for one in templates])
    dense = np.zeros((4, 3, 16, LENGTH))
    for row, one in zip(dense, templates, strict=True):
        row[: len(one.mean), one.channels] = one.basis
    assert (tables.pair >= 0).sum() > 8
    for u, v in np.argwhere(tables.pair >= 0):
        for i, j in itertools.product(range(bank.rank[u]), range(bank.rank[v])):
            expected = correlate(dense[u, i], dense[v, j])[15]
            if j == 0:
                np.testing.assert_allclose(bank.overlap[bank.first_row[bank.pair[u, v]] + i], expected, atol=1e-5)
            for lag in (-63, -2, 0, 5, 63):
                at, by_i, by_j = cross_place.py_func(bank, u, v, lag)
                assert bank.cross[at + i * by_i + j * by_j] == pytest.approx(expected[LENGTH - 1 + lag], abs=1e-5)


def test_the_tables_of_many_cells_on_a_tetrode_are_bounded():
    rng, templates = np.random.default_rng(0), bank_of(tetrode_cells(), TETRODE)[0]
    rich = [make_template(one.channels, one.shape, rng.standard_normal((8, 4, LENGTH)), 1e-4) for one in templates]
    few, many = (build_bank(rich * copies, 10, Workers()) for copies in (5, 25))
    assert few.rank.min() == MAX_RANK > many.rank.max() >= 2
    assert many.overlap.nbytes + many.cross.nbytes <= 2**20 * len(many.rank)
    found = match(many, traces_with(tetrode_cells(), TETRODE, [(2, 200, 1)]))
    assert found.start.tolist() == [200] and found.template[0] % len(rich) == 2


@pytest.mark.parametrize(("amplitude_sd", "most_left"), [(1, 0.1), (3, 1)])
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_never_adds_energy(seed, amplitude_sd, most_left):
    """Faint templates of any amplitude that hardly overlap, and large ones that are their sums, on huge events."""
    rng, bump = np.random.default_rng(seed), np.exp(-(((np.arange(96) - 40) / 6) ** 2))
    places = [*4 * (np.eye(4) + 0.05), *(50 * one / np.linalg.norm(one) for one in rng.uniform(-1, 1, (8, 4)))]
    shapes = [np.outer(place, bump / np.linalg.norm(bump)) for place in places]
    templates = [make_template(np.arange(4), shape, amplitude_sd * shape[None], 1e-3) for shape in shapes]
    bank, traces = build_bank(templates, 10, Workers()), rng.standard_normal((4, 4096)).astype(np.float32)
    for start in range(200, 3800, 200):
        traces[:, start : start + 96] += np.outer(rng.normal(0, 300, 4), bump / np.linalg.norm(bump))
    before = (traces**2).sum()
    explain(bank, traces, noise=np.ones((12, 200)))
    assert (bank.pair < 0).any() and (traces**2).sum() <= most_left * before
