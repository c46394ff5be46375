"""Classify a whole recording, on threads or on a Dask cluster, keeping finished parts for a later attempt."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.storage import load_arrays, save_arrays
from si_mci4sc.base.workers import Workers, start_workers
from si_mci4sc.engine.model import Model
from si_mci4sc.matching.bank import Bank
from si_mci4sc.traces.faults import FAULT
from si_mci4sc.traces.source import Source

_PART = 4  # chunks in one task, and in one file
_ALL_PARTS = -1, -1  # the key of their faults, which other processes may have found
_BULKY = "stray_waveforms"


@dataclass(frozen=True)
class _Classifier:
    model: Model
    bank: Bank | None
    source: Source
    sets_aside: bool

    def __call__(self, part: int) -> dict[str, np.ndarray]:
        chunks = self.model.whitener.grid.chunks(self.source, part * _PART, (part + 1) * _PART)
        found = [self.model.classify(self.bank, self.source, chunk, self.sets_aside) for chunk in chunks]
        faults = [self.source.faults.get((chunk.segment, chunk.start), np.zeros(0, FAULT)) for chunk in chunks]
        return _joined(found) | {"faults": np.concatenate(faults)}


def _joined(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([one[name] for one in tables]) for name in tables[0]}


class Classified(NamedTuple):
    """The tables of `Model.classify` for a whole recording. The strays' waveforms stay in the files of its parts."""

    tables: dict[str, np.ndarray]
    paths: list[Path]
    strays_before: Ints  # each part

    def stray_waveforms(self, rows: Ints) -> Iterator[Floats]:
        """Of some strays, given in order."""
        parts = np.searchsorted(self.strays_before, rows, "right") - 1
        for part in np.unique(parts):
            yield from load_arrays(self.paths[part], [_BULKY])[_BULKY][rows[parts == part] - self.strays_before[part]]


def classify(
    model: Model, source: Source, folder: Path, workers: Workers, scheduler: str | None, label: str, sets_aside: bool
) -> Classified:
    """Classify every part of a recording, but for those that are already in `folder`."""
    paths = [folder / f"{part}.npz" for part in range(-(-len(model.whitener.grid.chunks(source)) // _PART))]
    # Parts from earlier releases lack some tables, and are done again.
    missing = [part for part, path in enumerate(paths) if not (path.exists() and load_arrays(path, ["spikes_aside"]))]
    folder.mkdir(parents=True, exist_ok=True)

    def keep(part: int, found: dict[str, np.ndarray]) -> None:
        save_arrays(paths[part], found)

    if scheduler:
        workers.gather(_on_cluster(model, source, sets_aside, missing, keep, scheduler), len(missing), label)
    else:
        classifier = _Classifier(model, model.bank(workers), source, sets_aside)
        workers.map(lambda part: keep(part, classifier(part)), missing, label)
    parts = [{name: table for name, table in load_arrays(path).items() if name != _BULKY} for path in paths]
    tables = _joined(parts)
    source.faults[_ALL_PARTS] = tables.pop("faults")
    return Classified(tables, paths, np.cumsum([0, *(len(part["strays"]) for part in parts)]))


def _prepare(model: Model, source: Source, sets_aside: bool) -> _Classifier:
    with start_workers() as workers:
        return _Classifier(model, model.bank(workers), source, sets_aside)


def _run(classifier: _Classifier, part: int) -> tuple[int, dict[str, np.ndarray]]:
    with start_workers():
        return part, classifier(part)


def _on_cluster(
    model: Model,
    source: Source,
    sets_aside: bool,
    parts: Sequence[int],
    keep: Callable[[int, dict[str, np.ndarray]], None],
    scheduler: str,
) -> Iterator[None]:
    """Yields as each part is kept."""
    from distributed import Client, as_completed

    with Client(scheduler, set_as_default=False) as client:
        # A task rather than scattered data, so that the scheduler can make it again if its worker dies.
        classifier = client.submit(_prepare, model, source, sets_aside, pure=False)
        tasks = as_completed([client.submit(_run, classifier, part, pure=False) for part in parts], loop=client.loop)
        for task in tasks:
            keep(*task.result())
            yield
