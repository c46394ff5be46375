"""One display for a run, in a terminal and in a log."""

import io
import os
import subprocess
import sys
import time

import pytest

from si_mci4sc.base.kernels import inner_kernel
from si_mci4sc.base.progress import say, showing
from si_mci4sc.base.workers import start_workers


@pytest.fixture
def run(monkeypatch):
    """Two stages of 100 and 300 s, on a clock of its own."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def work(_):
        now[0] += 10

    def run():
        with showing("outer") as progress:
            progress.plan({"first": 1, "second": 3})
            with progress.stage("first"), start_workers(progress_bar=True, name="inner") as workers:
                workers.progress.plan({"part": 1})
                workers.map(work, range(10), "part")
            say("A remark.")
            with start_workers() as workers:
                workers.map(work, range(30), "second")

    return run


def test_a_log_gets_plain_lines_with_the_time_left(run, capsys):
    run()
    text = capsys.readouterr().err
    assert "outer: second (25%, about 5 min left)\n" in text and text.endswith("outer: done in 400 s\n")
    assert "\r" not in text and "inner" not in text and text.count("\n") < 12


def test_a_terminal_gets_one_bar(run, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    run()
    remark, bar, nothing = terminal.getvalue().split("\n")
    assert remark.endswith("A remark.") and not nothing
    assert "outer: second  25%" in bar and "about 5 min left" in bar and "outer: done 100%" in bar


def test_compiling_is_announced_once_and_only_when_it_happens(capsys):
    def double(x):
        return 2 * x

    double.__module__ = "si_mci4sc.base.kernels"
    compiled = inner_kernel(double)
    for expected in (1, 0):
        with showing("run"):
            compiled.compile("int64(int64)"), compiled.compile("float64(float64)")
        assert capsys.readouterr().err.count("compiling kernels") == expected


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "__pycache__").write_text("a file, in which no folder can be made")
    (tmp_path / "own.py").write_text(
        "from si_mci4sc.base.kernels import kernel\n@kernel\ndef double(x):\n    return 2 * x\nprint(double(21))"
    )
    blocked = (
        "import numba.misc.appdirs as dirs; dirs.user_cache_dir = lambda *_, **__: '__pycache__/cache'; import own"
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "__pycache__" / "cache")}
    done = subprocess.run([sys.executable, "-c", blocked], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stdout.strip() == "42" and done.stderr.count("Set NUMBA_CACHE_DIR") == 1, done.stderr
