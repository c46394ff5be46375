"""A run that is stopped, killed or joined by another loses nothing."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

from si_mci4sc import resume
from si_mci4sc.base.locking import locked
from si_mci4sc.base.storage import writing
from si_mci4sc.commands import publishing
from si_mci4sc.engine import classification
from si_mci4sc.files.output import RECORD, claimed, finished_record
from si_mci4sc.mci4sc import extended
from si_mci4sc.simulation import simulate, tetrode_cells
from tests import rigs
from tests.helpers import command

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
def test_a_killed_run_leaves_no_lock_and_its_earlier_result_comes_back(done, tmp_path):
    out = shutil.copytree(done[1], tmp_path / "out")
    script = f"""
import os, pathlib
from si_mci4sc.files.output import claimed
with claimed(out := pathlib.Path({str(out)!r}), ["spikes.csv", "phy"], True, [], "another"):
    (out / "phy").mkdir(), (out / "spikes.csv").write_text("half"), os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -9
    run = command(*done[0], out)
    assert "is back in place" in run.output and "holds an earlier result" in run.output
    assert contents(out) == contents(done[1]) and not (out / "phy").exists()


@pytest.mark.parametrize("step", range(1, 10))
def test_a_kill_at_any_step_leaves_one_whole_result(step, tmp_path, monkeypatch):
    def write(text):
        with claimed(tmp_path / "out", ["a", "b"], True, []):
            for name in "ab":
                (tmp_path / "out" / name).write_text(text)

    def counted(call):
        def again(*arguments, **options):
            call(*arguments, **options)
            if next(steps) == step:  # the folder as a kill would leave it
                shutil.copytree(tmp_path / "out", tmp_path / "killed")

        return again

    write("old")
    steps = iter(range(1, 99))
    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink"):
            patch.setattr(os, name, counted(getattr(os, name)))
        write("new")
    assert finished_record(tmp_path / "killed")["entries"] == ["a", "b"]
    assert {(tmp_path / "killed" / name).read_text() for name in "ab"} in ({"old"}, {"new"})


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
