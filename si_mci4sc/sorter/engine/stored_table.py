"""The spike table of a whole recording, whose rows stay on disk in the files in which they were written.

Whatever changes the table later, such as new labels, is applied to a few files at a time as they are read.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.storage import Spool, disk_space, load_arrays, save_arrays
from si_mci4sc.base.trains import count_between
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import SpikeTable, are_unexplained
from si_mci4sc.sorter.table.time_locked import REACH, row_times

Change = Callable[[SpikeTable], SpikeTable]  # it may alter its argument, and must work on a table with no features
_BATCH_BYTES = 2**24  # of the files that are read at once


class _Files(NamedTuple):
    paths: tuple[Path, ...]
    changes: tuple[Change, ...] = ()


@dataclass(frozen=True)
class StoredTable:
    """Files that each hold the rows of whole chunks, with the changes that are yet to be made to them."""

    batches: tuple[_Files, ...]

    @classmethod
    def of(cls, paths: list[Path]) -> "StoredTable":
        """Gather some files of a `SpikeTable`'s arrays."""
        sizes = np.array([path.stat().st_size for path in paths])
        batches = (np.cumsum(sizes) - sizes) // _BATCH_BYTES
        return cls(tuple(_Files(tuple(paths[i] for i in np.flatnonzero(batches == one))) for one in np.unique(batches)))

    def __add__(self, other: "StoredTable") -> "StoredTable":
        return StoredTable(self.batches + other.batches)

    def then(self, change: Change) -> "StoredTable":
        """Return the table with one more change."""
        return StoredTable(tuple(_Files(paths, (*changes, change)) for paths, changes in self.batches))

    def tables(self, with_features: bool = True) -> Iterator[SpikeTable]:
        """Read it, a batch of files at a time."""
        for paths, changes in self.batches:
            parts = (_read(path, with_features) for path in paths)
            table = SpikeTable.join(parts) if len(paths) > 1 else next(parts)
            for change in changes:
                table = change(table)
            yield table

    def rows(self) -> Iterator[np.ndarray]:
        """Read its rows alone, a batch at a time."""
        return (table.rows for table in self.tables(with_features=False))

    def bounded(self, most: int) -> "StoredTable":
        """Keep the waveforms of only the `most` unexplained events that fit worst."""
        misfits = (own[np.isfinite(own)] for own in map(_misfits, self.tables(with_features=False)))
        ranked = np.sort(np.concatenate(list(misfits)))[::-1]
        return self.then(partial(_above, least=ranked[most])) if len(ranked) > most else self

    def to_learn_from(self, channels: Ints | None = None) -> SpikeTable:
        """Read the waveforms that peak on some channels, with their rows and those that may be parts of them."""
        return SpikeTable.join(self.then(partial(_around_waveforms, channels=channels)).tables())

    def saved(self, path: Path, layout: Layout) -> Iterator[np.ndarray]:
        """Write the one file that `SpikeTable.load` reads, without holding it whole. Pass its rows on meanwhile."""
        with disk_space(path), ExitStack() as stack:
            spools = {part.name: stack.enter_context(Spool(path.parent)) for part in fields(SpikeTable)}
            for table in self.tables():
                table.waveforms["row"] += len(spools["rows"])
                for name, spool in spools.items():
                    spool.append(getattr(table, name))
                yield table.rows
            save_arrays(path, spools | {part.name: getattr(layout, part.name) for part in fields(layout)})


def _read(path: Path, with_features: bool) -> SpikeTable:
    arrays = load_arrays(path, ["rows", "waveforms", *["features"] * with_features])
    return SpikeTable(**{"features": np.zeros((len(arrays["waveforms"]), 0), np.int16)} | arrays)


def _misfits(table: SpikeTable) -> Floats:
    """Return the misfit of each waveform that is unexplained, and infinity for the others."""
    rows = table.rows[table.waveforms["row"]]
    return np.where(are_unexplained(rows), rows["misfit"].astype(np.float32), np.inf)


def _above(table: SpikeTable, least: float) -> SpikeTable:
    return table.with_waveforms(_misfits(table) > least)


def _around_waveforms(table: SpikeTable, channels: Ints | None) -> SpikeTable:
    if channels is None:
        channels = np.unique(table.rows["channel"])
    else:
        table = table.with_waveforms(np.isin(table.waveforms["channel"], channels))
    times = row_times(table.rows)
    is_kept = count_between(np.sort(times[table.waveforms["row"]]), times - REACH, times + REACH) > 0
    is_kept &= np.isin(table.rows["channel"], channels)
    is_kept[table.waveforms["row"]] = True
    return table.select(is_kept)
