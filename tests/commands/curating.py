"""Curate a folder by the command, and read what it then says of its units."""

import itertools
import json

import h5py
import numpy as np
import pandas as pd
import spikeinterface.core as si

from si_mci4sc import read_results
from tests.helpers import command

RAW = "--rate", 30_000, "--channels", 4, "--gain", 0.195, "--jobs", 1
_NUMBERS = itertools.count()


def run(*words):
    done = command(*words)
    assert done.exit_code == 0, done.output
    return done.output


def refused(*words):
    done = command(*words)
    assert done.exit_code == 1 and "Unexpected" not in done.output, done.output
    return done.output


def written(folder, **edits):
    """Return the words of a command that takes in a new file with some edits of the present units."""
    curation = {"format_version": "2", "unit_ids": read_results(folder).unit_ids.tolist()} | edits
    (path := folder.parent / f"curation-{next(_NUMBERS)}.json").write_text(json.dumps(curation))
    return "curate", folder, "--jobs", 1, "--json", path


def curate(folder, *flags, **edits):
    return run(*written(folder, **edits), *flags) if edits else run("curate", folder, "--jobs", 1, *flags)


def units_of(folder):
    """Return a person's quality of each unit, by its id, once all the folder's files are seen to agree on the units."""
    table, results = pd.read_csv(folder / "units.csv", index_col="unit"), read_results(folder)
    words = table.get("manual_quality", pd.Series("", table.index)).fillna("").to_dict()
    sorting = si.load(folder / "analyzer" / "sorting")
    counts, blank = table.spikes.to_dict(), [""] * len(table)
    assert counts == sorting.count_num_spikes_per_unit() and results.unit_ids.tolist() == list(counts)
    np.testing.assert_array_equal(
        pd.read_csv(folder / "spikes.csv").unit, results.unit_ids[results.spikes["unit_index"]]
    )
    shown = sorting.get_property("manual_quality")
    assert (
        list(words.values())
        == (results.manual_labels or {}).get("quality", blank)
        == list(blank if shown is None else shown)
    )
    if (folder / "units.nwb").exists():
        with h5py.File(folder / "units.nwb") as file:
            units = file["units"]
            assert dict(zip(units["id"], np.diff(units["spike_times_index"], prepend=0), strict=True)) == counts
            assert list(units["manual_quality"].asstr() if "manual_quality" in units else blank) == list(words.values())
    return words


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
