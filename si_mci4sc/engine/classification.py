"""Classify a whole recording, on threads or on a Dask cluster, keeping finished parts for a later attempt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from si_mci4sc.base.storage import load_arrays, save_arrays
from si_mci4sc.base.workers import Workers, start_workers
from si_mci4sc.engine.model import Model
from si_mci4sc.matching.bank import Bank
from si_mci4sc.traces.faults import FAULT
from si_mci4sc.traces.source import Source

_PART = 4  # chunks in one task, and in one file
_ALL_PARTS = -1, -1  # the key of their faults, which other processes may have found
_LABEL = "classifying"


@dataclass(frozen=True)
class _Classifier:
    model: Model
    bank: Bank
    source: Source

    def __call__(self, part: int) -> dict[str, np.ndarray]:
        chunks = self.model.whitener.grid.chunks(self.source, part * _PART, (part + 1) * _PART)
        spikes = np.concatenate([self.model.classify(self.bank, self.source, chunk) for chunk in chunks])
        faults = [self.source.faults.get((chunk.segment, chunk.start), np.zeros(0, FAULT)) for chunk in chunks]
        return {"spikes": spikes, "faults": np.concatenate(faults)}


def classify(model: Model, source: Source, folder: Path, workers: Workers, scheduler: str | None) -> list[np.ndarray]:
    """The spike tables of all parts of a recording. Those already in `folder` are not computed again."""
    paths = [folder / f"{part}.npz" for part in range(-(-len(model.whitener.grid.chunks(source)) // _PART))]
    missing = [part for part, path in enumerate(paths) if not path.exists()]
    folder.mkdir(exist_ok=True)

    def keep(part: int, found: dict[str, np.ndarray]) -> None:
        save_arrays(paths[part], found)

    if scheduler:
        _on_cluster(model, source, missing, keep, scheduler, workers.progress_bar)
    else:
        classifier = _Classifier(model, model.bank(workers), source)
        workers.map(lambda part: keep(part, classifier(part)), missing, _LABEL)
    parts = [load_arrays(path) for path in paths]
    faults = [part.get("faults", np.zeros(0, FAULT)) for part in parts]  # format 1 has none
    source.faults[_ALL_PARTS] = np.concatenate(faults)
    return [part["spikes"] for part in parts]


def _prepare(model: Model, source: Source) -> _Classifier:
    with start_workers() as workers:
        return _Classifier(model, model.bank(workers), source)


def _run(classifier: _Classifier, part: int) -> tuple[int, dict[str, np.ndarray]]:
    with start_workers():
        return part, classifier(part)


def _on_cluster(
    model: Model,
    source: Source,
    parts: Sequence[int],
    keep: Callable[[int, dict[str, np.ndarray]], None],
    scheduler: str,
    progress_bar: bool,
) -> None:
    from distributed import Client, as_completed

    with Client(scheduler, set_as_default=False) as client:
        # A task rather than scattered data, so that the scheduler can make it again if its worker dies.
        classifier = client.submit(_prepare, model, source, pure=False)
        tasks = as_completed([client.submit(_run, classifier, part, pure=False) for part in parts], loop=client.loop)
        for task in tqdm(tasks, total=len(parts), desc=f"{model.sorter_name}: {_LABEL}", disable=not progress_bar):
            keep(*task.result())
