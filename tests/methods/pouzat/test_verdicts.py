"""Verdicts that must not mislead."""

import re
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.core as si

from benchmarks.troubles import RATE, troubled
from si_mci4sc.methods.pouzat.census import lost_to_others
from si_mci4sc.sorter.matching.confidence import HEAVY_TAILS
from si_mci4sc.sorter.table.rows import ROW
from tests.helpers import analyzer_of

TESTS = ["noise_model", "pouzat_tests"]


def test_the_example_of_the_readme_finds_four_single_cells(tmp_path):
    text, names = (Path(__file__).parents[3] / "README.md").read_text(encoding="utf-8"), {}
    with chdir(tmp_path):
        exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    table = names["analyzer"].get_extension("pouzat_tests").get_data()
    assert table.pouzat_verdict.tolist() == ["single"] * 4 and table.pouzat_expected_accuracy.min() > 0.98
    assert names["sorting"].get_property("quality").tolist() == ["good"] * 4


def test_a_rare_cell_loses_more_to_a_common_one_than_that_loses_to_it():
    rng, counts = np.random.default_rng(0), np.array([100_000, 10_000])
    cells = np.repeat([0, 1], counts)
    points = 3.0 * cells + rng.standard_normal(len(cells))
    second = 1 / (1 + counts[0] / counts[1] * np.exp(4.5 - 3 * points))
    labels, rows = (second > 0.5).astype(int), np.zeros(len(cells), ROW)
    rows["rivals"], rows["shares"][:, 0] = 1 - labels[:, None], np.minimum(second, 1 - second)
    lost = np.bincount(cells[labels != cells]) / np.bincount(labels)
    assert lost_to_others(rows, labels, labels, np.arange(2), 2) == pytest.approx(HEAVY_TAILS * lost, rel=0.1)


def test_mains_pulses_are_no_single_unit_and_a_merge_leaves_other_verdicts_alone():
    recording, truth = troubled("buzz", seconds=12)
    hum = np.abs(recording.get_traces() - troubled("calm", seconds=12)[0].get_traces())[:, 0]
    pulses = np.arange(round(0.005 * RATE), len(hum), round(0.01 * RATE))
    trains = {str(unit): truth.get_unit_spike_train(unit) for unit in truth.unit_ids} | {
        "mains": pulses[hum[pulses] > 30]
    }
    analyzer = analyzer_of(recording, si.NumpySorting.from_unit_dict(trains, RATE), TESTS)
    before = analyzer.get_extension("pouzat_tests").get_data()
    assert (
        before.pouzat_verdict.tolist() == ["single"] * 6 + ["noise"] and before.pouzat_expected_accuracy["mains"] == 0
    )

    after = analyzer.merge_units([["0", "1"]], new_unit_ids=["both"]).get_extension("pouzat_tests").get_data()
    assert after.pouzat_verdict["both"] == "mixed"
    others, columns = list("2345"), ["pouzat_verdict", "pouzat_expected_accuracy", "pouzat_chi2_ratio"]
    assert after.loc[others, columns].equals(before.loc[others, columns])
