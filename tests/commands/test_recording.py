"""A folder finds its recording wherever both have moved, and knows when that is no longer the same."""

import shutil

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

from tests import rigs
from tests.commands.curating import RAW, contents, curate, refused, run, units_of, written
from tests.helpers import Page, command
from tests.programs import labels


@pytest.fixture
def own(six_cells, tmp_path):
    """A folder that was sorted from a recording of its own."""
    (tmp_path / "day").mkdir()
    path = shutil.copy(six_cells / "data.bin", tmp_path / "day")
    run("sort", path, *RAW, "--set", f"model={six_cells / 'out'}", "--nwb", "-o", tmp_path / "day" / "out")
    return tmp_path / "day" / "out"


@pytest.mark.parametrize(
    "change", [lambda data: data + data[:8000], lambda data: data[:500_000] + bytes(2) + data[500_002:]]
)
def test_no_metric_is_taken_from_a_recording_that_has_changed(own, change):
    (path := own.parent / "data.bin").write_bytes(change(path.read_bytes()))
    before, table = contents(own), pd.read_csv(own / "units.csv")
    for words in (("check", own), written(own, merges=[{"unit_ids": [0, 1]}]), ("curate", own, "--nwb")):
        assert "data.bin has changed or grown" in refused(*words) and contents(own) == before
    curate(own, **labels(mua=0))
    run("report", own, "--overwrite")
    pd.testing.assert_frame_equal(pd.read_csv(own / "units.csv")[table.columns], table)
    assert "Residual" in Page(own / "report.html").plots


@pytest.mark.parametrize("is_alone", [False, True])
def test_a_folder_works_after_a_move_with_its_recording_or_without(own, is_alone, tmp_path):
    curate(own, removed=[5])
    (far := tmp_path / "a" / "b").mkdir(parents=True)
    moved = own.rename(far / "out") if is_alone else own.parent.rename(far / "day") / "out"
    assert all(ss.read_sorter_folder(moved / name).has_recording() for name in ("sorting", "curated"))
    curate(moved, merges=[{"unit_ids": [0, 1]}])
    run("check", moved, "--seconds", 2, "--jobs", 1) if not is_alone else None
    assert list(units_of(moved)) == [2, 3, 4, 6] and si.load_sorting_analyzer(moved / "analyzer").has_recording()


def test_a_batch_skips_only_the_same_input_and_parameters_wherever_they_lie(six_cells, tmp_path):
    traces = np.fromfile(six_cells / "data.bin", np.int16).reshape(-1, 4)
    for day, part in (("a", traces[:30_000]), ("b", traces[30_000:60_000])):
        (tmp_path / "here" / day).mkdir(parents=True)
        rigs.raw(tmp_path / "here" / day, part)

    def said(home, *flags):
        paths = home / "a" / "data.bin", home / "b" / "data.bin"
        return command("sort", *paths, *RAW, "--set", f"model={six_cells / 'out'}", "-o", home, *flags).output

    assert "Sorted 2, skipped 0" in said(tmp_path / "here")
    home = (tmp_path / "here").rename(tmp_path / "there")
    assert "Sorted 0, skipped 2" in said(home, "--jobs", 2)
    for flags in (("--set", "keep_mua=false"), ("--gain", 0.2), ("--stop", 0.9), ("--nwb",)):
        assert said(home, *flags).count("holds the result of other input or parameters") == 2
    rigs.raw(home / "b", traces[60_000:90_000])
    assert "skipped 1 as finished, and failed on 1" in said(home)
