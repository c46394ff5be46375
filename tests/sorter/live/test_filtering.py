import numpy as np
import pytest
from scipy import fft, signal

from si_mci4sc.base.workers import Workers
from si_mci4sc.simulation import TETRODE, simulate, tetrode_cells
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.live.causal import causal_filter, causal_template, causal_window
from si_mci4sc.sorter.live.filtering import Filtering
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.traces.chunks import MARGIN
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source
from tests.helpers import BEFORE, LENGTH, bank_of


def filtered(rate, delays=None):
    """A chunk of noise as the whitener gives it; the same, live; and the scores of some templates on that."""
    recording = simulate([], seconds=2, sampling_rate=rate)[0]
    source = Source(recording, TETRODE)
    source.delays = delays
    whitener, covariance = measure_noise(source, (200, 8000), Workers())
    model, causal = Model.empty(Reader(source, whitener), Window(BEFORE, LENGTH), covariance), causal_filter(whitener)
    templates = [causal_template(one, model.window, causal.all_pass) for one in bank_of(tetrode_cells(), TETRODE)[0]]
    filtering, raw = Filtering(model, causal, build_bank(templates, 10, Workers())), recording.get_traces() + 3000
    live, scores = np.zeros((4, 8500)), np.zeros((6, 8500))
    for first in range(0, 400 * filtering.step, filtering.step):
        step = filtering(raw[first : first + filtering.step])
        if (start := step.now - step.new - causal_window(model.window).length + 1) >= 0:
            live[:, step.now - step.new : step.now] = step.traces[:, : step.new]
            scores[:, start : start + step.scores.shape[1]] += step.scores
    return whitener.apply(source, whitener.grid.chunks(source)[0])[:, MARGIN:], live, scores, templates, causal


@pytest.mark.parametrize(
    ("rate", "delays"), [(30_000, None), (30_000, np.array([0, 0.3, 0.6, 0.9])), (24_414.0625, None), (12_500, None)]
)
def test_it_is_the_whitener_through_an_all_pass(rate, delays):
    whole, live, *_, causal = filtered(rate, delays)
    turned = signal.fftconvolve(whole, np.roll(fft.irfft(causal.all_pass), 100)[None], axes=1)[:, 100:]
    errors, expected = (live - turned[:, : live.shape[1]])[:, 1000:7000], turned[:, 1000:7000]
    assert np.allclose(np.abs(causal.all_pass), 1)
    assert errors.var() < 0.02 * expected.var()


def test_the_steps_add_up_to_the_matched_filters():
    _, live, scores, templates, _ = filtered(30_000)
    for own, template in zip(scores, templates, strict=True):
        direct = signal.correlate(live, template.basis[0], "valid")[0]
        assert np.abs(own[1000:7000] - direct[1000:7000]).max() < 0.15


def test_templates_keep_their_products():
    old, new = bank_of(tetrode_cells(), TETRODE)[0], filtered(30_000)[3]
    for one in new:
        rows = one.basis.reshape(len(one.mean), -1)
        assert np.allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-5)
    before, after = (np.array([one.shape.ravel() for one in some]) for some in (old, new))
    norms = np.linalg.norm(before, axis=1)
    assert (np.abs(after @ after.T - before @ before.T) < 0.05 * np.outer(norms, norms)).all()
