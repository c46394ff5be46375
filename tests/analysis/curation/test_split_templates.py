"""A curated model finds the parts of a split again, however few of their waveforms the table holds."""

from dataclasses import replace

import numpy as np
import pytest

from si_mci4sc import curate
from si_mci4sc.simulation import poisson_train, simulate, tetrode_cells
from tests.helpers import accuracies

CELL, OTHER = tetrode_cells()[:2]


def recorded(rare, seed):
    """Simulate two cells and a third, which fires ten times."""
    rng = np.random.default_rng(seed)
    trains = [poisson_train(30, 8, rng), poisson_train(20, 8, rng), np.linspace(0.5, 7.5, 10) + rng.random(10) / 10]
    return simulate([CELL, OTHER, rare], seconds=8, trains=trains, seed=seed)


@pytest.mark.parametrize(
    ("rare", "has_table"),
    [
        (replace(CELL, peak=1.3 * CELL.peak), True),
        (replace(CELL, peak=1.3 * CELL.peak), False),
        (replace(CELL, position=(14, -29, 15)), True),
    ],
)
def test_a_part_of_ten_spikes_is_found_in_another_recording(rare, has_table, sort, tmp_path):
    recording, truth = recorded(rare, 0)
    sorting = sort(recording, folder=tmp_path / "run")[0]
    own = {
        unit: sorting.get_unit_spike_train(unit)[:, None] - truth.get_unit_spike_train(2) for unit in sorting.unit_ids
    }
    own = {int(unit): np.flatnonzero(np.abs(lags).min(1) < 10).tolist() for unit, lags in own.items()}
    unit = max(own, key=lambda one: len(own[one]))
    assert 8 <= len(own[unit]) < 12
    if not has_table:
        (tmp_path / "run" / "sorter_output" / "spike_table.npz").unlink()
    split = {"unit_id": unit, "indices": [own[unit]]}
    curate(tmp_path / "run", {"format_version": "2", "unit_ids": list(own), "splits": [split]})
    later, truth = recorded(rare, 1)
    assert accuracies(truth, sort(later, model=tmp_path / "run")[0]).min() >= 0.8
