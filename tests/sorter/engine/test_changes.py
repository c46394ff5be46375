"""Whether a saved template still has its cell, on made-up tables; and what users are then told."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import spikeinterface.core as si

from si_mci4sc.simulation import simulate, tetrode_cells
from si_mci4sc.sorter.engine.changes import changes_of
from si_mci4sc.sorter.learning.templates import fit_template
from si_mci4sc.sorter.traces.chunks import STEP
from tests.helpers import accuracies
from tests.tables import CHUNKS, LAYOUT, WORKERS, cluster_of, moved, repeated, spike, table_of


@pytest.mark.parametrize("distance", [0, 3, 9])
def test_the_change_of_a_waveform_is_measured_without_the_noise_of_its_mean(distance):
    then = spike(0, 30)
    template = fit_template(cluster_of(repeated([then], [2000])[0]), CHUNKS * STEP).template
    table = table_of(repeated([moved(then, spike(1, 30), distance)], [60])[0], seed=1, templates=0)
    (change,) = changes_of(SimpleNamespace(templates=[template]), table, LAYOUT, WORKERS)
    assert 30 * change == pytest.approx(distance, abs=1)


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
