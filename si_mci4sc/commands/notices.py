"""Warnings as plain lines, kept for the report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from si_mci4sc.base.progress import say
from si_mci4sc.files.recordings import ignore_readers_noise


@contextmanager
def noting() -> Iterator[list[str]]:
    """Print and collect each warning once. Those meant for programmers are dropped."""
    notes: list[str] = []

    def note(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = " ".join(str(message).split())
        if not issubclass(category, DeprecationWarning | FutureWarning | ResourceWarning) and text not in notes:
            notes.append(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = note
        warnings.filterwarnings("ignore", "The recording registered to this sorting")  # an analyzer keeps its own
        ignore_readers_noise()
        yield notes
