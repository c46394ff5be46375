"""Run a function in a process of its own, with a time limit, and watch its memory."""

import contextlib
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Ended(NamedTuple):
    """What the function returned, or why it did not. The heap is resident memory that no file backs."""

    value: Any
    failure: str
    heap_mb: int


def in_process(
    function: Callable[..., Any], *arguments: Any, limit: float, environment: Mapping[str, str] | None = None
) -> Ended:
    """Call a module-level function. Processes that it starts are counted, and stopped, with it."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        tempfile.TemporaryFile("w+", errors="replace") as log,
    ):
        call, heap, deadline = Path(scratch) / "call", 0, time.monotonic() + limit
        call.write_bytes(pickle.dumps((function, arguments)))
        child = psutil.Popen(
            [sys.executable, "-m", __name__, call],
            stdout=subprocess.DEVNULL,
            stderr=log,
            cwd=Path(__file__).parents[1],
            env=environment,
        )
        family = [child]
        try:
            while child.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(psutil.Error):
                    family = [child, *child.children(recursive=True)]
                    used = [member.memory_info() for member in family]
                    heap = max(heap, sum(one.rss - getattr(one, "shared", 0) for one in used))
                time.sleep(0.1)
            code = child.poll()
        finally:
            for member in family:
                with contextlib.suppress(psutil.Error):
                    member.kill()
            child.wait()
        if code is None:
            return Ended(None, f"It was stopped after {limit:g} s; --limit sets that.", heap >> 20)
        if code:
            log.seek(0)
            lines = [line.strip() for line in log if "Error" in line or "Exception" in line]
            cause = next((line for line in reversed(lines) if "SpikeSortingError" not in line), "")
            return Ended(None, cause[:400] or f"It ended with code {code}.", heap >> 20)
        return Ended(pickle.loads(call.with_name("value").read_bytes()), "", heap >> 20)


if __name__ == "__main__":
    _function, _arguments = pickle.loads(Path(sys.argv[1]).read_bytes())
    Path(sys.argv[1]).with_name("value").write_bytes(pickle.dumps(_function(*_arguments)))
