"""SpikeInterface's job keywords as parameters."""

from contextlib import AbstractContextManager
from typing import Any, Literal

from pydantic import Field
from spikeinterface.core.job_tools import fix_job_kwargs

from si_mci4sc.base.params import Checked
from si_mci4sc.base.workers import Workers, start_workers

# For saving a recording. SpikeInterface collects garbage after each chunk, which takes longer than writing a small one.
IN_LARGE_CHUNKS: dict[str, Any] = {"n_jobs": 1, "chunk_memory": "100M", "progress_bar": False, "verbose": False}
_GLOBAL = " None takes SpikeInterface's global setting."
_FIXED_GRID = "Accepted; chunks lie on a fixed grid of about a second, so that job settings never change a result."
_THREADS = "Accepted; brief work runs on threads and long work in processes, with one BLAS thread each."


class JobParams(Checked):
    """How the work is shared out. None of it changes the spikes."""

    n_jobs: int | float | None = Field(
        default=None, description="Cores: a count, a share of the cores, or -1 for all." + _GLOBAL
    )
    progress_bar: bool | None = Field(default=None, description="Whether to show progress." + _GLOBAL)
    chunk_duration: float | str | None = Field(default=None, description=_FIXED_GRID)
    chunk_size: int | None = Field(default=None, description=_FIXED_GRID)
    chunk_memory: str | None = Field(default=None, description=_FIXED_GRID)
    total_memory: str | None = Field(default=None, description=_FIXED_GRID)
    pool_engine: Literal["process", "thread"] | None = Field(default=None, description=_THREADS)
    mp_context: str | None = Field(default=None, description=_THREADS)
    max_threads_per_worker: int | None = Field(default=None, description=_THREADS)

    def threads_and_progress(self) -> tuple[int, bool]:
        """These settings over SpikeInterface's global ones."""
        if self.n_jobs == 0:
            raise ValueError("n_jobs is 0. Give a count, a share of the cores, or -1 for all of them.")
        settings: dict[str, Any] = fix_job_kwargs({"n_jobs": self.n_jobs, "progress_bar": self.progress_bar})
        return int(settings["n_jobs"]), bool(settings["progress_bar"])

    def workers(self, name: str, scheduler: str | None = None) -> AbstractContextManager[Workers]:
        """Threads for some work, and a Dask cluster if its scheduler is given."""
        threads, progress_bar = self.threads_and_progress()
        return start_workers(threads, progress_bar, name, scheduler)


def global_workers(name: str) -> AbstractContextManager[Workers]:
    """By SpikeInterface's global settings."""
    return JobParams().workers(name)
