"""Classify chunks of a recording, on threads or on a Dask cluster, keeping finished parts for a later attempt."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.storage import load_arrays, save_arrays
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.matching.bank import Library
from si_mci4sc.sorter.sampling.detection import whitened_distances
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.events import Quota
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.passes import even_shares
from si_mci4sc.sorter.table.rows import SpikeTable, are_unexplained
from si_mci4sc.sorter.traces.chunks import STEP, Chunk

_PART = 4  # chunks in one task, and in one file
_TABLE_BYTES = 2**27  # of the waveforms that are kept: so many of the templates' spikes, and of unexplained events
_UNEXPLAINED = 32  # events of a chunk that get a waveform, or one for each channel
_TABLE = "rows", "waveforms", "features"
_CHUNK_OF = "chunk_of_"  # before the name of a record, in a part's file


class Classified(NamedTuple):
    """The spike table of some chunks, and their other records by name, with the chunk of each entry."""

    table: SpikeTable
    records: dict[str, tuple[np.ndarray, Ints]]

    @staticmethod
    def join(parts: Sequence["Classified"]) -> "Classified":
        """With the records in the order of their chunks."""
        records = {}
        for name in parts[0].records:
            entries, chunks = map(np.concatenate, zip(*(part.records[name] for part in parts), strict=True))
            order = np.argsort(chunks, kind="stable")
            records[name] = entries[order], chunks[order]
        return Classified(SpikeTable.join([part.table for part in parts]), records)

    def without(self, chunks: Ints) -> "Classified":
        """Less all that is of some chunks."""
        kept = {name: ~np.isin(own, chunks) for name, (_, own) in self.records.items()}
        records = {name: (entries[kept[name]], own[kept[name]]) for name, (entries, own) in self.records.items()}
        return Classified(self.table.select(~np.isin(self.table.rows["chunk"], chunks)), records)


@dataclass(frozen=True)
class Classifier:
    """A task that classifies some chunks."""

    model: Model
    library: Library
    read: Reader
    layout: Layout
    quota: Quota
    distances: Floats  # between channels, once whitened

    @classmethod
    def of(cls, model: Model, read: Reader, layout: Layout, keeps_waveforms: bool = True) -> "Classifier":
        """It keeps as many waveforms as a table of the whole recording may hold."""
        duration = STEP * len(model.whitener.grid.chunks(read.source))
        shares = even_shares(duration * np.array([one.rate for one in model.templates]), layout, _TABLE_BYTES)
        quota = Quota(shares, max(_UNEXPLAINED, read.source.channels)) if keeps_waveforms else Quota(0 * shares, 0)
        return cls(model, model.library(), read, layout, quota, whitened_distances(read.source, model.whitener))

    def __call__(self, chunks: list[Chunk]) -> Classified:
        """Their tables and records, joined."""
        found = []
        for chunk in chunks:
            table, records = self.model.classify(
                self.library.bank, self.read, chunk, self.layout, self.quota, self.distances
            )
            found.append(
                Classified(table, {name: (own, np.full(len(own), chunk.number)) for name, own in records.items()})
            )
        return Classified.join(found)

    def rows(self, chunks: list[Chunk], workers: Workers) -> np.ndarray:
        """Of a few chunks, with nothing kept on disk."""
        self.library.prepare(workers)
        return np.concatenate(
            [part.table.rows for part in workers.distribute(self, _parts(chunks), "classifying the sample")]
        )


def _parts(chunks: list[Chunk]) -> list[list[Chunk]]:
    return [chunks[first : first + _PART] for first in range(0, len(chunks), _PART)]


def classify(classifier: Classifier, chunks: list[Chunk], folder: Path, workers: Workers, label: str) -> Classified:
    """Classify some chunks, but for the parts that are already in `folder`."""
    parts = _parts(chunks)
    paths = [folder / f"{index}.npz" for index in range(len(parts))]
    # Parts from before format 5 hold no spike table, and are done again.
    missing = [index for index, path in enumerate(paths) if not (path.exists() and load_arrays(path, ["rows"]))]
    folder.mkdir(parents=True, exist_ok=True)

    fresh: dict[int, Classified] = {}  # as many as need not be read back

    def kept() -> Iterator[None]:
        spare = 2 * _TABLE_BYTES
        for index, part in zip(missing, workers.stream(classifier, [parts[i] for i in missing]), strict=True):
            _save(paths[index], part)
            if (spare := spare - part.table.features.nbytes) > 0:
                fresh[index] = part
            yield

    def table(index: int) -> SpikeTable:
        """Without its features."""
        if index in fresh:
            return fresh[index].table
        return SpikeTable(**load_arrays(paths[index], _TABLE[:2]), features=np.zeros(0, np.int16))

    def bounded(index: int, is_kept: Bools) -> Classified:
        whole, records = fresh.pop(index) if index in fresh else _load(paths[index])
        return Classified(SpikeTable(whole.rows, whole.waveforms[is_kept], whole.features[is_kept]), records)

    if missing:
        classifier.library.prepare(workers)
    workers.gather(kept(), len(missing), label)
    chosen = within_bounds(map(table, range(len(parts))), _TABLE_BYTES // (2 * classifier.layout.starts[-1]))
    return Classified.join([bounded(*pair) for pair in enumerate(chosen)])


def within_bounds(tables: Iterable[SpikeTable], most: int) -> list[Bools]:
    """Which waveforms of some tables to keep. Of too many unexplained events, the `most` that fit worst stay."""
    cut = (table.rows[table.waveforms["row"]] for table in tables)
    misfits = [np.where(are_unexplained(rows), rows["misfit"].astype(np.float32), np.inf) for rows in cut]
    ranked = np.sort(np.concatenate([own[np.isfinite(own)] for own in misfits]))[::-1]
    return [own > (ranked[most] if len(ranked) > most else -1) for own in misfits]


def _save(path: Path, part: Classified) -> None:
    arrays = dict(vars(part.table))
    for name, (entries, chunks) in part.records.items():
        arrays |= {name: entries, _CHUNK_OF + name: chunks}
    save_arrays(path, arrays)


def _load(path: Path) -> Classified:
    arrays = load_arrays(path)
    table = SpikeTable(*(arrays.pop(name) for name in _TABLE))
    names = [name for name in arrays if not name.startswith(_CHUNK_OF)]
    return Classified(table, {name: (arrays[name], arrays[_CHUNK_OF + name]) for name in names})
