"""Count what a sorter matches, and time it. This runs on earlier commits too, so it imports ours only when called."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock


@contextmanager
def counting_matches() -> Iterator[list[int]]:
    """The working samples of every stretch that is matched meanwhile, in learning too."""
    has_rooms = find_spec("si_mci4sc.sorter")  # an earlier commit may have its packages side by side
    peeling = import_module("si_mci4sc.sorter.matching.peeling" if has_rooms else "si_mci4sc.matching.peeling")
    matched, new_fit = list[int](), peeling.new_fit

    def counted(bank: Any, residual: Any, *arguments: Any, **keywords: Any) -> Any:
        matched.append(residual.shape[1])
        return new_fit(bank, residual, *arguments, **keywords)

    with mock.patch.object(peeling, "new_fit", counted):
        yield matched


def timed_sort(package: Path, recording: Path, folder: Path, jobs: int) -> tuple[float, int]:
    """The seconds that the mci4sc in a folder takes, and the samples that it matches. Call it in a new process."""
    sys.path.insert(0, str(package))
    from spikeinterface.core import load
    from spikeinterface.sorters import run_sorter

    import si_mci4sc

    if not Path(si_mci4sc.__file__).is_relative_to(package):
        raise RuntimeError(f"{si_mci4sc.__file__} was imported in place of the package in {package}.")
    whole, options = load(recording), {"n_jobs": jobs, "progress_bar": False, "remove_existing_folder": True}
    run_sorter(
        "mci4sc", whole.frame_slice(0, min(whole.get_num_samples(), 300_000)), folder=folder, **options
    )  # compiles
    with counting_matches() as matched:
        start = time.perf_counter()
        run_sorter("mci4sc", whole, folder=folder, **options)
        return time.perf_counter() - start, sum(matched)
