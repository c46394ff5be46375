"""What earlier releases stored still opens. The archives in tests/stored were written by those releases."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.sorters as ss

from si_mci4sc import read_results, resume
from si_mci4sc.simulation import WIRE, simulate, wire_cells
from tests.helpers import accuracies


@pytest.fixture
def format_1(tmp_path):
    """A run of mci4sc on this recording, which is put back into its folder."""
    recording, truth = simulate(wire_cells(10), WIRE, seconds=8)
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "sorter-format-1.zip", tmp_path / "old")
    return tmp_path / "old", recording.save(folder=tmp_path / "old" / "recording", verbose=False), truth


def test_format_1_opens_and_its_model_sorts(format_1, sort):
    folder, recording, truth = format_1
    results = read_results(folder)
    assert (results.format_version, results.sorter_name, results.outliers) == (1, "mci4sc", None)
    assert accuracies(truth, ss.read_sorter_folder(folder)).min() == 1
    np.testing.assert_array_equal(
        sort(recording, model=folder)[1].spikes["sample_index"], results.spikes["sample_index"]
    )


def test_an_unfinished_run_of_format_1_resumes(format_1):
    folder, _, truth = format_1
    for name in ("spikeinterface_log.json", "sorter_output/results.json"):
        (folder / name).unlink()
    assert accuracies(truth, resume(folder)).min() == 1
