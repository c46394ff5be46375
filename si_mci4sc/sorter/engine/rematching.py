"""Match again only what a revised model touches: a few milliseconds around some events, on the channels near them.

Short stretches around those events are spliced into one trace, which is classified as a chunk is.
"""

from dataclasses import dataclass, replace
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
from si_mci4sc.sorter.engine.tiling import table_in_the_whole
from si_mci4sc.sorter.learning.tiles import TileReader, tiles_of
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.table.time_locked import row_times
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, STEP, Chunk

_REACH, _NEAREST = 48, 24  # samples either side of an event, and channels, within which the spikes are replaced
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
        slots = self.layout.slots[self.channels[event], rows["channel"][own]]
        return np.bincount(own[(slots >= 0) & (slots < _NEAREST)], minlength=len(rows)) > 0

    def select(self, is_kept: Bools) -> "Touched":
        """Return some of the events."""
        return Touched(self.times[is_kept], self.channels[is_kept], self.layout)

    def stretches(self) -> Ints:
        """Return (n, 2) rows of the chunk and the place of each stretch that holds such rows."""
        chunks, times = np.divmod(self.times, CHUNK)
        places = [np.clip((times + lag - MARGIN) // _OWNED, 0, _PER_CHUNK - 1) for lag in (-_REACH, _REACH)]
        return np.unique(np.column_stack([np.tile(chunks, 2), np.concatenate(places)]).astype(np.int64), axis=0)


@dataclass(frozen=True)
class _Splicer:
    """A task that classifies stretches by the templates around some touched events, on the channels of those."""

    classifier: Classifier
    touched: Touched
    channels: Ints
    templates: Ints

    @classmethod
    def of(cls, whole: Classifier, touched: Touched, radius_um: float) -> "_Splicer":
        """Take the templates that reach where spikes are replaced, and all that overlap those."""
        model, channels = whole.model, np.setdiff1d(whole.layout.channels[np.unique(touched.channels), :_NEAREST], [-1])
        for part in (slice(1), slice(None)):
            near = np.flatnonzero([np.isin(one.channels[part], channels).any() for one in model.templates])
            channels = np.unique(np.concatenate([channels, *(model.templates[u].channels for u in near)]))
        read, model = TileReader.of_tile(whole.read, channels), model.select(near)
        templates = [replace(one, channels=np.searchsorted(channels, one.channels)) for one in model.templates]
        model = replace(model, whitener=read.whitener, templates=templates)
        classifier = Classifier.of(model, read, model.layout(read.source, radius_um), whole.quota.shares[near])
        return cls(classifier, touched, channels, near)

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
        table = table_in_the_whole(table, self.channels, self.templates, self.classifier.layout, self.touched.layout)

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
    table: StoredTable,
    records: Records,
    classifier: Classifier,
    touched: Touched,
    radius_um: float,
    folder: Path,
    workers: Workers,
) -> tuple[StoredTable, Records]:
    """Replace what lies near some events by what a classifier finds there. A busy chunk is quicker matched whole."""
    model, tiles = classifier.model, tiles_of(classifier.read, radius_um)
    chunks, counts = model.whitener.grid.chunks(classifier.read.source), np.bincount(touched.stretches()[:, 0])
    reopened = np.flatnonzero(counts > _SPLICED * model.can_be_spliced)
    table = table.then(partial(_untouched, touched=touched, reopened=reopened))
    if len(reopened):
        again, new = classifier.classify([chunks[i] for i in reopened], folder / "chunks", workers, "whole chunks")
        kept = {name: ~np.isin(own, reopened) for name, (_, own) in records.items()}
        old = {name: (entries[kept[name]], own[kept[name]]) for name, (entries, own) in records.items()}
        table, records = table + again, joined_records([old, new])
    is_left = ~np.isin(touched.times // CHUNK, reopened)
    for index, tile in enumerate(tiles):
        if len((own := touched.select(is_left & np.isin(touched.channels, tile.core))).times):
            task, items = _Splicer.of(classifier, own, radius_um), _spliced(own.stretches(), chunks)
            seconds, library = CHANNEL_SECONDS * len(task.channels), task.classifier.library
            table += into_files(task, library, items, seconds, folder / f"tile-{index}", workers, "stretches")[0]
    return table, records


def _spliced(stretches: Ints, chunks: list[Chunk]) -> list[list[Stretch]]:
    """Share (n, 2) chunks and places among the traces into which they are spliced."""
    traces = list[list[Stretch]]()
    for number, place in stretches.tolist():
        if not traces or len(traces[-1]) == _SPLICED or number - traces[-1][0][0].number >= _AT_ONE_TIME:
            traces.append([])
        traces[-1].append((chunks[number], place))
    return traces
