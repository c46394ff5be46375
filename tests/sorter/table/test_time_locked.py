"""A spike that was matched in parts is put together again, and cells that fire in step are left as two."""

import numpy as np
import pytest

from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.peeling import match
from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.table.events import Quota, tabulate
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, ROW, SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.table.time_locked import reunited, time_locked
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk
from tests.helpers import BEFORE, LENGTH
from tests.sorter.table.test_table import EVERYWHERE, SOURCE
from tests.tables import LAYOUT, spike


def rows_of(trains):
    times, rows = np.concatenate(trains), np.zeros(sum(map(len, trains)), ROW)
    rows["chunk"], rows["time"] = np.divmod(times, CHUNK)
    rows["template"] = np.repeat(np.arange(len(trains)), list(map(len, trains)))
    return rows


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("jitter", "least", "most"), [(0.3, 0.97, 1), (2.0, 0, 0)])
def test_parts_keep_their_lag_more_exactly_than_a_cell_and_its_follower(seed, jitter, least, most):
    rng = np.random.default_rng(seed)
    common, other = rng.uniform(0, 100 * CHUNK, (2, 3000))
    rows = rows_of([common, other, common[:200] + rng.normal(5, jitter, 200)])
    pairs = time_locked(rows, LAYOUT)
    assert least <= np.isin(np.arange(6000, 6200), pairs).mean() <= most and 1 not in rows["template"][pairs]


def test_the_whole_spike_gets_one_unexplained_waveform_and_the_neighbours_own_spikes_stay():
    templates = [make_template(EVERYWHERE, one, 0.05 * one[None], 5e-3) for one in (spike(0, 30), spike(1, 20))]
    bank, traces = build_bank(templates, 10, Workers()), np.zeros((4, CHUNK), "f4")
    for index, time in enumerate(range(1000, 20_000, 500)):
        traces[:, time - BEFORE :][:, :LENGTH] += spike(0, 30, index / 40) + index % 2 * spike(1, 20, 3 + index / 40)
    found = match(bank, residual := traces.copy())
    quota = Quota(np.ones(2), 32)
    table = tabulate(SOURCE, LAYOUT, Chunk(0, 0, 0), traces, residual, bank, found, np.zeros((0, 3)), quota)
    assert np.bincount(Snippets.of(table, LAYOUT).records["template"]).tolist() == [38, 19]

    snippets = Snippets.of(reunited(table, templates, LAYOUT), LAYOUT)
    waveforms, labels = snippets.weights(EVERYWHERE, 48) @ LAYOUT.components, snippets.records["template"]
    assert np.bincount(labels - NO_TEMPLATE).tolist() == [19, 19]
    for label, expected in (0, spike(0, 30)), (NO_TEMPLATE, spike(0, 30) + spike(1, 20, 3)):
        assert np.linalg.norm(waveforms[labels == label] - expected, axis=(1, 2)).max() < 1.5


def test_a_selection_keeps_each_part_with_its_event():
    rows = rows_of([np.arange(6.0)])
    rows["part_of"] = 2, 0, 0, -2, -2, 0
    table = SpikeTable(rows, np.zeros(0, [("row", int)]), np.zeros((0, 0)))
    assert table.select(np.array([1, 0, 1, 1, 1, 1], bool)).rows["part_of"].tolist() == [1, 0, 0, -2, 0]
