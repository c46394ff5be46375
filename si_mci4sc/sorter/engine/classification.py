"""Classify the chunks of a recording into files, which a later attempt goes on from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.storage import load_arrays, save_arrays
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.stored_table import StoredTable
from si_mci4sc.sorter.matching.bank import Library
from si_mci4sc.sorter.matching.slopes import Slopes
from si_mci4sc.sorter.sampling.detection import whitened_distances
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.events import Quota
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, ROW, SpikeTable
from si_mci4sc.sorter.traces.chunks import Chunk
from si_mci4sc.sorter.traces.motion import time_of

TABLE_BYTES = 2**27  # of the waveforms that a result keeps: so many of its spikes, and so many of unexplained events
CHANNEL_SECONDS = 7e-4  # that classifying takes for one channel of a chunk, roughly
_PART, _PART_CHANNELS, _LEAST_PARTS = 4, 1024, 128  # chunks in one task and file: so many, or more if they are narrow
_UNEXPLAINED = 32  # events of a chunk that get a waveform, or one for each channel
_TELLING = 8  # channels of a spike that tell where its cell is
_WORTH_MATCHING = 0.2  # nats for each spike, which a finer motion must gain for its chunk to be matched again
SHIFTS = "shifts"  # the record of the motion at each chunk's knots
_CHUNK_OF = "chunk_of_"  # before the name of a record, in a part's file
Records = dict[str, tuple[np.ndarray, Ints]]  # by name: what else is known of some chunks, and the chunk of each entry


class Classified(NamedTuple):
    """The spike table of a few chunks, and their records."""

    table: SpikeTable
    records: Records


def joined_records(parts: Sequence[Records]) -> Records:
    """Put the entries of several records in the order of their chunks."""
    records = {}
    for name in parts[0]:
        entries, chunks = map(np.concatenate, zip(*(part[name] for part in parts), strict=True))
        order = np.argsort(chunks, kind="stable")
        records[name] = entries[order], chunks[order]
    return records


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
    def of(cls, model: Model, read: Reader, layout: Layout, shares: Floats | None = None) -> "Classifier":
        """Make one that keeps the waveforms of some `shares` of each template's spikes, or else none at all."""
        quota = Quota(np.zeros(len(model.templates)), 0)
        if shares is not None:
            quota = Quota(shares, max(_UNEXPLAINED, read.source.channels))
        return cls(model, model.library(), read, layout, quota, whitened_distances(read.source, model.whitener))

    def of_traces(self, traces: Floats, chunk: Chunk) -> tuple[SpikeTable, dict[str, np.ndarray]]:
        """Classify conditioned traces that lie at the time of a chunk."""
        bank, source = self.library.bank, self.read.source
        return self.model.classify(bank, source, traces, chunk, self.layout, self.quota, self.distances)

    @cached_property
    def _slopes(self) -> Slopes:
        assert self.read.motion
        peaks = np.full(len(self.model.templates), self.model.window.before)
        return Slopes(self.model.templates, peaks, _TELLING, self.read.source.positions, self.read.motion)

    def _of_chunk(self, chunk: Chunk) -> tuple[SpikeTable, dict[str, np.ndarray]]:
        """Let the matched spikes refine the motion, and match them again if that is worth it."""
        traces, motion = self.read.with_motion(chunk)
        residual = traces.copy() if motion else traces
        table, records = self.of_traces(residual, chunk)
        if not motion:
            return table, records
        shifts = motion.shifts
        if len(rows := table.rows[table.rows["template"] != NO_TEMPLATE]):
            times = time_of(chunk.number, rows["time"].astype(float))
            left, gain = self._slopes.left_in(residual, rows["template"], rows["start"], times, motion)
            if gain > _WORTH_MATCHING:
                table, records = self.of_traces(left.undo(traces, self.read.source.positions, chunk.number), chunk)
            shifts = shifts + left.shifts
        return table, records | {SHIFTS: shifts.astype(np.float32)}

    def __call__(self, chunks: list[Chunk]) -> Classified:
        """Return the table and the records of some chunks."""
        found = [self._of_chunk(chunk) for chunk in chunks]
        records = [
            {name: (entries, np.full(len(entries), chunk.number)) for name, entries in own.items()}
            for chunk, (_, own) in zip(chunks, found, strict=True)
        ]
        return Classified(SpikeTable.join([table for table, _ in found]), joined_records(records))

    def rows(self, chunks: list[Chunk], workers: Workers) -> np.ndarray:
        """Return the rows of a few chunks, with nothing kept on disk."""
        self.library.prepare(workers)
        return np.concatenate(
            [part.table.rows for part in workers.distribute(self, self._parts(chunks), "classifying the sample")]
        )

    def classify(self, chunks: list[Chunk], folder: Path, workers: Workers, label: str) -> tuple[StoredTable, Records]:
        """Classify some chunks, but for those that an earlier attempt has left in the folder."""
        seconds = len((parts := self._parts(chunks))[0]) * CHANNEL_SECONDS * self.read.source.channels
        return into_files(self, self.library, parts, seconds, folder, workers, label)

    def _parts(self, chunks: list[Chunk]) -> list[list[Chunk]]:
        count = max(min(_PART_CHANNELS // self.read.source.channels, len(chunks) // _LEAST_PARTS), _PART)
        return [chunks[first : first + count] for first in range(0, len(chunks), count)]


def into_files(
    task: Callable[[Any], Classified],
    library: Library,
    items: Sequence[Any],
    seconds: float,
    folder: Path,
    workers: Workers,
    label: str,
) -> tuple[StoredTable, Records]:
    """Run a task that matches a library on each item whose file is missing. One item takes about so many seconds."""
    paths = [folder / f"{index}.npz" for index in range(len(items))]
    records = [_finished(path) for path in paths]
    missing = [index for index, own in enumerate(records) if own is None]
    folder.mkdir(parents=True, exist_ok=True)
    is_long = workers.wants_processes(seconds * len(missing))
    if missing and not is_long:
        library.prepare(workers)
    found = workers.as_they_end(task, [items[index] for index in missing], is_long)
    for place, part in workers.counted(found, len(missing), label):
        _save(paths[missing[place]], part)
        records[missing[place]] = part.records
    library.forget()
    return StoredTable.of(paths), joined_records([own or {} for own in records])


def _save(path: Path, part: Classified) -> None:
    arrays = dict(vars(part.table))
    for name, (entries, chunks) in part.records.items():
        arrays |= {name: entries, _CHUNK_OF + name: chunks}
    save_arrays(path, arrays)


def _finished(path: Path) -> Records | None:
    """Return the records of a part that is done. One from before format 6 has other rows, and is done again."""
    arrays = load_arrays(path) if path.exists() else {}
    if "rows" not in arrays or arrays["rows"].dtype != ROW:
        return None
    return {name: (entries, arrays[_CHUNK_OF + name]) for name, entries in arrays.items() if _CHUNK_OF + name in arrays}
