"""The tabu search against brute force, and the posterior that it raises."""

import itertools

import numpy as np
import pytest
from scipy import signal

from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.ubd.dictionary import IMPULSES, LEAD, PHASES, RATE, REFRACTORY, TAPS, Waveforms
from si_mci4sc.methods.ubd.laws import GAUSSIAN, Law, stray_costs
from si_mci4sc.methods.ubd.posterior import Posterior, Priors, decompose, simplified
from si_mci4sc.simulation import TETRODE, WIRE, tetrode_cells, wire_cells
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.templates import make_template
from tests.helpers import LENGTH, shape_of


def model_of(cells, positions, scale=1.0, refractory=20.0):
    shapes = [scale * shape_of(cell, positions) for cell in cells]
    templates = [simplified(make_template(np.arange(len(positions)), s, 0.05 * s[None], 2e-3)) for s in shapes]
    return templates, Priors.first(templates, np.arange(len(cells)), np.full(len(cells), refractory))


def spike(template, tick, samples):
    """By eq. 5.1 itself."""
    train = np.zeros(samples)
    train[tick // PHASES - LEAD :][:TAPS] = IMPULSES[tick % PHASES]
    return signal.convolve(train[None], template.shape)[:, :samples]


def prior_cost(priors, law, unit, ticks, end):
    """Of (n, k) trains of k spikes each."""
    rate, ticks = priors.laws[unit, RATE], np.sort(ticks, axis=1)
    intervals = (np.diff(ticks) - priors.laws[unit, REFRACTORY]) / PHASES + 1
    valid = np.maximum(intervals, 1).ravel()
    inner = np.minimum(law.costs(valid), stray_costs(valid, rate)).reshape(intervals.shape)
    cost = (
        np.where(intervals >= 1, inner, np.inf).sum(1) + 2 * rate * end / PHASES + ticks.shape[1] * priors.costs[unit]
    )
    return cost - (2 * rate * np.ptp(ticks, axis=1) / PHASES + 2 * np.log(rate) if ticks.shape[1] else 0)


def costs_of(traces, templates, priors, laws, units, ticks):
    """-2 log posterior, less a constant, of spikes of these units at each row of ticks, with their best amplitudes."""
    places, rows = np.unique(ticks, return_inverse=True)
    atoms = np.array([spike(template, tick, traces.shape[1]).ravel() for template in templates for tick in places])
    atoms, rows = atoms.reshape(-1, traces.size), rows.reshape(ticks.shape) + len(places) * units
    stiffness, end = priors.stiffness[units], (traces.shape[1] - LENGTH + 1) * PHASES
    pull = (atoms @ traces.ravel())[rows] + stiffness
    normal = (atoms @ atoms.T)[rows[:, :, None], rows[:, None]] + np.diag(stiffness)
    cost = stiffness.sum() - (pull * np.linalg.solve(normal, pull[..., None])[..., 0]).sum(1)
    return cost + sum(prior_cost(priors, law, u, ticks[:, units == u], end) for u, law in enumerate(laws))


@pytest.mark.parametrize("seed", range(25))
def test_the_search_finds_the_brute_force_optimum(seed):
    rng, laws = np.random.default_rng(seed), [Law(GAUSSIAN, 6, 16), Law.poisson(2e-3)]
    templates, priors = model_of(tetrode_cells()[:2], TETRODE, 0.4, refractory=4.0)
    priors, span = priors.following(laws), np.arange(400, 448)
    traces = rng.normal(size=(4, 320))
    for unit, tick in zip(rng.permutation([0, 0, 1])[: seed % 4], rng.permutation([405, 424, 443]), strict=False):
        traces += rng.normal(1, 0.05) * spike(templates[unit], tick + rng.integers(-1, 2), 320)
    best = min(
        costs_of(
            traces, templates, priors, laws, np.array(units, int), np.array([*itertools.product(span, repeat=n)], int)
        ).min()
        for n in range(4)
        for units in itertools.combinations_with_replacement(range(2), n)
    )
    found = decompose(Waveforms.of(build_bank(templates, 0, Workers())), priors, traces.astype(np.float32)).trains
    assert costs_of(traces, templates, priors, laws, found.template, found.tick[None])[0] == pytest.approx(
        best, abs=0.1
    )


def test_a_segment_holds_many_spikes_and_several_of_one_unit():
    templates, priors = model_of(tetrode_cells(), TETRODE)
    ticks, units = 400 + 45 * np.arange(12), np.array([0, 1, 0, 2, 3, 0, 5, 1, 4, 0, 2, 3])
    traces = sum(spike(templates[unit], tick, 500) for unit, tick in zip(units, ticks, strict=True))
    found = decompose(Waveforms.of(build_bank(templates, 0, Workers())), priors, traces.astype(np.float32)).trains
    assert (found.template.tolist(), found.tick.tolist()) == (units.tolist(), ticks.tolist())
    np.testing.assert_allclose(found.amplitude, 1, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_the_posterior_never_falls(seed):
    rng, samples = np.random.default_rng(seed), 8000
    true, _ = model_of(wire_cells(), WIRE, 0.4)
    chunks = [1.1 * rng.normal(size=(1, samples)) for _ in range(4)]
    for traces, (template, spread) in itertools.product(chunks, zip(true, (0.1, 0.3, 0.9), strict=True)):
        ticks = np.cumsum(100 + rng.gamma(spread**-2, 1200 * spread**2, 60)).astype(int)
        traces += sum(spike(template, tick, samples) for tick in ticks[ticks < PHASES * (samples - 200)])
    templates, priors = model_of(wire_cells(), WIRE, 0.36)
    posterior = Posterior([c.astype(np.float32) for c in chunks], range(4), 4 * samples, templates, priors, Workers())
    values = [posterior.log_value()]
    steps = (
        lambda: posterior.search(3),
        posterior.update_templates,
        lambda: posterior.update_laws(3, 0.8),
        posterior.update_noise,
    )
    for step in steps * 4:
        step()
        values.append(posterior.log_value())
    assert np.diff(values).min() > -0.02 and np.diff(values)[:4].min() > 1
    assert posterior.priors.variance == pytest.approx(1.21, rel=0.04)
    for before, after, truth in zip(templates, posterior.templates, true, strict=True):
        assert np.linalg.norm(after.shape - truth.shape) < np.linalg.norm(before.shape - truth.shape)
