"""A run that is stopped, killed or joined by another loses nothing."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

from si_mci4sc import resume
from si_mci4sc.base.locking import locked
from si_mci4sc.base.storage import writing
from si_mci4sc.commands import publishing
from si_mci4sc.files.output import claimed, finished_record
from si_mci4sc.files.record import RECORD
from si_mci4sc.methods.mci4sc import extended
from si_mci4sc.simulation import simulate, tetrode_cells
from si_mci4sc.sorter.engine import classification
from tests import rigs
from tests.helpers import command, kills

TRACES = np.rint(simulate(tetrode_cells(20)[:2], seconds=6)[0].get_traces() / 0.195).astype(np.int16)
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The command without its output, and the folder that it has made."""
    home = tmp_path_factory.mktemp("runs")
    words = "sort", rigs.raw(home, TRACES), "--rate", 30_000, "--channels", 4, "--jobs", 1, "--output"
    assert command(*words, home / "out").exit_code == 0
    return words, home / "out"


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(("module", "step"), [(classification, "_save"), (publishing, "write_report")])
def test_the_same_command_goes_on_to_the_report(done, module, step, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(module, step, interrupt)
        assert command(*done[0], tmp_path).exit_code == 130
    assert "did not finish" in command("report", tmp_path).output
    assert "other input or parameters" in command(*done[0], tmp_path, "--set", "seed=1").output
    monkeypatch.setattr(extended, "learn", None)  # nothing may be learned again
    run = command(*done[0], tmp_path, "--jobs", 2)
    assert run.exit_code == 0 and "Going on" in run.output and (tmp_path / "report.html").exists(), run.output
    pd.testing.assert_frame_equal(*(pd.read_csv(folder / "spikes.csv") for folder in (tmp_path, done[1])))
    assert "holds an earlier result" in command(*done[0], tmp_path).output


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_brings_the_earlier_result_back(done, name, tmp_path, monkeypatch):
    out, number = shutil.copytree(done[1], tmp_path / "out"), getattr(signal, name)
    usual = signal.signal(number, signal.SIG_DFL)
    monkeypatch.setattr(extended, "learn", lambda *_: signal.raise_signal(number))
    try:
        assert command(*done[0], out, "--overwrite").exit_code == 128 + number
    finally:
        signal.signal(number, usual)
    assert contents(out) == contents(done[1])


@posix
def test_a_killed_run_leaves_no_lock_and_the_earlier_result_as_it_was(done, tmp_path):
    out = shutil.copytree(done[1], tmp_path / "out")
    script = f"""
import os, pathlib
from si_mci4sc.files.output import claimed
with claimed(pathlib.Path({str(out)!r}), ["spikes.csv", "phy"], True, [], "another") as draft:
    draft.place("phy").mkdir(), draft.place("spikes.csv").write_text("half"), os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -9
    assert "holds an earlier result" in command(*done[0], out).output
    shutil.rmtree(out / ".draft")
    assert contents(out) == contents(done[1]) and not (out / "phy").exists()


def test_a_killed_overwrite_goes_on_and_the_folder_then_finds_its_recording(done, tmp_path, monkeypatch):
    out = shutil.copytree(done[1], tmp_path / "out")
    flags = *done[0], out, "--overwrite", "--set", "seed=1"
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "write_report", lambda *_: shutil.copytree(out, tmp_path / "killed") and interrupt())
        assert command(*flags).exit_code == 130
    shutil.rmtree(out)
    (tmp_path / "killed").rename(out)
    monkeypatch.setattr(extended, "learn", None)
    assert "Going on" in command(*flags).output
    assert sorted(one.name for one in out.iterdir()) == sorted(one.name for one in done[1].iterdir())
    assert si.load_sorting_analyzer(out / "analyzer").has_recording()
    assert ss.read_sorter_folder(out / "sorting").has_recording()


def test_a_kill_at_any_step_leaves_one_whole_result_and_all_that_is_not_ours(tmp_path):
    def write(text):
        with claimed(out, ["a", "b"], True, []) as draft:
            draft.place("a").write_text(text)
            draft.place("b").mkdir()
            (draft.place("b") / "c").write_text(text)

    out = tmp_path / "out"
    write("old")
    (out / "b" / "notes").write_text("mine")
    with pytest.warns(UserWarning, match="was in the way, and is now in"), kills(out, tmp_path / "killed") as left:
        write("new")
    found = []
    for folder in left:
        with warnings.catch_warnings(action="ignore"):
            assert finished_record(folder)["entries"] == ["a", "b"]
        found.append({(folder / name).read_text() for name in ("a", "b/c")})
        assert [one.read_text() for one in folder.rglob("notes")] == ["mine"] and not (folder / ".switch").exists()
    olds = found.count({"old"})
    assert found == [{"old"}] * olds + [{"new"}] * (len(found) - olds) and 0 < olds < len(found) - 6


def test_what_format_1_set_aside_comes_back_unless_a_later_run_has_finished(tmp_path):
    old = {"format_version": 1, "entries": ["sorting", "spikes.csv"], "title": "old"}
    for title, expected in (({"title": "new"}, "new"), ({}, "old")):
        (earlier := tmp_path / "earlier-abcd").mkdir(exist_ok=True)
        for folder, record, text in (
            (earlier, old, "old"),
            (tmp_path, {"format_version": 1, "entries": old["entries"]} | title, "new"),
        ):
            (folder / RECORD).write_text(json.dumps(record))
            (folder / "spikes.csv").write_text(text)
        assert finished_record(tmp_path)["title"] == (tmp_path / "spikes.csv").read_text() == expected


def test_a_folder_that_is_in_use_is_left_alone(done, tmp_path):
    out = shutil.copytree(done[1], tmp_path / "out")
    with locked(out):
        for flags in ((), ("--overwrite",)):
            assert "is in use by another run" in command(*done[0], out, *flags).output
    (out / "sorting" / "spikeinterface_log.json").unlink()
    with locked(out / "sorting"):
        with pytest.raises(ValueError, match="in use"):
            resume(out / "sorting")
        with pytest.raises(ValueError, match="in use"):
            ss.run_sorter("mci4sc", si.NumpyRecording(TRACES, 3e4), out / "sorting", remove_existing_folder=True)
    assert len(contents(out)) == len(contents(done[1])) - 1


def test_a_file_that_is_too_large_is_named(tmp_path):
    with pytest.raises(OSError, match=r"big\.npz.*ulimit -f"), writing(tmp_path / "big.npz"):
        raise OSError(errno.EFBIG, "File too large")
