import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import si_mci4sc
from benchmarks.cutouts import agreements
from si_mci4sc.files.cutouts.clusters import write_clusters
from si_mci4sc.sorter.cutouts.electrodes import Electrode
from si_mci4sc.sorter.engine.results import write_results
from tests.helpers import command
from tests.sorter.cutouts.made_up import some
from tests.sorter.cutouts.rigs import axona


def read_cut(path):
    return np.array(path.read_text().splitlines()[-1].split(), int)


def numbers(out):
    """Each unit's number, on which all files must agree."""
    units, spikes = pd.read_csv(out / "units.csv").set_index("unit"), pd.read_csv(out / "spikes.csv")
    cut = read_cut(out / "clusters" / "trial_2.cut")
    assert np.array_equal(cut[spikes.cutout], units.cluster[spikes.unit])
    assert np.array_equal(cut + 1, np.loadtxt(out / "clusters" / "trial.clu.2", int)[1:])
    return units.cluster.to_dict()


def sort(out, trial, model=None):
    (home := out.with_name(f"{out.name}-in")).mkdir()
    run = command("sort", axona(home, *trial), "-o", out, *["--set", f"model={model}"] * bool(model))
    assert run.exit_code == 0, run.output
    return numbers(out)


def curate(out, **edits):
    (path := out.with_suffix(".json")).write_text(
        json.dumps({"format_version": "2", "unit_ids": list(numbers(out))} | edits)
    )
    run = command("curate", out, "--json", path)
    assert run.exit_code == 0, run.output
    return numbers(out)


def test_a_cell_keeps_its_number_and_no_other_gets_it(tmp_path):
    one, two, three = (tmp_path / name for name in ("one", "two", "three"))
    first = sort(one, some())
    cells = agreements(some()[2] - 1, read_cut(one / "clusters" / "trial_2.cut")).argmax(1)
    assert sorted(first.values()) == sorted(cells) == [1, 2, 3, 4]

    is_kept = some(seed=1)[2] - 1 != cells.argmin()  # the best cell falls silent
    trial = [part[is_kept] for part in some(seed=1)]
    assert sort(two, trial, one) == first
    assert (read_cut(two / "clusters" / "trial_2.cut") == cells[trial[2] - 1]).mean() > 0.95

    merged = curate(one, merges=[{"unit_ids": [0, 1]}])
    assert merged == {2: first[2], 3: first[3], 4: 5}
    assert curate(one, splits=[{"unit_id": 2, "indices": [list(range(100))]}]) == {3: first[3], 4: 5, 5: 6, 6: 7}
    assert curate(one, removed=[6]) == sort(three, some(seed=1), one) == {3: first[3], 4: 5, 5: 6}
    assert sorted(curate(three, merges=[{"unit_ids": [4, 5]}]).values()) == [first[3], 8]


def test_a_curated_folder_of_format_5_keeps_the_ranks_that_it_was_given(tmp_path):
    sort(out := tmp_path / "old", some())
    curate(out, removed=[0], merges=[{"unit_ids": [1, 2]}])
    for manifest in out.rglob("results.json"):
        write_results(manifest.parent, replace(si_mci4sc.read_results(manifest.parent), cluster_numbers=None))
    assert sort(tmp_path / "next", some(seed=1), out) == {3: 1, 4: 2}  # the good one, and then the merged one
    assert curate(out, removed=[3]) == {4: 2}


def test_clusters_that_tint_cannot_show_get_further_files(tmp_path):
    electrode = Electrode(*some(5)[:2], 30_000, saved_as="trial_2.cut")
    with pytest.warns(match="trial_2.plus30.cut"):
        write_clusters(tmp_path, [electrode], np.array([0, 1, 30, 31, 60]))
    assert list(read_cut(tmp_path / "trial_2.cut")) == [0, 1, 30, 0, 0]
    assert list(read_cut(tmp_path / "trial_2.plus30.cut")) == [0, 0, 0, 1, 30]
