"""Match again only what a revised model touches: a few milliseconds around some events, on the channels near them.

Short stretches around those events are spliced into one trace, which is classified as a chunk is.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.trains import pairs_between
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.classification import (
    CHANNEL_SECONDS,
    Classified,
    Classifier,
    Records,
    into_files,
    joined_records,
)
from si_mci4sc.sorter.engine.stored_table import StoredTable
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.table.time_locked import row_times
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, STEP, Chunk

_REACH = 48  # samples either side of an event, within which the spikes are replaced
_OWNED = 2 * MARGIN  # samples that a stretch answers for. It has a margin at each end too
_PER_CHUNK, _SPLICED = STEP // _OWNED, CHUNK // (_OWNED + 2 * MARGIN)  # stretches: in a chunk, and in one trace
_SHORTEST = 12 * _OWNED  # samples of a spliced trace, whose noise must be measured
_AT_ONE_TIME = 64  # chunks, within which stretches are spliced, since templates drift
Stretch = tuple[Chunk, int]  # and its place in that chunk


class Touched(NamedTuple):
    """Events in time order, by their `row_times` and their channels."""

    times: Floats
    channels: Ints
    layout: Layout

    @classmethod
    def of(cls, rows: np.ndarray, layout: Layout) -> "Touched":
        """Take the events of some rows."""
        order = np.argsort(times := row_times(rows), kind="stable")
        return cls(times[order], rows["channel"][order], layout)

    def holds(self, rows: np.ndarray) -> Bools:
        """Tell which rows lie near any of the events."""
        own, event = pairs_between(row_times(rows), self.times, _REACH)
        is_near = self.layout.slots[self.channels[event], rows["channel"][own]] >= 0
        return np.bincount(own[is_near], minlength=len(rows)) > 0

    def stretches(self) -> Ints:
        """Return (n, 2) rows of the chunk and the place of each stretch that holds such rows."""
        chunks, times = np.divmod(self.times, CHUNK)
        places = [np.clip((times + lag - MARGIN) // _OWNED, 0, _PER_CHUNK - 1) for lag in (-_REACH, _REACH)]
        return np.unique(np.column_stack([np.tile(chunks, 2), np.concatenate(places)]).astype(np.int64), axis=0)


@dataclass(frozen=True)
class _Splicer:
    classifier: Classifier
    touched: Touched

    def __call__(self, stretches: list[Stretch]) -> Classified:
        """Return the rows that some stretches have near the touched events."""
        chunks, places = [chunk for chunk, _ in stretches], np.array([place for _, place in stretches])
        length, owned = _OWNED * max(_SHORTEST // _OWNED // len(places), 2), MARGIN + _OWNED * places
        firsts, cuts = np.clip(owned + (_OWNED - length) // 2, 0, CHUNK - length), []
        for index, (chunk, first) in enumerate(zip(chunks, firsts, strict=True)):
            if chunk not in chunks[:index]:
                traces = self.classifier.read(chunk)
            cuts.append(traces[:, first : first + length].copy())
        table = self.classifier.of_traces(np.hstack(cuts), chunks[len(chunks) // 2])[0]

        rows, which = table.rows, (table.rows["time"] // length).astype(np.int64)
        moves = firsts[which] - length * which
        rows["chunk"], rows["start"] = np.array(chunks)[which, 2], rows["start"] + moves
        rows["time"] += moves
        table.waveforms["time"] += moves[table.waveforms["row"]]
        is_own = np.clip((rows["time"] - MARGIN) // _OWNED, 0, _PER_CHUNK - 1) == places[which]
        return Classified(table.select(is_own & self.touched.holds(rows)), {})


def _untouched(table: SpikeTable, touched: Touched, reopened: Ints) -> SpikeTable:
    return table.select(~(touched.holds(table.rows) | np.isin(table.rows["chunk"], reopened)))


def rematched(
    table: StoredTable, records: Records, classifier: Classifier, touched: Touched, folder: Path, workers: Workers
) -> tuple[StoredTable, Records]:
    """Replace what lies near some events by what a classifier finds there. A busy chunk is quicker matched whole."""
    source, stretches = classifier.read.source, touched.stretches()
    chunks, counts = classifier.model.whitener.grid.chunks(source), np.bincount(stretches[:, 0])
    reopened = np.flatnonzero(counts > _SPLICED * classifier.model.can_be_spliced)
    table = table.then(partial(_untouched, touched=touched, reopened=reopened))
    workers.progress.plan({"whole chunks": len(reopened), "stretches": np.count_nonzero(counts) / 4})
    if len(reopened):
        again, new = classifier.classify([chunks[i] for i in reopened], folder / "chunks", workers, "whole chunks")
        kept = {name: ~np.isin(own, reopened) for name, (_, own) in records.items()}
        old = {name: (entries[kept[name]], own[kept[name]]) for name, (entries, own) in records.items()}
        table, records = table + again, joined_records([old, new])
    spliced = list[list[Stretch]]()
    for number, place in stretches[~np.isin(stretches[:, 0], reopened)].tolist():
        if not spliced or len(spliced[-1]) == _SPLICED or number - spliced[-1][0][0].number >= _AT_ONE_TIME:
            spliced.append([])
        spliced[-1].append((chunks[number], place))
    if spliced:
        task, seconds = _Splicer(classifier, touched), 2 * CHANNEL_SECONDS * source.channels
        table += into_files(task, classifier.library, spliced, seconds, folder / "stretches", workers, "stretches")[0]
    return table, records
