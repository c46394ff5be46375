"""`sort` and `report`, as a user runs them."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss
from spikeinterface.curation import bombcell_label_units

from si_mci4sc.commands import publishing
from si_mci4sc.files.output import write_csv
from si_mci4sc.methods.pouzat import verdicts
from si_mci4sc.simulation import simulate, tetrode_cells
from tests import rigs
from tests.helpers import Page, accuracies, command

RECORDING, TRUTH = simulate(tetrode_cells(20)[:3], seconds=5)
TRACES = np.rint(RECORDING.get_traces() / 0.195).astype(np.int16)
RAW = "--rate", 30_000, "--channels", 4
NASTY = "=<script>alert(1)</script>"


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A raw file with a gap, and the folder that was made of it."""
    home, traces = tmp_path_factory.mktemp("command"), TRACES.copy()
    traces[60_000:60_300] = 0
    (home / "probe.csv").write_text("x,y\n0,-20\n20,0\n0,20\n-20,0\n")
    (home / "params.toml").write_text('sorter = "ubd_lite"\nseed = 1\ndetect_threshold = 5')
    files = "--probe", home / "probe.csv", "--params", home / "params.toml", "--output", home / "out"
    run = command(
        "sort", rigs.raw(home, traces), *RAW, "--gain", 0.195, *files, "--set", "seed=2", "--phy", "--jobs", 1
    )
    assert run.exit_code == 0 and "ubd_lite: classifying" in run.output, run.output
    return home / "out"


def test_everything_is_written_and_agrees(done):
    sorting, spikes = ss.read_sorter_folder(done / "sorting"), pd.read_csv(done / "spikes.csv")
    assert accuracies(TRUTH, sorting).min() > 0.97
    np.testing.assert_array_equal(spikes["sample"], sorting.to_spike_vector()["sample_index"])
    assert spikes.amplitude_uV.min() == pytest.approx(-160, rel=0.25) and spikes.confidence.median() > 0.99
    params = json.loads((done / "sorting" / "spikeinterface_params.json").read_text())["sorter_params"]
    assert (params["seed"], params["detect_threshold"]) == (2, 5)
    analyzer = si.load_sorting_analyzer(done / "analyzer")
    tables = analyzer.get_metrics_extension_data(), pd.read_csv(done / "units.csv")
    for table in (*tables, pd.read_csv(done / "phy" / "cluster_pouzat_verdict.tsv", sep="\t")):
        assert table.pouzat_verdict.tolist() == ["single"] * 3
    assert analyzer.has_recording()
    groups = pd.read_csv(done / "phy" / "cluster_group.tsv", sep="\t").group
    assert groups.tolist() == tables[1].quality.tolist() == ["good"] * 3


def test_the_report_stands_alone_and_shows_it_all(done):
    page = Page(done / "report.html")
    assert all(link.startswith("#") for link in page.links) and "Masked for zero-filled gaps" in page.text
    assert len(json.loads((done / "si-mci4sc.json").read_text())["warnings"]) == 1
    for title in (
        "Waveforms",
        "Autocorrelogram",
        "Amplitude",
        "SD test",
        "χ² test",
        "Projection test",
        "Spikes beside",
    ):
        assert sum(name.startswith(title) for name in page.plots) == 3
    assert any(name.startswith("Trace and spikes") for name in page.plots) and "Unexplained events" in page.text
    assert {"Probe", "Residual", "Drift: the centre of mass of spikes"} <= set(page.plots) and any(
        p.startswith("At ") for p in page.plots
    )


@pytest.mark.parametrize("rig", [rigs.open_ephys, rigs.nwb, rigs.wav])
def test_a_rigs_files_need_no_flags(rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = command("sort", rig(tmp_path, TRACES).name)
    assert run.exit_code == 0, run.output
    assert accuracies(TRUTH, ss.read_sorter_folder(next(tmp_path.glob("*-sorted")) / "sorting")).min() > 0.97


def test_an_empty_sorting_gets_a_report_with_the_reason(tmp_path):
    run = command("sort", rigs.npy(tmp_path, 0 * TRACES.T), "--rate", 30_000, "-o", tmp_path / "out", "--phy", "--nwb")
    assert run.exit_code == 0 and "The traces are flat" in Page(tmp_path / "out" / "report.html").text, run.output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "Give --rate and --channels"),
        (("--rate", 30, "--channels", 4), "Give --rate 30000"),
        ((*RAW, "--dtype", "uint16"), "look like --dtype int16"),
        (("--rate", 30_000, "--channels", 7, "--insist"), "no whole number of samples"),
        (("--rate", 2500, "--channels", 4), "LFP stream"),
        (("--rate", 30_000, "--channels", 8, "--insist", "--probe", "probe.csv"), "4 contacts"),
        ((*RAW, "--dtype", "short float"), "--dtype short float is unknown"),
        ((*RAW, "--probe", "nowhere.csv"), "no file nowhere.csv"),
        ((*RAW, "--set", "detect_threshold=1"), "greater than or equal to 3"),
        ((*RAW, "--set", "detect_treshold=5"), "detect_threshold"),
        ((*RAW, "--sorter", "best"), "Choose from mci4sc"),
        ((*RAW, "--jobs", "many"), "--jobs"),
        ((*RAW, "--chanels", 4), "--channels"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(done, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(done.parent)
    run = command("sort", "data.bin", *flags, "-o", tmp_path / "out")
    assert run.exit_code > 0 and run.output.count("\n") == 1 and message in run.output
    assert not (tmp_path / "out").exists()


def test_only_our_own_files_are_replaced_and_only_when_asked(done, tmp_path, monkeypatch):
    def contents(folder):
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    out, data = shutil.copytree(done, tmp_path / "theirs" / "out"), done.parent / "data.bin"
    (out / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    assert "--overwrite" in command("sort", data, *RAW, "-o", out).output
    assert "not made by this command" in command("sort", data, *RAW, "-o", out.parent, "--overwrite").output
    assert (
        "is an input"
        in command("sort", out / "phy" / "recording.dat", *RAW, "--insist", "-o", out, "--overwrite").output
    )
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "write_report", None)
        assert command("sort", data, *RAW, "-o", out, "--overwrite").exit_code == 1
    assert contents(tmp_path) == before
    assert command("sort", data, *RAW, "-o", out, "--overwrite").exit_code == 0
    names = "analyzer notes.txt report.html si-mci4sc.json sorting spikes.csv units.csv"
    assert sorted(entry.name for entry in out.iterdir()) == names.split()


def test_report_on_our_folder_keeps_its_warnings_and_refuses_a_newer_one(done, tmp_path):
    assert (
        "--overwrite" in command("report", done).output and "no SortingAnalyzer" in command("report", tmp_path).output
    )
    assert command("report", done, "-o", tmp_path / "again.html").exit_code == 0
    assert "Masked for zero-filled gaps" in Page(tmp_path / "again.html").text
    (tmp_path / "si-mci4sc.json").write_text('{"format_version": 99}')
    assert "Upgrade" in command("report", tmp_path).output


@pytest.mark.parametrize(("form", "has_recording"), [("binary_folder", True), ("zarr", True), ("binary_folder", False)])
def test_report_on_any_analyzer_whose_names_stay_text(form, has_recording, tmp_path):
    recording = RECORDING.rename_channels(["<b>", "&amp;", '"', NASTY]).save(
        folder=tmp_path / "raw", chunk_duration="9s"
    )
    folder = tmp_path / ("analyzer" + ".zarr" * (form == "zarr"))
    analyzer = si.create_sorting_analyzer(
        TRUTH.rename_units([NASTY, "<i>", "3"]), recording, form, folder, sparse=False
    )
    if not has_recording:
        analyzer.compute(["random_spikes", "templates"], n_jobs=1, chunk_duration="9s")
        shutil.rmtree(tmp_path / "raw")
    run = command("report", folder)
    assert run.exit_code == 0, run.output
    page = Page(tmp_path / "analyzer-report.html")
    assert f"Unit {NASTY}" in page.text and page.tags.count("script") == 1 and "b" not in page.tags
    assert ("SD test" in page.plots, "recording was not found" in page.text) == (has_recording, not has_recording)
    assert "pouzat_tests" not in si.load_sorting_analyzer(folder).get_saved_extension_names()


def test_a_spreadsheet_runs_no_name(tmp_path):
    write_csv(pd.DataFrame({"unit": [NASTY, "@a", "plain", None], "size": [-1, 2, 3, 4]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == ["unit,size", f"'{NASTY},-1", "'@a,2", "plain,3", ",4"]


def test_the_analyzer_passes_through_bombcell_though_the_gain_is_unknown(tmp_path):
    assert command("sort", rigs.raw(tmp_path, TRACES), *RAW, "-o", tmp_path / "out", "--jobs", 1).exit_code == 0
    analyzer = si.load_sorting_analyzer(tmp_path / "out" / "analyzer")
    analyzer.compute({"template_metrics": {}, "quality_metrics": {"metric_names": ["snr"]}}, n_jobs=1)
    assert analyzer.get_extension("quality_metrics").get_data().snr.min() > 5
    thresholds = {"mua": {"snr": {"greater": 5, "less": None}}}
    assert bombcell_label_units(analyzer, thresholds=thresholds).iloc[:, 0].tolist() == ["good"] * 3


def test_the_tests_start_from_the_sorters_table_and_agree_with_fresh_ones(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(verdicts, "_fit", None)  # nothing may be learned again
        run = command("sort", rigs.raw(tmp_path, TRACES), *RAW, "--output", tmp_path / "out", "--jobs", 1)
    assert run.exit_code == 0, run.output
    analyzer = si.load_sorting_analyzer(tmp_path / "out" / "analyzer")
    quick = analyzer.get_extension("pouzat_tests").get_data()
    fresh = analyzer.compute("pouzat_tests", save=False).get_data()
    assert quick.pouzat_verdict.tolist() == fresh.pouzat_verdict.tolist() == ["single"] * 3
    np.testing.assert_allclose(quick.pouzat_expected_accuracy, fresh.pouzat_expected_accuracy, atol=0.01)
