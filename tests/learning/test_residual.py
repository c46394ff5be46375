"""A sample, what is peeled from it, and what is cut from the rest."""

import numpy as np
import pytest

from si_mci4sc.base.workers import Workers
from si_mci4sc.learning.cutting import Cutter
from si_mci4sc.learning.residual import Residual, peel, restore
from si_mci4sc.learning.sample import read_sample
from si_mci4sc.matching.peeling import explain
from si_mci4sc.matching.templates import Window
from si_mci4sc.simulation import TETRODE, simulate, tetrode_cells
from si_mci4sc.traces.chunks import Grid
from si_mci4sc.traces.conditioning import Conditioner
from tests.helpers import BEFORE, LENGTH, bank_of, source_of


def test_peeling_hands_the_traces_on_and_loses_nothing():
    cells, window = tetrode_cells(5)[:1], Window(BEFORE, LENGTH)
    source, grid = source_of(simulate(cells, seconds=3, noise=0)[0]), Grid(30_000)
    sample = read_sample(
        source, Conditioner.band_pass(grid, (100, 9000), np.full(4, 1 / 8)), grid.chunks(source), Workers()
    )
    original = sample.traces.copy()
    residual = peel(Residual.of(sample), bank_of(cells, TETRODE)[1], window, explain, "")
    with pytest.raises(RuntimeError, match="rewritten"):
        _ = sample.traces
    assert (residual.sample.traces**2).sum() < 0.05 * (original**2).sum()

    cut = Cutter(residual, window).waveforms(residual.events, np.arange(4))
    restored = restore(residual)
    np.testing.assert_allclose(restored.traces, original, atol=1e-4)
    plain = Cutter(Residual.of(restored), window).waveforms(
        residual.events.at(residual.events.chunk, residual.events.time), np.arange(4)
    )
    assert len(cut) > 10 and np.median(np.abs(cut - plain).max((1, 2))) < 1e-3
