"""Whether a saved template still has its cell, on made-up tables; and what users are then told."""

from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.core as si

from si_mci4sc.simulation import simulate, tetrode_cells
from si_mci4sc.sorter.engine.changes import is_same_cell
from si_mci4sc.sorter.learning.templates import fit_template
from si_mci4sc.sorter.traces.chunks import STEP
from tests.helpers import accuracies
from tests.tables import CHUNKS, cluster_of, moved, repeated, spike

THEN = spike(0, 30)
CHANGED, OTHER = moved(THEN, spike(1, 30), 9), moved(THEN, spike(3, 30), 12)


@pytest.mark.parametrize(
    ("shapes", "counts", "rate_ratio", "is_same"),
    [
        ([THEN], [40], 0.1, True),
        ([CHANGED], [300], 1.1, True),
        ([CHANGED], [300], 5.0, False),
        ([CHANGED, OTHER], [200, 100], 1.1, False),
    ],
    ids=["unchanged but quieter", "changed at its old rate", "changed and far busier", "two cells"],
)
def test_a_changed_waveform_is_its_cells_only_with_more_to_show_for_it(shapes, counts, rate_ratio, is_same):
    template = fit_template(cluster_of(repeated([THEN], [300])[0]), CHUNKS * STEP).template
    now = cluster_of(repeated(shapes, counts)[0], seed=1, templates=0).snippets
    assert is_same_cell(template, now, rate_ratio) == is_same


def test_units_whose_cells_were_replaced_are_no_longer_good(sort, sorted_tetrode):
    cells = tetrode_cells(15)
    cells[:2] = [replace(cell, width_ms=1.35 * cell.width_ms, rate=40) for cell in cells[:2]]
    recording, truth = simulate(cells, seconds=10, seed=1)
    with pytest.warns(UserWarning, match="no longer fits: 2 of its 6 good units.*track"):
        sorting, results = sort(recording, model=sorted_tetrode[0])
    good = sorting.select_units(sorting.unit_ids[results.quality == "good"])
    assert len(sorting.unit_ids) == 6 and len(good.unit_ids) == 4 and accuracies(truth, good)[2:].min() > 0.9
    assert results.spikes["confidence"][results.quality[results.spikes["unit_index"]] == "mua"].max() < 0.5


def test_a_loop_is_no_new_evidence(sort):
    clip = simulate(tetrode_cells(8), seconds=3.2)[0]
    once = sort(clip)[1]
    with pytest.warns(UserWarning, match="9.6 s of the recording repeat earlier samples"):
        looped = sort(si.concatenate_recordings([clip] * 4))[1]
    assert looped.quality.tolist() == once.quality.tolist()
    assert len(looped.spikes) == pytest.approx(4 * len(once.spikes), rel=0.03)
    assert np.ptp(looped.spikes["sample_index"]) > 3 * clip.get_num_samples()
