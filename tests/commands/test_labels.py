"""A person's label counts wherever units are used, needs no traces, and is given only to the units that it was for."""

import json
import os
import re
import shutil
import threading

import numpy as np
import pandas as pd
import pynwb
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

import si_mci4sc
from si_mci4sc import LiveSorter, read_results
from si_mci4sc.base import switching
from si_mci4sc.commands import publishing
from si_mci4sc.simulation import simulate, tetrode_cells
from tests.commands.curating import RAW, contents, curate, refused, run, units_of, written
from tests.helpers import Page, kills
from tests.programs import Gui, labels


def raw_of(folder):
    return si.read_binary(folder.parent / "data.bin", 30_000, "int16", 4, gain_to_uV=0.195, offset_to_uV=0)


def test_a_label_counts_in_the_totals_the_methods_live_a_reused_model_and_tracks(folder, tmp_path):
    curate(folder, merges=[{"unit_ids": [0, 1]}])
    assert "has 5 units, 3 good" in curate(
        folder,
        manual_labels=labels(MUA=2, good=6)["manual_labels"] + labels(mua=3)["manual_labels"],
        label_definitions=labels(MUA=2, mua=3, good=6)["label_definitions"],
    )
    final, text = ["mua", "mua", "good", "good", "good"], " ".join(Page(folder / "report.html").text.split())
    assert read_results(folder).quality.tolist() == ["good"] * 4 + ["mua"]
    assert all(one in text for one in ("3 good, 2 mua", "3 were marked good", "made 1 units good and 2 multi-unit"))
    assert LiveSorter(folder).quality.tolist() == read_results(folder).final_quality.tolist() == final
    again = ss.run_sorter("mci4sc", raw_of(folder), tmp_path / "again", model=folder)
    assert again.get_property("quality").tolist() == final
    assert again.get_property("manual_quality").tolist() == ["mua", "mua", "", "", "good"]
    only = ss.run_sorter("mci4sc", raw_of(folder), tmp_path / "only", model=folder, keep_mua=False)
    assert only.remove_empty_units().unit_ids.tolist() == [4, 5, 6]
    run("track", folder, folder / "analyzer", tmp_path / "again", "-o", tmp_path / "tracks")
    assert pd.read_csv(tmp_path / "tracks" / "cells.csv").quality.tolist() == final * 3


def test_a_unit_that_a_person_called_good_is_not_so_where_its_cell_is_gone(folder, sort):
    curate(
        folder,
        label_definitions=labels(good=0)["label_definitions"],
        manual_labels=[labels(good=unit)["manual_labels"][0] for unit in range(6)],
    )
    traces = np.rint(simulate(tetrode_cells(25)[1:], seconds=3, seed=1)[0].get_traces() / 0.195)
    later = si.NumpyRecording(traces, 30_000)
    raw_of(folder).copy_metadata(later)
    results = sort(later, model=folder)[1]
    assert (
        sorted(results.final_quality) == ["good"] * 5 + ["mua"]
        and sorted(results.manual_quality) == [""] + ["good"] * 5
    )


def test_labels_and_removals_need_no_recording_and_give_what_they_give_with_it(folder, tmp_path):
    other = shutil.copytree(folder.parent, tmp_path / "other") / "out"
    (link := folder / "sorting" / "recording_link.json").write_text(
        link.read_text().replace('"fingerprint": "', '"fingerprint": "x')
    )
    (folder.parent / "data.bin").unlink()
    for one in (folder, other):
        curate(one, **labels(mua=1))
        curate(one, **labels(Noise=2))
        curate(one, **labels("cell type", wide=3))
        curate(one, **labels("cell_type", narrow=3))
    assert units_of(folder) == {0: "", 1: "mua", 3: "", 4: "", 5: ""} and not pynwb.validate(path=folder / "units.nwb")
    assert all((folder / name).read_bytes() == (other / name).read_bytes() for name in ("units.csv", "report.html"))
    assert "Waveforms, 3 ms a channel" in (page := Page(folder / "report.html")).plots and "Unit 2" not in page.text
    run("curate", other, "--nwb")
    with pynwb.NWBHDF5IO(folder / "units.nwb") as edited, pynwb.NWBHDF5IO(other / "units.nwb") as fresh:
        tables = [one.read().units.to_dataframe(index=True) for one in (edited, fresh)]
    pd.testing.assert_frame_equal(*tables, check_like=True)
    assert tables[0].loc[3, ["manual_cell_type", "manual_cell_type_2"]].tolist() == ["wide", "narrow"]
    before = contents(folder)
    assert (
        "Put the recording back" in refused(*written(folder, merges=[{"unit_ids": [0, 1]}]))
        and contents(folder) == before
    )


def test_readers_get_the_curated_units_at_every_moment(folder, tmp_path, monkeypatch):
    curate(folder, removed=[0])
    found, write, is_done = [], publishing.write_report, threading.Event()
    monkeypatch.setattr(
        publishing, "write_report", lambda *given: (write(*given), found.append(LiveSorter(folder).unit_ids.tolist()))
    )
    with kills(folder, tmp_path / "killed") as left:
        curate(folder, removed=[1])
    found += [read_results(one).unit_ids.tolist() for one in left]
    olds = found.count([1, 2, 3, 4, 5])
    assert found == [[1, 2, 3, 4, 5]] * olds + [[2, 3, 4, 5]] * (len(found) - olds) and 1 < olds < len(found) - 10
    shutil.rmtree(tmp_path / "killed")

    def read():
        while not is_done.is_set():
            found.append(len(read_results(folder).unit_ids))

    found, move = [], switching.move
    monkeypatch.setattr(publishing, "write_report", write)
    monkeypatch.setattr(switching, "move", lambda *given: (move(*given), is_done.wait(0.01)))
    (reader := threading.Thread(target=read)).start()
    curate(folder, removed=[2])
    is_reading = reader.is_alive()
    is_done.set()
    assert is_reading and set(found) == {4, 3} and found == sorted(found, reverse=True)


def test_files_that_were_deleted_are_made_again_from_the_log(folder):
    curate(folder, merges=[{"unit_ids": [0, 1]}], **labels(mua=2))
    shutil.rmtree(folder / "curated")
    with pytest.raises(ValueError, match="has been curated, and lacks curated/"):
        read_results(folder)
    curate(folder)
    before = (folder / "units.csv").read_bytes()
    shutil.rmtree(folder / "analyzer")
    for name in ("units.csv", "spikes.csv"):
        (folder / name).unlink()
    curate(folder)
    assert (folder / "units.csv").read_bytes() == before
    (folder / "edits.jsonl").unlink()
    assert "no new edits" in curate(folder) and units_of(folder) == {2: "mua", 3: "", 4: "", 5: "", 6: ""}


def test_with_the_edits_moved_away_the_tables_are_of_the_automatic_units_again(folder, monkeypatch):
    before = (folder / "units.csv").read_bytes()
    monkeypatch.chdir(folder / "sorting")
    run("curate", ".", *written(folder, removed=[1], splits=[{"unit_id": 3, "indices": [list(range(9))]}])[2:])
    assert list(units_of(folder)) == [0, 2, 4, 5, 6, 7]
    assert "move curated and edits.jsonl and phy out" in refused(
        "sort", folder.parent / "data.bin", *RAW, "-o", folder, "--overwrite"
    )
    for name in ("curated", "edits.jsonl", "phy"):
        (folder / name).rename(folder.parent / name)
    assert "are not of its edits" in refused("check", folder)
    curate(folder)
    assert list(units_of(folder)) == list(range(6)) and (folder / "units.csv").read_bytes() == before


def test_a_curation_of_an_earlier_state_is_refused_though_its_ids_match(folder):
    def named():
        return re.search(r'"sorting": "([\w-]+)"', (folder / "report.html").read_text(encoding="utf-8"))[1]

    first, plain = named(), written(folder, **labels(good=1))
    assert "another sorting" in refused(*written(folder, si_mci4sc_sorting="0" * 16, removed=[0]))
    curate(folder, si_mci4sc_sorting=first, **labels(mua=1))
    assert "before the last curation" in refused(*written(folder, si_mci4sc_sorting=first, **labels(good=1)))
    assert "dates from before unit 1 was last curated" in refused(*plain)
    assert si_mci4sc.curate(folder).get_annotation("si_mci4sc_sorting") == named() != first
    curate(folder, si_mci4sc_sorting=named().partition("-")[0], splits=[{"unit_id": 0, "indices": [[0, 1]]}])
    of_halves = written(folder, **labels(mua=6))
    curate(folder, "--undo")
    curate(folder, splits=[{"unit_id": 0, "indices": [[2, 3]]}])
    assert "the units differ" in refused(*of_halves) and list(units_of(folder))[-2:] == [8, 9]


def test_a_curation_of_another_sorting_is_refused_though_its_ids_match(folder, tmp_path):
    gui, plain = Gui(shutil.copytree(folder, tmp_path / "other")).save(removed=[0]), written(folder, removed=[0])
    run("sort", folder.parent / "data.bin", *RAW, "--stop", 4.5, "-o", folder, "--overwrite")
    assert "its analyzer has other spikes" in refused("curate", folder, "--json", gui.path)
    said = refused(*plain)
    assert "dates from another sorting" in said and len(units_of(folder)) == 6
    stamp = json.loads("{" + re.search(r'add (".*") to it', said)[1] + "}")
    plain[-1].write_text(json.dumps(json.loads(plain[-1].read_text()) | stamp))
    os.utime(plain[-1], (0, 0))
    run(*plain)
    assert len(units_of(folder)) == 5


def test_sorting_again_from_python_puts_a_curated_folder_aside(sort, folder, tmp_path):
    shutil.copytree(folder / "sorting", tmp_path / "run")
    si_mci4sc.curate(tmp_path / "run", {"format_version": "2", "unit_ids": list(range(6)), "removed": [0]})
    with pytest.warns(UserWarning, match="It is not removed, and is now"):
        sort(raw_of(folder), folder=tmp_path / "run", model=folder, remove_existing_folder=True)
    assert [len(read_results(tmp_path / name).unit_ids) for name in ("run", "run-curated-1")] == [6, 5]
