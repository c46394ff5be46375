"""The limit on BLAS, the processes of long tasks, and the names under which kernels are cached."""

import subprocess
import sys
from pathlib import Path

from threadpoolctl import threadpool_info, threadpool_limits

import si_mci4sc
from si_mci4sc.base.kernels import drawn_on
from si_mci4sc.base.workers import start_workers


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


def test_blas_keeps_one_thread_until_the_last_of_two_overlapping_tasks_ends():
    with threadpool_limits(2, user_api="blas"):
        usual, first, second = blas_threads(), start_workers(), start_workers()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == usual


def test_a_kernel_is_renewed_by_every_file_that_it_draws_on():
    package = Path(si_mci4sc.__file__).parent
    names = {
        path.relative_to(package).as_posix() for path in drawn_on(package / "sorter" / "matching" / "stretches.py")
    }
    assert {
        "sorter/matching/templates.py",
        "sorter/matching/bank.py",
        "sorter/matching/subsets.py",
        "base/vectors.py",
    } <= names
    assert "cli.py" not in names


def test_the_processes_of_a_killed_run_end_with_it(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, time\ndef wait(*_): os.write(1, b'%d\\n' % os.getpid()); time.sleep(300)"
    )
    code = "import slow, si_mci4sc.base.workers as w\nwith w.start_workers(2) as on: list(on.apart(slow.wait, [0, 1]))"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=tmp_path) as run:
        pids = {int(run.stdout.readline()) for _ in range(2)}
        run.kill()
        assert run.communicate(timeout=100)[0] == b"" and len(pids - {run.pid}) == 2  # they had its output open


class Unknown:
    """A task that no other process can rebuild, like one of a notebook's own classes."""

    def __reduce__(self):
        return int, ("no number",)

    def __call__(self, item, workers):
        return item**2, workers.jobs


def test_tasks_that_cannot_travel_take_turns_here():
    with start_workers(2) as workers:
        for task in (Unknown(), lambda *given: Unknown()(*given)):
            assert dict(workers.apart(task, [2, 3])) == {0: (4, 2), 1: (9, 2)}
