"""One timed run, in a process of its own."""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.core import load
from spikeinterface.sorters import run_sorter

import si_mci4sc  # noqa: F401


class Run(NamedTuple):
    """Accuracy is the mean over all true units. The heap is resident memory that no file backs."""

    accuracy: float
    true_units: int
    false_units: int
    seconds: float
    heap_mb: int


def measure(folder: Path, **params: Any) -> Run:
    """Sort the case in `folder` with mci4sc."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, folder, {"n_jobs": 2, "progress_bar": False} | params).result()


def _measure(folder: Path, params: dict[str, Any]) -> Run:
    recording, truth = load(folder / "recording"), load(folder / "truth")
    heap, done = [0], threading.Event()

    def watch() -> None:
        process = psutil.Process()
        while not done.wait(0.02):
            memory = process.memory_info()
            heap.append(memory.rss - getattr(memory, "shared", 0))

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        sorting = run_sorter("mci4sc", recording, folder=Path(scratch) / "sorted", **params)
        seconds = time.perf_counter() - start
        done.set()
        comparison = compare_sorter_to_ground_truth(truth, sorting, delta_time=0.4)
    accuracy = float(comparison.get_performance()["accuracy"].mean())
    false_units = len(sorting.unit_ids) - sum(unit in sorting.unit_ids for unit in comparison.hungarian_match_12)
    return Run(round(accuracy, 3), len(truth.unit_ids), false_units, round(seconds, 1), max(heap) >> 20)
