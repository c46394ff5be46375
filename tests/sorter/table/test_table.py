"""What a pass writes of a chunk whose spikes are known, and how the table is stored."""

import numpy as np
import pytest
import spikeinterface.core as si
from hypothesis import given
from hypothesis import strategies as st

from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.peeling import match
from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.table.events import Quota, tabulate
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.passes import even_shares
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable, are_unexplained
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk
from si_mci4sc.sorter.traces.source import Source
from tests.helpers import BEFORE, LENGTH
from tests.tables import LAYOUT, repeated, spike, table_of

SOURCE, EVERYWHERE = Source(si.NumpyRecording(np.zeros((10, 4)), 20_000)), np.arange(4)
NORMS = 30, 20, 6
BANK = build_bank(
    [make_template(EVERYWHERE, one, 0.05 * one[None], 5 / 20_000) for one in map(spike, range(3), NORMS)], 10, Workers()
)


def tabulated(spikes, noise=0.0, peaks=(), shares=1.0, number=0):
    """Of (time, cell, norm) spikes in noise of an SD."""
    traces = (noise * np.random.default_rng(0).standard_normal((4, CHUNK))).astype("f4")
    for time, cell, norm in spikes:
        traces[:, int(time) - BEFORE :][:, :LENGTH] += spike(cell, norm, time % 1)
    found = match(BANK, residual := traces.copy())
    peaks, quota = np.reshape(peaks, (-1, 3)).astype(float), Quota(np.full(3, shares), 32)
    return tabulate(SOURCE, LAYOUT, Chunk(0, 0, number), traces, residual, BANK, found, peaks, quota)


def waveforms_of(table):
    return Snippets.of(table, LAYOUT).weights(EVERYWHERE, 48) @ LAYOUT.components


def test_colliding_spikes_each_get_their_own_waveform_aligned_between_samples():
    table = tabulated([(1000.3, 0, 30), (1004.6, 1, 20)])
    assert table.rows["template"].tolist() == [0, 1] and not are_unexplained(table.rows).any()
    np.testing.assert_allclose(table.rows["time"], [1000.3, 1004.6], atol=0.2)
    assert np.linalg.norm(waveforms_of(table) - [spike(0, 30), spike(1, 20)], axis=(1, 2)).max() < 1


def test_a_faint_spike_is_part_of_a_larger_one_only_at_the_same_time():
    table = tabulated([(1000, 1, 20), (1004, 2, 6), (2000, 1, 20), (2030, 2, 6)])
    assert table.rows["template"].tolist() == [1, 2, 1, 2] and table.waveforms["row"].tolist() == [0, 2, 3]
    expected = [spike(1, 20) + spike(2, 6, 4), spike(1, 20), spike(2, 6)]
    assert np.linalg.norm(waveforms_of(table) - expected, axis=(1, 2)).max() < 1.2


def test_a_cell_with_no_template_keeps_its_whole_waveform_and_is_unexplained():
    snippets = Snippets.of(table := tabulated([(1000, 3, 40)], peaks=[(1000, 0, 8)]), LAYOUT)
    assert snippets.records["template"].tolist() == [NO_TEMPLATE]
    assert np.linalg.norm(waveforms_of(table)[0] - spike(3, 40)) < 4


@pytest.mark.parametrize("variance", [1, 9])
def test_the_local_noise_is_measured_and_sweeps_of_a_raised_one_are_kept(variance):
    table = tabulated([(time, 0, 30) for time in range(1000, 20_000, 500)], noise=variance**0.5)
    assert np.median(table.rows["noise"]) == pytest.approx(variance, rel=0.15)
    sweeps = Snippets.of(table, LAYOUT).sweeps
    assert len(sweeps) == (0 if variance == 1 else 16)
    assert variance == 1 or sweeps.weights(EVERYWHERE, 48).var() == pytest.approx(variance, rel=0.1)


def test_a_share_of_the_waveforms_is_kept_evenly_and_stands_for_all():
    tables = [tabulated([(1000, 0, 30)], shares=0.25, number=number) for number in range(40)]
    snippets = Snippets.of(SpikeTable.join(tables), LAYOUT)
    assert snippets.spikes == pytest.approx(40, abs=4) and np.diff(snippets.chunks).max() <= 7


@pytest.mark.parametrize("spikes", [1e4, 1e6, 1e8])
def test_the_bytes_of_the_waveforms_do_not_grow_with_the_recording(spikes):
    counts = np.full(50, spikes)
    assert even_shares(counts, LAYOUT, 2**24) @ counts * 2 * LAYOUT.starts[-1] == pytest.approx(2**24)


@given(st.floats(-6, 6))
def test_a_stored_waveform_can_be_centred_elsewhere(lag):
    table = table_of(spike(0, 50, delay=lag)[None], noise=0.0)
    assert (
        np.linalg.norm(
            Snippets.of(table, LAYOUT).shifted(lag).weights(EVERYWHERE, 48) @ LAYOUT.components - spike(0, 50)
        )
        < 2.5
    )


def test_further_channels_hold_fewer_components_and_unseen_ones_none():
    nearest = np.argsort(np.abs(np.arange(100)[:, None] - np.arange(100)), axis=1, kind="stable")
    layout = Layout.among(LAYOUT.window, nearest, np.abs(np.arange(100)[:, None] - np.arange(100)) <= 20)
    assert layout.counts[50, [50, 53, 60, 70, 71]].tolist() == [48, 32, 16, 8, 0]


def test_a_table_is_selected_joined_and_stored_with_each_waveform_on_its_row(tmp_path):
    table = table_of(repeated([spike(0, 20), spike(1, 10)], [5, 5])[0], noise=0.0)
    is_small = table.rows["size"] < 15
    SpikeTable.join([table.select(is_small), table.select(~is_small)]).save(tmp_path / "table.npz", LAYOUT)
    stored, layout = SpikeTable.load(tmp_path / "table.npz")
    norms = np.linalg.norm(Snippets.of(stored, layout).weights(EVERYWHERE, 48), axis=(1, 2))
    np.testing.assert_allclose(
        [norms, stored.rows["size"][stored.waveforms["row"]]], [[10] * 5 + [20] * 5] * 2, rtol=0.01
    )
