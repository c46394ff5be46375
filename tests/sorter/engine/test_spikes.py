import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from si_mci4sc.sorter.engine.spikes import SPIKE, join_tables

NEIGHBOURS = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], bool)


def table(rows):
    spikes = np.zeros(len(rows), SPIKE)
    spikes["segment_index"], spikes["sample_index"], spikes["unit_index"] = np.reshape(rows, (-1, 3)).T
    return spikes


@given(st.sets(st.tuples(st.integers(0, 1), st.integers(0, 40), st.integers(0, 2)), max_size=30))
def test_collisions_are_those_that_brute_force_finds(spikes):
    rows = [(segment, 2**33 + 16 * step, unit) for segment, step, unit in sorted(spikes)]
    joined = join_tables([table(rows[::2]), table(rows[1::2])], 30_000, NEIGHBOURS)
    assert joined[["segment_index", "sample_index", "unit_index"]].tolist() == rows
    expected = [
        any(a != b and a[0] == b[0] and abs(a[1] - b[1]) <= 30 and NEIGHBOURS[a[2], b[2]] for b in rows) for a in rows
    ]
    assert joined["collision"].tolist() == expected


def test_a_spike_that_two_chunks_report_is_kept_once():
    joined = join_tables([table([(0, 999, 1)]), table([(0, 1000, 1), (1, 1000, 1)])], 30_000, NEIGHBOURS)
    assert joined[["segment_index", "sample_index"]].tolist() == [(0, 999), (1, 1000)]
