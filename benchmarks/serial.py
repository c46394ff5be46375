"""The share of a run that further cores cannot shorten: what runs alone, and what holds Python's lock."""

import os
import shutil
import subprocess
import sysconfig
from collections import Counter
from pathlib import Path

from spikeinterface.core import load
from spikeinterface.sorters import run_sorter

from si_mci4sc.base.storage import scratch_folder

_RATE = 100  # looks in a second
_IN_A_TASK, _IN_THE_RUN = "workers.py:", "sort_extended ("


def find_spy() -> str | None:
    """The profiler py-spy, if it is installed."""
    return shutil.which("py-spy", path=os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]))


def tally(stacks: str) -> Counter[str]:
    """The looks within a sorter's run that found it `alone` or in a `task`, from py-spy's folded stacks."""
    looks = Counter[str]()
    for stack, _, count in (line.rpartition(" ") for line in stacks.splitlines() if _IN_THE_RUN in line):
        looks["task" if _IN_A_TASK in stack else "alone"] += int(count)
    return looks


def serial_shares(spy: str, recording: Path) -> tuple[float, float]:
    """Of a run on one thread: the share that is outside any task, and the share that is in one and holds the lock."""
    with scratch_folder() as scratch:
        some = load(recording).time_slice(0, 3)
        run_sorter("mci4sc", some, folder=scratch / "first", progress_bar=False)  # imports, and loads the kernels
        watch = [spy, "record", "--pid", str(os.getpid()), "--rate", str(_RATE), "--format", "raw", "--nonblocking"]
        paths = {"--idle": scratch / "all", "--gil": scratch / "locked"}
        spies = [subprocess.Popen([*watch, flag, "--output", path]) for flag, path in paths.items()]
        try:
            run_sorter("mci4sc", load(recording), folder=scratch / "sorted", n_jobs=1, progress_bar=False)
        finally:
            for one in spies:
                one.send_signal(2)  # as Ctrl-C, at which it writes its file
                one.wait()
        if not all(path.exists() for path in paths.values()):
            raise PermissionError("py-spy may not watch another process here. Run the benchmark as administrator.")
        every, locked = (tally(path.read_text()) for path in paths.values())
    return every["alone"] / every.total(), locked["task"] / every.total()
