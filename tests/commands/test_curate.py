"""From a first sorting to a paper: curation, the report's decisions, the check, events and NWB."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pynwb
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss
from spikeinterface.metrics import compute_quality_metrics, compute_template_metrics

import si_mci4sc
from si_mci4sc.simulation import simulate, tetrode_cells
from tests import rigs
from tests.commands.curating import RAW, run
from tests.helpers import Page, accuracies, command

RECORDING, TRUTH = simulate(tetrode_cells(20)[:4], seconds=12)
TRACES = np.rint(RECORDING.get_traces() / 0.195).astype(np.int16)
METADATA = """
[subject]
subject_id = "rat 7"
species = "Rattus norvegicus"
sex = "F"
age = "P90D"
[session]
session_start_time = 2026-01-02T10:00:00+01:00
location = "CA1"
"""


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    home = tmp_path_factory.mktemp("curate")
    (home / "rat.toml").write_text(METADATA)
    (home / "events.csv").write_text(
        "time,kind\n" + "".join(f"{n + 0.5},{'<b>' if n % 2 else 'tone'}\n" for n in range(13))
    )
    flags = "--phy", "--nwb", "--metadata", home / "rat.toml", "--events", home / "events.csv", "-o", home / "out"
    assert "1 of the 13 events" in run("sort", rigs.raw(home, TRACES), *RAW, *flags)
    return home / "out"


@pytest.fixture
def out(first, request):
    return shutil.copytree(first, first.with_name(request.node.name[:40]))


def units_of(folder):
    return pd.read_csv(folder / "units.csv", index_col="unit")


def as_json(folder, **edits):
    curation = {"format_version": "2", "unit_ids": units_of(folder).index.tolist()} | edits
    (path := folder.with_suffix(".json")).write_text(json.dumps(curation))
    return "curate", folder, "--json", path, "--jobs", 1


def test_edits_in_phy_are_kept_warned_of_taken_in_and_undone(out, first):
    clusters = np.load(out / "phy" / "spike_clusters.npy").ravel()
    clusters[np.flatnonzero(clusters == 0)[::2]] = 4
    clusters[clusters == 0] = 5
    np.save(out / "phy" / "spike_clusters.npy", clusters)
    (out / "phy" / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tgood\n2\tmua\n3\tnoise\n4\tgood\n")
    (out / "phy" / "cluster_layer.tsv").write_text("cluster_id\tlayer\n1\tfive\n")
    assert (
        "holds your curation"
        in command("sort", first.parent / "data.bin", *RAW, "--phy", "-o", out, "--overwrite").output
    )
    for words in (("report", out, "--overwrite"), ("track", out, first, "-o", out.with_name("warned"))):
        assert "have not been taken in" in run(*words)

    run("curate", out, "--jobs", 1)
    units, spikes = units_of(out), pd.read_csv(out / "spikes.csv")
    assert units.index.tolist() == [1, 2, 4, 5] and spikes.unit.tolist() == clusters[clusters != 3].tolist()
    assert units.quality.tolist() == ["good", "good", "mua", "mua"] and units.pouzat_verdict[4] == "split"
    assert units.manual_quality.fillna("").tolist() == ["", "mua", "good", ""] and units.manual_layer[1] == "five"
    assert units.belongs_with[[4, 5]].notna().sum() == 1
    assert si.load_sorting_analyzer(out / "analyzer").unit_ids.tolist() == [1, 2, 4, 5]
    with pynwb.NWBHDF5IO(out / "units.nwb") as reader:
        assert reader.read().units.to_dataframe().manual_quality.to_dict() == {1: "", 2: "mua", 4: "good", 5: ""}
    assert "Manual curation left 2 of the 4" in (page := Page(out / "report.html")).text and "PSTH: tone" in page.plots
    assert "no new edits" in run("curate", out) and len(ss.read_sorter_folder(out / "sorting").unit_ids) == 4

    assert "left as it is" in run("curate", out, "--undo", "--jobs", 1)
    pd.testing.assert_frame_equal(units_of(out), units_of(first))
    np.testing.assert_array_equal(np.load(out / "phy" / "spike_clusters.npy"), clusters)
    assert "no curation to undo" in command("curate", out, "--undo").output


def test_a_wrong_merge_is_not_good_and_splitting_it_again_restores_both(out, first, tmp_path):
    run(*(merge := as_json(out, merges=[{"unit_ids": [0, 1]}], removed=[3])))
    units = units_of(out)
    assert units.quality.to_dict() == {2: "good", 4: "mua"} and units.pouzat_verdict[4] == "mixed"
    assert "another sorting" in command(*merge).output and "taken in" not in run("report", out, "--overwrite")
    assert set(np.load(out / "phy" / "spike_clusters.npy")) == {2, 3, 4}

    raw = si.read_binary(first.parent / "data.bin", 30_000, "int16", 4, gain_to_uV=0.195, offset_to_uV=0)
    again = ss.run_sorter("mci4sc", raw, tmp_path / "again", model=out)
    assert again.count_num_spikes_per_unit() == pytest.approx(units.spikes.to_dict(), abs=3)
    run("track", out, tmp_path / "again", "-o", tmp_path / "tracks")
    cells, spikes = (pd.read_csv(tmp_path / "tracks" / name) for name in ("cells.csv", "spikes.csv"))
    assert cells[cells.recording == 0][["unit_id", "quality"]].to_numpy().tolist() == [[2, "good"], [4, "mua"]]
    assert cells.session.unique().tolist() == [out.name, "again"] and cells[cells.unit_id == 2].cell_id.nunique() == 1
    assert spikes[spikes.recording == 0].groupby("unit_id").size().to_dict() == units.spikes.to_dict()

    was = pd.read_csv(first / "spikes.csv").unit
    run(*as_json(out, splits=[{"unit_id": 4, "mode": "labels", "labels": was[was < 2].tolist()}]))
    assert units_of(out).quality.to_dict() == {2: "good", 5: "good", 6: "good"}


@pytest.mark.parametrize("sorter", ["mci4sc", "pouzat_em", "ubd_lite"])
def test_a_sorters_own_folder_is_curated_from_python_and_serves_as_a_model(sorter, sort, tmp_path):
    recording = RECORDING.frame_slice(0, 150_000)
    sorting, results = sort(recording, sorter, folder := tmp_path / "run")
    sizes, ids = results.spikes["amplitude"][results.spikes["unit_index"] == 0], sorting.unit_ids.tolist()
    split = {"unit_id": 0, "indices": [np.flatnonzero(sizes < np.median(sizes)).tolist()], "new_unit_ids": [10, 11]}
    halves = si_mci4sc.curate(folder, {"format_version": "2", "unit_ids": ids, "splits": [split]})
    assert (
        halves.unit_ids.tolist() == [*ids[1:], 10, 11] and halves.get_property("quality")[-2:].tolist() == ["mua"] * 2
    )
    counts = sort(recording, sorter, model=folder)[0].count_num_spikes_per_unit()
    assert counts[10] + counts[11] == pytest.approx(len(sizes), abs=2) and min(counts[10], counts[11]) > len(sizes) / 5
    merge = {"format_version": "2", "unit_ids": halves.unit_ids.tolist(), "merges": [{"unit_ids": [10, 11]}]}
    assert si_mci4sc.curate(folder, merge).get_property("quality")[-1] == "good"
    assert si_mci4sc.read_results(folder).unit_ids[-1] == 12
    assert si_mci4sc.curate(folder, undo=True).unit_ids.tolist() == halves.unit_ids.tolist()


def test_a_failed_curation_changes_nothing(out, first, monkeypatch):
    monkeypatch.setattr("si_mci4sc.commands.publishing.write_report", None)
    assert command(*as_json(out, removed=[0])).exit_code == 1
    files = [
        {one.relative_to(home): one.read_bytes() for one in home.rglob("*") if one.is_file()} for home in (out, first)
    ]
    assert files[0] == files[1]


def test_the_readers_decisions_survive_a_reload_and_come_back(out):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (
        chromium := os.environ.get("SI_MCI4SC_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    ):
        pytest.skip("There is no Chromium")
    halves = {"unit_id": 0, "indices": [list(range(0, units_of(out).spikes[0], 2))]}
    run(*as_json(out, splits=[halves], merges=[{"unit_ids": [2, 3]}]))
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        page, seen = driver.chromium.launch(executable_path=chromium, args=flags).new_page(), []
        page.on("request", lambda request: seen.append(request.url))
        page.on("pageerror", lambda error: seen.append(str(error)))
        page.goto(url := (out / "report.html").as_uri())
        assert page.locator("#proposal-0 h3").inner_text().startswith("Merge units 5 and 6")
        page.keyboard.type("ja")
        page.locator("article", has_text="Split unit 4").get_by_role("button", name="accept").click()
        page.locator("#unit-0").get_by_role("button", name="good").click()
        page.keyboard.type("mjjg")
        page.reload()
        assert page.locator("#status").inner_text() == "Labels: 2. Merges: 1. Splits: 1."
        with page.expect_download() as download:
            page.keyboard.press("s")
        download.value.save_as(path := out.with_name("saved.json"))
        assert set(seen) == {url} and not page.locator("b").count()
    run("curate", out, "--json", path, "--jobs", 1)
    units = units_of(out)
    assert units.index.tolist() == [1, 7, 8, 9] and units.quality.tolist() == ["good"] * 4
    assert units.manual_quality.fillna("").tolist() == ["mua", "good", "", ""]
    assert sorted(units.spikes) == sorted(units_of(out.with_name("out")).spikes)


def test_the_check_scores_each_unit_and_another_sorter(out):
    assert "No sorter is called best" in command("check", out, "--against", "best").output
    assert "pouzat_em: mean accuracy" in run("check", out, "--against", "pouzat_em", "--seconds", 5, "--jobs", 1)
    units, page = units_of(out), Page(out / "report.html")
    assert units[["hybrid_accuracy", "hybrid_accuracy_pouzat_em", "agreement_pouzat_em"]].min(axis=None) > 0.85
    assert "Accuracy against SNR" in page.plots and "Moved copies of 4 units" in page.text
    run(*as_json(out, merges=[{"unit_ids": [0, 1]}]))
    assert units_of(out).hybrid_accuracy.isna().to_dict() == {2: False, 3: False, 4: True}


def test_the_metrics_are_spikeinterfaces(first):
    analyzer, units = si.load_sorting_analyzer(first / "analyzer").copy(), units_of(first)
    with pytest.warns(UserWarning, match="Presence ratios"):
        expected = compute_quality_metrics(analyzer, metric_names=["snr", "isi_violation", "presence_ratio"])
    expected = expected.join(compute_template_metrics(analyzer, metric_names=["peak_to_trough_duration", "half_width"]))
    for name in ("snr", "isi_violations_ratio", "isi_violations_count", "peak_to_trough_duration", "trough_half_width"):
        np.testing.assert_allclose(units[name], expected[name].to_numpy(float), rtol=1e-5)
    assert units.presence_ratio.tolist() == [1] * 4 and accuracies(TRUTH, analyzer.sorting).min() > 0.97


def test_nwb_has_electrodes_waveforms_and_nothing_critical(first):
    inspector = pytest.importorskip("nwbinspector")
    faults = inspector.inspect_nwbfile(first / "units.nwb", importance_threshold="CRITICAL")
    assert [one.message for one in faults if one] == [] and not pynwb.validate(path=first / "units.nwb")
    with pynwb.NWBHDF5IO(first / "units.nwb") as reader:
        file = reader.read()
        assert (file.subject.subject_id, file.session_start_time.hour, file.electrodes["location"][0]) == (
            "rat 7",
            10,
            "CA1",
        )
        troughs = 1e6 * file.units["waveform_mean"][:].min((1, 2))
        assert len(file.units["electrodes"][0]) == 4 and "snr" in file.units.colnames
    np.testing.assert_allclose(
        troughs, pd.read_csv(first / "spikes.csv").groupby("unit").amplitude_uV.median(), rtol=0.2
    )


def test_the_methods_say_what_was_run(first):
    text = " ".join(Page(first / "report.html").text.split())
    for fact in ("12.0 s of 4 channels, sampled at 30 kHz", "from 200 to 8000 Hz", "over 4.5 noise SDs", "eLife 9"):
        assert fact in text


def test_several_recordings_get_a_folder_each_and_one_fault_stops_none(tmp_path):
    paths = []
    for day, traces in (("a", TRACES[:60_000]), ("b", TRACES[:3, :1]), ("c", TRACES[60_000:120_000])):
        (tmp_path / day).mkdir()
        paths.append(rigs.raw(tmp_path / day, traces))
    words = "sort", *paths, *RAW, "-o", tmp_path / "all"
    done = command(*words)
    assert done.exit_code == 1 and "Sorted 2, skipped 0 as finished, and failed on 1" in done.output, done.output
    assert sorted(one.parent.name for one in tmp_path.glob("all/*/report.html")) == ["a-data-sorted", "c-data-sorted"]
    assert "Sorted 0, skipped 2" in command(*words).output
    folder = tmp_path / "all" / "a-data-sorted"
    assert "links" in run("track", folder / "analyzer", folder / "sorting", "-o", tmp_path / "tracks")


@pytest.mark.parametrize("sorter", ["mci4sc", "other"])
def test_the_report_takes_any_sorters_folder(sorter, sorted_tetrode, tmp_path, monkeypatch):
    folder = shutil.copytree(sorted_tetrode[0], tmp_path / "run")
    if sorter == "other":
        monkeypatch.setitem(ss.sorter_dict, sorter, ss.sorter_dict["mci4sc"])
        for name in ("params", "log"):
            (path := folder / f"spikeinterface_{name}.json").write_text(path.read_text().replace('"mci4sc"', '"other"'))
    run("report", folder, "--jobs", 1)
    page = Page(tmp_path / "run-report.html")
    assert f"were sorted with {sorter}" in page.text and "ISI histogram" in page.plots and "SD test" in page.plots
