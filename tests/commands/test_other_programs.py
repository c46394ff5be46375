"""What Phy and spikeinterface-gui have saved is taken in once, as the person meant it, and is never lost."""

import json

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.extractors as se

from benchmarks.troubles import troubled
from si_mci4sc import read_results
from si_mci4sc.analysis.curation import phy_folder
from si_mci4sc.commands import publishing
from tests import rigs
from tests.commands.curating import RAW, contents, curate, refused, run, units_of
from tests.helpers import Page
from tests.programs import Gui, Phy, labels

BLANK = dict.fromkeys(range(6), "")


def without(*units):
    return {unit: "" for unit in BLANK if unit not in units}


def shown_by_phy(folder):
    """Return the spike counts of the units that are not noise, as SpikeInterface reads them from phy/."""
    return se.read_phy(folder / "phy", exclude_cluster_groups="noise").count_num_spikes_per_unit()


@pytest.mark.parametrize(("module", "step"), [(publishing, "write_report"), (phy_folder, "_clear_cache"), (None, "")])
def test_what_phy_saves_during_or_after_another_curation_joins_that(folder, module, step, monkeypatch):
    phy = Phy(folder).merge(0, 1).label(2, "mua")
    with monkeypatch.context() as patch:
        if module:
            call = getattr(module, step)
            patch.setattr(module, step, lambda *given: (call(*given), phy.save()))
        said = curate(folder, merges=[{"unit_ids": [3, 4]}], **labels(mua=5))
    assert ("have not been taken in" in said) == bool(module) and units_of(folder) == without(3, 4) | {5: "mua", 6: ""}
    phy.save() if not module else None
    curate(folder)
    assert units_of(folder) == {2: "mua", 5: "mua", 6: "", 7: ""}
    counts = pd.read_csv(folder / "units.csv", index_col="unit").spikes.to_dict()
    assert shown_by_phy(folder) == counts and len(Phy(folder).spikes()) == 4
    phy.label(2, "noise").save()  # it is still open, and knows of no other curation
    curate(folder)
    assert units_of(folder) == {5: "mua", 6: "", 7: ""}


def test_phy_opens_on_the_present_units_and_can_take_back_what_it_shows(folder):
    Phy(folder)
    (folder / "phy" / ".phy" / "state.json").write_text("{}")
    curate(folder, removed=[3], splits=[{"unit_id": 0, "indices": [[1, 2, 3]]}], **labels(mua=1))
    phy, counts = Phy(folder), pd.read_csv(folder / "units.csv", index_col="unit").spikes.to_dict()
    assert shown_by_phy(folder) == counts and (folder / "phy" / ".phy" / "state.json").exists()
    assert [phy.columns["group"][cluster] for cluster in (1, 2, 3, 6)] == ["mua", "good", "noise", "mua"]
    assert "no new edits" in curate(folder)
    phy.label(3, "good").label(1, "unsorted").merge(6, 7).save()
    curate(folder)
    assert units_of(folder) == BLANK | {3: "good"}


def test_an_export_changes_no_curation_and_an_undone_merge_stays_undone(folder):
    Phy(folder).merge(0, 1).save()
    saved = contents(folder / "phy")
    for flag in ("--nwb", "--phy"):
        assert "have not been taken in" in curate(folder, flag) and units_of(folder) == BLANK
    curate(folder)
    assert "left as it is" in curate(folder, "--undo") and units_of(folder) == BLANK
    curate(folder, "--redo")
    assert units_of(folder) == without(0, 1) | {6: ""}
    curate(folder, "--undo")
    curate(folder, removed=[5])
    for flags in (["--nwb"], []):
        curate(folder, *flags)
        assert units_of(folder) == without(5) and contents(folder / "phy") == saved
    curate(folder, "--phy")
    assert list(shown_by_phy(folder)) == [0, 1, 2, 3, 4] and units_of(folder) == without(5)
    assert next((folder / "kept").glob("*/phy/spike_clusters.npy")).read_bytes() in saved.values()


@pytest.mark.parametrize("logs", [True, False])
def test_our_label_does_not_come_back_as_a_persons(folder, logs):
    phy = Phy(folder, logs).merge(0, 1).split(2).label(7, "mua").label(3, "good").label(8, "good").save()
    curate(folder)
    confirmed = "good" if logs else ""  # only Phy's log shows that a person has chosen the label that was there
    assert units_of(folder) == {3: confirmed, 4: "", 5: "", 6: "", 7: "mua", 8: confirmed}
    phy.merge(6, 4).save()
    curate(folder)
    assert units_of(folder)[9] == "" and read_results(folder).final_quality[-1] == "mua"


def test_a_merge_that_was_undone_can_be_made_in_phy_and_a_script_need_not_save_the_version(folder):
    clusters = np.load(path := folder / "phy" / "spike_clusters.npy")
    curate(folder, merges=[{"unit_ids": [0, 1]}])
    curate(folder, "--undo")
    Phy(folder).merge(0, 1).save()
    curate(folder)
    assert units_of(folder) == without(0, 1) | {6: ""}
    curate(folder, merges=[{"unit_ids": [2, 3]}])
    np.save(path, np.where(clusters < 2, 6, np.where(clusters > 3, 7, clusters)))
    curate(folder)
    assert list(units_of(folder)) == [6, 7, 8]


def test_a_unit_keeps_its_id_though_phy_has_numbered_it_anew(folder):
    Phy(folder).split(0).merge(6, 7).label(8, "mua").save()
    curate(folder)
    assert units_of(folder) == BLANK | {0: "mua"}


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("cluster_quality.tsv", "cluster_id\tquality\n1\tMUA\n3\tNoise\n", "utf-8"),
        ("cluster_group.tsv", "cluster_id,group\r\n1,mua\r\n3,NOISE\r\n", "utf-8-sig"),
        ("cluster_group.tsv", 'cluster_id;group\n0;good\n1;"mua"\n3; noise\n', "utf-16"),
        ("cluster_group.csv", "sep=;\ncluster_id;group\n0;good\n1;mua\n3;noise\n", "cp1252"),
        ("mine.csv", "quality,cluster_id\nmua,1\nnoise,3\n", "utf-8"),
    ],
)
def test_a_table_is_read_however_it_was_saved_and_stays(folder, name, text, encoding):
    (folder / "phy" / name).write_text(text, encoding, newline="")
    (folder / "phy" / "cluster_notes.tsv").write_text('cluster_id,layer,cell type\n2,5,"µ, wide"\n', encoding)
    saved = (folder / "phy" / name).read_bytes()
    curate(folder)
    curate(folder, **labels(mua=4))
    assert units_of(folder) == without(3) | {1: "mua", 4: "mua"} and "no new edits" in curate(folder)
    table = pd.read_csv(folder / "units.csv", index_col="unit")
    assert (table.manual_layer[2], table.manual_cell_type[2].endswith(", wide")) == (5, True)
    assert saved in contents(folder).values()


@pytest.mark.parametrize("last", ["one", "1"])
def test_a_table_that_cannot_be_read_is_named_and_left(folder, last):
    (folder / "phy" / "a_trial.csv").write_text("id,odour\nA1,citral\n")
    (path := folder / "phy" / "cluster_layer.tsv").write_text(f"cluster_id\tlayer\n1\t4\n{last}\t5\n")
    assert "cluster_layer.tsv, line 3" in refused("curate", folder)
    assert "have not been taken in" in curate(folder, removed=[0]) and path.read_text().endswith("\t5\n")


def test_edits_of_the_same_spikes_are_refused_until_one_gives_way(folder):
    phy = Phy(folder).merge(0, 1)
    curate(folder, merges=[{"unit_ids": [1, 2]}])
    phy.save()
    assert "clusters 6, whose spikes another curation" in refused("curate", folder)
    curate(folder, "--undo")
    curate(folder)
    assert units_of(folder) == without(0, 1) | {7: ""}


def test_refused_edits_can_be_given_up_and_their_copy_is_named(folder):
    phy = Phy(folder).merge(0, 1)
    curate(folder, merges=[{"unit_ids": [1, 2]}])
    phy.save()
    assert str(folder / "kept") in curate(folder, "--phy") and list(shown_by_phy(folder)) == [0, 3, 4, 5, 6]


def test_noise_that_is_taken_back_in_phy_leaves_no_label(folder):
    phy = Phy(folder, False).label(3, "noise").save()
    curate(folder)
    phy.label(3, "good").save()
    curate(folder)
    assert units_of(folder) == BLANK


def test_undone_edits_of_the_gui_do_not_land_on_a_new_sorting(folder):
    gui = Gui(folder).save(manual_labels=labels(MUA=2)["manual_labels"])
    curate(folder)
    curate(folder, "--undo")
    run("sort", folder.parent / "data.bin", *RAW, "-o", folder, "--overwrite", "--phy")
    assert "no new edits" in curate(folder) and units_of(folder) == BLANK
    assert not gui.path.exists() and list((folder / "kept").rglob(gui.path.name))


def test_what_the_gui_saves_is_taken_in_even_while_it_stays_open(folder):
    gui = Gui(folder).save(manual_labels=labels(MUA=2, noise=5)["manual_labels"])
    assert "holds your curation" in refused("sort", folder.parent / "data.bin", *RAW, "-o", folder, "--overwrite")
    assert "have not been taken in" in curate(folder, merges=[{"unit_ids": [3, 4]}]) and gui.path.exists()
    curate(folder)
    assert units_of(folder) == {0: "", 1: "", 2: "mua", 6: ""}
    assert json.loads(next((folder / "kept").rglob("curation_data.json")).read_text())["manual_labels"]
    curate(folder, **labels(good=2))
    gui.save(merges=[{"unit_ids": [0, 1]}])
    run("curate", folder, "--json", gui.path)
    assert units_of(folder) == {2: "good", 6: "", 7: ""}
    Gui(folder).save(manual_labels=labels(good=7)["manual_labels"])
    curate(folder)
    assert "no new edits" in curate(folder) and Gui(folder).data["manual_labels"]
    curate(folder, "--undo")
    assert "no new edits" in curate(folder) and units_of(folder)[7] == ""


def test_a_persons_extensions_properties_and_files_outlast_curating_and_sorting_again(folder):
    analyzer = si.load_sorting_analyzer(folder / "analyzer")
    analyzer.compute({"waveforms": {"ms_after": 1.5}, "templates": {"operators": ["median", "average"]}}, n_jobs=1)
    analyzer.compute({"correlograms": {"bin_ms": 2.0}, "spike_amplitudes": {}, "unit_locations": {}}, n_jobs=1)
    analyzer.compute("quality_metrics", metric_names=["snr", "amplitude_median"])
    analyzer.set_sorting_property("area", list("abcdef"))
    analyzer.set_sorting_property("depth", np.arange(6))
    analyzer.set_sorting_property("is_tagged", np.arange(6) < 3)
    (folder / "analyzer" / "notes.txt").write_text("mine")
    (folder / "analyzer" / "extensions" / "unknown").mkdir()
    (folder / "analyzer" / "extensions" / "unknown" / "params.json").write_text('{"theirs": 1}')
    names = set(analyzer.get_loaded_extension_names())
    again = "sort", folder.parent / "data.bin", *RAW, "-o", folder, "--overwrite"
    for step, areas in (
        (lambda: curate(folder, **labels(mua=0)), "abcdef"),
        (lambda: curate(folder, removed=[1]), "acdef"),
        (lambda: curate(folder, merges=[{"unit_ids": [4, 5]}]), "acd"),
        (lambda: [curate(folder, "--undo") for _ in range(3)], "acd"),
        (lambda: run(*again), None),
    ):
        step()
        analyzer = si.load_sorting_analyzer(folder / "analyzer")
        assert set(analyzer.get_loaded_extension_names()) == names and analyzer.has_recording()
        assert analyzer.get_extension("correlograms").params["bin_ms"] == 2
        assert analyzer.get_extension("templates").get_data("median").shape[:2] == (len(analyzer.unit_ids), 75)
        assert analyzer.get_extension("quality_metrics").get_data().index.tolist() == list(units_of(folder))
        area = analyzer.get_sorting_property("area")
        assert (area if area is None else "".join(area)) == areas
        assert not areas or analyzer.get_sorting_property("depth")[area == "d"] == 3
        assert (folder / "analyzer" / "notes.txt").read_text() == "mine" and b'{"theirs": 1}' in contents(
            folder
        ).values()
    assert list("abcdef") in [np.load(one).tolist() for one in (folder / "kept").rglob("area.npy")]
    assert not list((folder / "kept").rglob("waveforms")) and "Units" in Page(folder / "report.html").text


def test_edits_that_are_saved_while_a_new_sorting_runs_stop_it(folder, monkeypatch):
    write = publishing.write_report
    monkeypatch.setattr(publishing, "write_report", lambda *given: (write(*given), Phy(folder).merge(0, 1).save()))
    assert "holds your curation" in refused("sort", folder.parent / "data.bin", *RAW, "-o", folder, "--overwrite")
    monkeypatch.undo()
    curate(folder)
    assert units_of(folder) == without(0, 1) | {6: ""}


def test_a_phy_folder_is_added_to_a_curated_result(folder):
    run("sort", folder.parent / "data.bin", *RAW, "-o", folder, "--overwrite")
    assert not (folder / "phy").exists() and not (folder / "kept").exists()
    curate(folder, "--phy", merges=[{"unit_ids": [0, 1]}])
    assert list(shown_by_phy(folder)) == [2, 3, 4, 5, 6] and "no new edits" in curate(folder)


def test_an_artefact_is_noise_in_the_table_and_in_phy_and_stays_until_a_person_decides(tmp_path):
    traces = np.rint(troubled("light", seconds=12)[0].get_traces() / 0.195).astype(np.int16)
    run("sort", rigs.raw(tmp_path, traces), *RAW, "--phy", "-o", folder := tmp_path / "out")
    table = pd.read_csv(folder / "units.csv", index_col="unit")
    first, second, *_ = noise = table.index[table.sorter_label == "noise"].tolist()
    assert set(table.quality[noise]) == {"mua"} and (table.sorter_label == "good").sum() == 6
    assert set(shown_by_phy(folder)) == set(table.index) - set(noise)
    Phy(folder).label(0, "mua").label(first, "good").save()
    curate(folder)
    curate(folder, removed=[1])
    assert units_of(folder) == dict.fromkeys(table.index.drop(1), "") | {0: "mua", first: "good"}
    assert Phy(folder).columns["group"][second] == "noise"
    Phy(folder).label(first, "noise").save()
    curate(folder)
    assert set(units_of(folder)) == set(table.index) - {1, first}
