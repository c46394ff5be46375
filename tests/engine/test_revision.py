"""Units can be grouped anew without matching again."""

from dataclasses import replace

import numpy as np
import pytest

from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.classification import classify
from si_mci4sc.engine.model import Model
from si_mci4sc.engine.results import MODEL_FILE, output_folder
from si_mci4sc.engine.revision import regrouped
from si_mci4sc.learning.units import Units
from tests.helpers import source_of


@pytest.mark.parametrize("is_joined", [True, False])
def test_regrouped_tables_are_those_of_classifying_again(tetrode, sorted_tetrode, tmp_path, is_joined):
    model, source = Model.load(output_folder(sorted_tetrode[0]) / MODEL_FILE), source_of(tetrode[0])
    count, first = len(model.templates), model.templates[0]
    twin = replace(first, mean=1.03 * first.mean)  # which takes about half of that cell's spikes
    model = model.with_templates([twin], [np.full(9, first.norm)])
    apart = Units(np.arange(count + 1), model.stamps, np.arange(count + 1), np.ones(count + 1, bool))
    joined = Units(np.r_[1:count, 0, 1], model.stamps + 0.8, np.arange(count), apart.is_whole)
    old = model.with_units(apart if is_joined else joined)
    units = joined if is_joined else apart
    places = np.argsort(old[1])
    new, order = old[0].with_units(
        Units(units.labels[old[1]], units.stamps[old[1]], places[units.mains], apart.is_whole)
    )

    before, after = (
        classify(one, source, tmp_path / name, Workers(), None, name, sets_aside=False).tables
        for name, one in (("a", old[0]), ("b", new))
    )
    spikes, again = (
        np.unique(tables["spikes"][["sample_index", "unit_index", "confidence"]])
        for tables in (regrouped(before, old[0], new, np.argsort(order), source), after)
    )
    common = np.intersect1d(
        *(one["sample_index"] * 100 + one["unit_index"] for one in (spikes, again)), return_indices=True
    )
    assert len(common[0]) > 0.995 * max(len(spikes), len(again))
    assert np.abs(spikes["confidence"][common[1]] - again["confidence"][common[2]]).mean() < 0.002
    assert abs(before["spikes"]["confidence"].mean() - again["confidence"].mean()) > 0.03
