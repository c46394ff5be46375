"""What earlier releases stored still opens. The archives in tests/stored were written by those releases."""

import json
import pkgutil
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss
from typer.testing import CliRunner

from benchmarks.__main__ import app as benchmarks
from si_mci4sc import LiveSorter, read_results, resume, subtract_templates
from si_mci4sc.simulation import WIRE, simulate, tetrode_cells, wire_cells
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MODEL_FILE, TABLE_FILE
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from tests.commands.curating import curate, units_of
from tests.helpers import Page, accuracies, command
from tests.programs import labels
from tests.stored import examples

HERE = Path(__file__).parent


@pytest.fixture
def format_1(tmp_path):
    """A run of mci4sc on this recording, which is put back into its folder."""
    recording, truth = simulate(wire_cells(10), WIRE, seconds=8)
    shutil.unpack_archive(HERE / "sorter-format-1.zip", tmp_path / "old")
    return tmp_path / "old", recording.save(folder=tmp_path / "old" / "recording", verbose=False), truth


def test_format_1_opens_and_its_model_sorts(format_1, sort):
    folder, recording, truth = format_1
    results = read_results(folder)
    assert (results.format_version, results.sorter_name, results.outliers) == (1, "mci4sc", None)
    assert accuracies(truth, ss.read_sorter_folder(folder)).min() == 1
    assert set(ss.read_sorter_folder(folder).get_property("main_channel_id")) == set(recording.channel_ids)
    np.testing.assert_array_equal(
        sort(recording, model=folder)[1].spikes["sample_index"], results.spikes["sample_index"]
    )


def test_an_unfinished_run_of_format_1_resumes(format_1):
    folder, _, truth = format_1
    for name in ("spikeinterface_log.json", "sorter_output/results.json"):
        (folder / name).unlink()
    assert accuracies(truth, resume(folder)).min() == 1


@pytest.fixture(params=["0efee49", "format-3", "67f2bfa", "format-5", "c6d2ef7", "format-6"])
def release(request, tmp_path):
    """The folder of a release's examples, the recording that they were made from, and its true spikes."""
    folder = tmp_path / "examples"
    return folder, *examples.unpack(HERE / f"{request.param}.zip", folder)


def test_all_that_a_release_read_back_is_read_the_same(release):
    found, expected = examples.read_examples(release[0]), np.load(release[0] / examples.EXPECTED)
    assert len(expected) > 300
    for name, old in expected.items():
        for field in (old.dtype.names or [...]) if examples.can_open(name) else []:
            if name.endswith("traces"):  # computed, so processors may round differently
                np.testing.assert_allclose(found[name], old, atol=1e-3, err_msg=name)
            else:
                np.testing.assert_array_equal(found[name][field], old[field], err_msg=name)


@pytest.mark.parametrize("sorter", examples.SORTERS)
def test_a_stored_model_finds_its_own_spikes_again(release, sort, sorter):
    folder, recording, _ = release
    again = sort(recording, sorter, model=folder / sorter)[0]
    assert accuracies(ss.read_sorter_folder(folder / sorter), again).min() > 0.99


def test_a_stored_model_sorts_live(release):
    folder, recording, _ = release
    spikes = LiveSorter(folder / "mci4sc").push(recording.get_traces())
    found = si.NumpySorting.from_samples_and_labels(
        spikes["sample_index"], spikes["unit_index"], recording.sampling_frequency
    )
    assert accuracies(ss.read_sorter_folder(folder / "mci4sc"), found).min() > 0.95


def test_an_interrupted_run_resumes(release):
    folder = release[0]
    assert len(list((folder / "interrupted" / "sorter_output" / "parts").rglob("[0-9].npz"))) == 1
    assert accuracies(ss.read_sorter_folder(folder / "mci4sc"), resume(folder / "interrupted")).min() > 0.99


def test_the_commands_know_their_folders(release, monkeypatch):
    monkeypatch.chdir(release[0])
    assert command("report", "sort", "--output", "again.html").exit_code == 0
    assert "3 single" in Page(release[0] / "again.html").text
    flags, table = (
        ("sweeps", "lfp.npy", "--rate", 5000, "--stimuli", "stimuli.csv", "-o", "sweeps"),
        "sweeps/sweeps.csv",
    )
    old = pd.read_csv(table)
    assert "holds an earlier result" in command(*flags).output and command(*flags, "--overwrite").exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv(table), old, atol=1e-3)
    assert json.loads(Path("recovery/recovery.json").read_text())["subtracted"] == [0, 1]


def test_old_folders_are_tracked_into_an_old_folder_of_tracks(release):
    """track-format-1.zip is of `si-mci4sc track` on one sorting twice."""
    shutil.unpack_archive(HERE / "track-format-1.zip", output := release[0] / "tracks")
    old, flags = (
        pd.read_csv(output / "cells.csv"),
        ("track", release[0] / "pouzat_em", release[0] / "mci4sc", "-o", output),
    )
    assert "holds an earlier result" in command(*flags).output and command(*flags, "--overwrite").exit_code == 0
    new = pd.read_csv(output / "cells.csv")
    assert (
        list(new) == [*old, "session", "quality"]
        and new.recording.value_counts().tolist() == [new.cell_id.nunique()] * 2
    )


def test_a_benchmark_is_reported_again(release):
    folder = release[0] / "benchmark"
    old = {path: pd.read_csv(path) for path in folder.glob("*.csv")}
    for path in old:
        path.unlink()
    assert len(old) == 6 and CliRunner().invoke(benchmarks, ["report", "--output", str(folder)]).exit_code == 0
    for path, table in old.items():
        pd.testing.assert_frame_equal(pd.read_csv(path)[table.columns], table)


def test_the_names_that_were_stored_resolve(release):
    text = " ".join(path.read_text(encoding="utf-8") for path in release[0].rglob("*.json"))
    names = set(re.findall(r"si_mci4sc(?:\.\w+)+", text))
    assert len(names) == 6 and all(isinstance(pkgutil.resolve_name(name), type) for name in names)


def test_a_fit_and_a_recovery_of_format_2_are_read_the_same(tmp_path):
    shutil.unpack_archive(HERE / "fit-and-recovery-format-2.zip", tmp_path)
    examples.write_small_input(tmp_path)
    found, expected = examples.read_small_examples(tmp_path), dict(np.load(tmp_path / examples.EXPECTED))
    np.testing.assert_allclose(found["traces"], expected.pop("traces"), atol=1e-3)
    for name, old in expected.items():
        np.testing.assert_array_equal(found[name], old, err_msg=name)
    assert found["times 0"][0] > 100 and found["times 1"][0] > 200


def test_a_fit_of_format_1_is_refused_where_its_spikes_are_not():
    recording = simulate(tetrode_cells(15)[:3], seconds=8, sampling_rate=20_000)[0]
    fit = json.loads(zipfile.Path(HERE / "format-4.zip", "subtract_templates.json").read_bytes())["kwargs"]["fit"]
    assert subtract_templates(recording, fit=fit).get_traces().std() < recording.get_traces().std()
    others = {
        "its spikes are not in this one": si.NumpyRecording(np.roll(recording.get_traces(), 500, 0), 20_000),
        "that was longer": recording.frame_slice(0, 50_000),
        "more channels": recording.select_channels(recording.channel_ids[:2]),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            subtract_templates(other, fit=fit)


def test_a_spike_table_of_format_5_holds_the_waveforms_of_its_models_templates(tmp_path):
    shutil.unpack_archive(HERE / "c6d2ef7.zip", tmp_path)
    folder = tmp_path / "mci4sc" / "sorter_output"
    snippets, templates = Snippets.of(*SpikeTable.load(folder / TABLE_FILE)), Model.load(folder / MODEL_FILE).templates
    for u, template in enumerate(templates[:3]):
        mean = snippets[snippets.records["template"] == u].mean(template.channels) @ snippets.layout.components
        assert np.linalg.norm(mean - template.shape) < 0.1 * template.norm


@pytest.mark.parametrize("name", ["curated-format-1", "c6d2ef7-curated", "curated-format-2"])
def test_curated_checked_and_live_folders_and_cut_outs_open_and_go_on(name, tmp_path, monkeypatch):
    examples.unpack(HERE / f"{name}.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    found, old = examples.read_curated_examples(tmp_path), pd.read_csv("sort/units.csv")
    with np.load(examples.EXPECTED) as expected:
        for key in expected:
            np.testing.assert_array_equal(found[key], expected[key], err_msg=key)
    for folder, units in (("sort", 3), ("cutouts", 3)):
        assert command("curate", folder, "--undo").exit_code == 0 and len(read_results(folder).unit_ids) == units
    assert pd.read_csv("sort/units.csv").hybrid_accuracy[0] == old.hybrid_accuracy[0] > 0.9
    assert "holds an earlier result" in command(*examples.LIVE).output
    assert command(*examples.LIVE, "--overwrite").exit_code == 0


@pytest.mark.parametrize("name", ["c6d2ef7-curated", "curated-format-2"])
def test_a_folder_with_edits_of_phy_and_of_a_script_goes_on_from_them_wherever_it_has_moved(name, tmp_path):
    examples.unpack(HERE / f"{name}.zip", tmp_path / "here")
    folder = (tmp_path / "here").rename(tmp_path / "there") / "edited"
    curate(folder)
    table = pd.read_csv(folder / "units.csv", index_col="unit")
    assert units_of(folder) == {1: "mua", 2: "", 3: "", 4: ""}
    assert table.manual_cell_type.dropna().to_dict() == {2: "narrow"} and table.manual_layer[3] == "five"
    curate(folder, merges=[{"unit_ids": [3, 4]}], **labels(good=1))
    assert units_of(folder) == {1: "good", 2: "", 5: ""}
    for _ in range(4):
        curate(folder, "--undo")
    assert units_of(folder) == dict.fromkeys(range(3), "")
    if name == "c6d2ef7-curated":  # its record lists no files, and yet none of ours is taken for a person's
        assert {one.name for one in folder.glob("kept/*/*")} == {"phy"}


def test_a_curation_that_a_killed_run_of_format_2_has_set_aside_is_not_passed_over(tmp_path):
    examples.unpack(HERE / "c6d2ef7-curated.zip", tmp_path)
    (earlier := (folder := tmp_path / "sort") / "earlier-abcd").mkdir()
    record = json.loads(shutil.copy(folder / "si-mci4sc.json", earlier / "si-mci4sc.json").read_bytes())
    (folder / "curated").rename(earlier / "curated")
    (folder / "si-mci4sc.json").write_text(json.dumps(record | {"unfinished": "", "replaces": ["curated"]}))
    with pytest.raises(ValueError, match="has been curated, and lacks curated/"):
        read_results(folder)
    assert "is back in place" in command("curate", folder).output and read_results(folder).unit_ids.tolist() == [0, 3]


def test_a_batch_skips_an_old_result_unless_the_parameters_differ(tmp_path):
    examples.unpack(HERE / "c6d2ef7.zip", tmp_path)
    folder = (tmp_path / "sort").rename(tmp_path / "traces-sorted")
    (folder / "sorting" / "spikeinterface_params.json").touch()  # it was sorted after the recording was made
    words = "sort", tmp_path / "traces.npy", tmp_path / "lfp.npy", "--rate", 20_000, "-o", tmp_path, "--jobs", 1
    (tmp_path / "lfp.npy").write_text("none")
    assert "skipped 1 as finished" in command(*words).output
    assert "other input or parameters" in command(*words, "--set", "seed=1").output
