"""A tiny benchmark from end to end, and the parts that it does not reach."""

import json
import operator
import os
import time

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from typer.testing import CliRunner

from benchmarks import scores, sorters, study, tissue
from benchmarks.__main__ import app
from benchmarks.cases import Cases
from benchmarks.folder import Folder
from benchmarks.kernels import count_arithmetic
from benchmarks.processes import Ended, in_process
from benchmarks.serial import tally
from tests.helpers import Page


@pytest.fixture
def benchmark(tmp_path, monkeypatch):
    """Run the tool into one folder, on a machine without a GPU."""
    monkeypatch.setattr(sorters, "_has_gpu", lambda: False)
    monkeypatch.setattr(study.Lab, "compile", lambda *_: None)
    places = "--output", tmp_path / "out", "--cache", tmp_path / "cache"
    return lambda *flags: CliRunner().invoke(app, list(map(str, [*flags, *places])))


def kilosort_folder(folder, truth):
    """All cells but the last, as Kilosort2 would leave them."""
    spikes = truth.to_spike_vector()
    spikes = spikes[spikes["unit_index"] < len(truth.unit_ids) - 1]
    folder.mkdir()
    np.save(folder / "spike_times.npy", spikes["sample_index"].astype(np.uint64)[:, None])
    np.save(folder / "spike_templates.npy", spikes["unit_index"].astype(np.uint32)[:, None])
    (folder / "params.py").write_text("dat_path = 'temp_wh.dat'\nsample_rate = 30000.\n")
    return folder


def test_a_tiny_study_survives_a_crash_resumes_and_takes_an_import(benchmark, tmp_path, monkeypatch):
    flags, out = ("--case", "tiny", "--seeds", 1, "--sorter", "mci4sc,kilosort2"), tmp_path / "out"
    assert benchmark(*flags, "--limit", 0.2).exit_code == 0
    runs = pd.read_csv(out / "runs.csv")
    assert runs.status.tolist() == ["failed", "not run"] and "stopped after 0.2 s" in runs.reason[0]
    assert "accuracy" not in runs

    run = benchmark(*flags, "--retry")
    assert run.exit_code == 0, run.output
    monkeypatch.setattr(study, "in_process", None)  # nothing may run again
    folder = kilosort_folder(tmp_path / "ks", Cases(tmp_path / "cache").load("tiny", 0)[1])
    run = benchmark(*flags, "--import", f"elsewhere:tiny:0:{folder}")
    assert run.exit_code == 0, run.output

    runs, page = pd.read_csv(out / "runs.csv").set_index("sorter"), Page(out / "report.html")
    assert runs.accuracy["mci4sc"] > 0.97 and runs.seconds["mci4sc"] > 0 and runs.heap_mb["mci4sc"] > 50
    kept = study.Lab(Folder(out), Cases(tmp_path / "cache")).sorting("mci4sc", "tiny", 0)
    assert kept.get_property("quality").tolist() == ["good"] * 6  # or mua units would count as false
    assert runs.accuracy["elsewhere"] == pytest.approx(5 / 6) and runs.well_sorted["elsewhere"] == 5
    assert runs.seconds[["elsewhere", "kilosort2"]].isna().all() and np.isnan(runs.accuracy["kilosort2"])
    tables = json.loads((out / "results.json").read_text())["tables"]
    assert tables["agreement"]["rows"][0]["elsewhere"] == pytest.approx(10 / 11)
    assert (out / "collisions.png").read_bytes().startswith(b"\x89PNG")
    assert page.plots == ["tiny"] * 2 and all(link.startswith("#") for link in page.links)
    for words in ("not run", "KILOSORT2_PATH", "Collision recall against lag", "spikeinterface 0.", "cores"):
        assert words in page.text


def test_a_section_is_kept_for_later_reports(benchmark, tmp_path):
    assert benchmark("sweeps", "--quick").exit_code == 0
    (tmp_path / "out" / "sweeps.csv").unlink()
    assert "Single sweeps" in benchmark("report").output
    assert pd.read_csv(tmp_path / "out" / "sweeps.csv").iloc[0, 1] >= 0.95


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("haste",), "No section is called haste"),
        (("--case", "octrode"), "No case is called octrode"),
        (("--sorter", "best"), "No sorter is called best"),
        (("--import", "somewhere"), "NAME:CASE:SEED:FOLDER"),
        (("--mearec", "nowhere.h5"), "There is no nowhere.h5"),
        (("report",), "nothing to report"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(benchmark, flags, message, tmp_path):
    run = benchmark(*flags)
    assert run.exit_code == 1 and message in run.output and not (tmp_path / "out").exists()


def test_a_foreign_or_newer_folder_is_left_alone(benchmark, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "report.html").write_text("mine")
    assert "no benchmark wrote" in benchmark("--case", "tiny").output
    (tmp_path / "out" / "benchmark.json").write_text('{"format_version": 99}')
    assert "Upgrade" in benchmark("--case", "tiny").output and (tmp_path / "out" / "report.html").read_text() == "mine"


def test_a_process_gives_its_value_or_its_reason():
    assert in_process(operator.add, 2, 3, limit=60)[:2] == Ended(5, "", 0)[:2]
    assert in_process(operator.truediv, 1, 0, limit=60).failure == "ZeroDivisionError: division by zero"
    assert in_process(os._exit, 9, limit=60).failure == "It ended with code 9."
    assert "stopped" in in_process(time.sleep, 600, limit=0.3).failure


def test_scores_count_what_was_planted(tetrode):
    recording, truth = tetrode
    a, b, c, d, e, _ = scores.trains_of(truth)
    trains = [
        a + 20,
        np.sort(np.concatenate([b, c])),
        d[::3],
        np.delete(d, np.s_[::3]),
        e,
        np.arange(99, 400_000, 3001),
    ]
    found = si.NumpySorting.from_unit_dict(dict(enumerate(trains)), truth.sampling_frequency)
    result = scores.score(recording, truth, found, scores.describe_cells(recording, truth)["channel"])
    assert np.take(result["accuracy"], [0, 3, 4, 5]) == pytest.approx([1, 2 / 3, 1, 0], abs=0.01)
    assert (result["merged_units"], result["split_units"], result["false_units"]) == (1, 1, 2)


@pytest.mark.parametrize(("channels", "blocks"), [(4, 0), (64, 0), (65, None)])
def test_kilosort4_corrects_drift_only_on_large_probes(channels, blocks):
    recording = si.NumpyRecording(np.zeros((10, channels)), 30_000)
    assert sorters.advised("kilosort4", recording, drifts=True).get("nblocks") == blocks


def test_arithmetic_on_vectors_is_told_from_that_on_single_values():
    assembly = "\tvfmadd231ps\t%ymm0, %ymm1, %ymm2\n\tvmovups\t(%rax), %ymm0\n\tvaddss\t%xmm0, %xmm1, %xmm1\n"
    assert count_arithmetic(assembly) == (1, 1)
    assert count_arithmetic("\tfmla\tv0.4s, v1.4s, v2.4s\n\tfadd.4s\tv0, v1, v2\n\tfmul\ts0, s1, s2\n") == (2, 1)


def test_looks_are_sorted_into_tasks_and_the_rest():
    run = "sort_extended (extended.py:50)"
    stacks = f"load (a.py:1) 7\n{run};merge (grouping.py:9) 2\n{run};map (workers.py:27);peel (residual.py:3) 5\n"
    assert tally(stacks) == {"alone": 2, "task": 5}


@pytest.mark.parametrize("has_file", [False, True])
def test_without_a_choice_hc1_is_a_case_only_if_its_file_is_there(benchmark, tmp_path, monkeypatch, has_file):
    exported = []
    monkeypatch.setattr(tissue, "hc1_path", lambda: tmp_path if has_file else None)
    monkeypatch.setattr(study.Lab, "export", lambda _, sorters, case, *rest: exported.append(case))
    run = benchmark("--export", tmp_path / "cases")
    assert run.exit_code == 0, run.output
    assert "tetrode" in exported and ("hc1" in exported) == has_file
