"""The limit on BLAS, and the names under which kernels are cached."""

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
