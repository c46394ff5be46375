"""The spike table: a row for each event of a pass, and the waveforms of a bounded share of them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.storage import load_arrays, save_arrays, stacked
from si_mci4sc.sorter.matching.bank import Matches
from si_mci4sc.sorter.matching.confidence import RIVALS, Posterior
from si_mci4sc.sorter.matching.templates import MAX_RANK, Window
from si_mci4sc.sorter.table.features import Layout

NO_TEMPLATE = -1
RAISED = 2.5  # local noise that faint cells alone seldom give
_FAINT_CELLS = 1.0  # what they and chance may add to it, as the matcher allows too
_CROWD = 16.0  # the most that counts: more may be large cells that are yet to be learned
_LARGEST = 6e4  # that half precision holds
ROW = np.dtype(
    [
        ("chunk", "<i4"),  # its number in the recording
        ("time", "<f4"),  # of its whitened peak, in working samples of that chunk
        ("channel", "<i2"),  # where it is largest
        ("template", "<i2"),  # or NO_TEMPLATE, for a peak that was left in the residual
        ("size", "<f4"),  # in noise SDs: a spike's norm, or a peak's height
        ("noise", "<f2"),  # the variance around it, over the usual
        ("misfit", "<f2"),  # the energy that its template leaves of it, over what it may leave
        ("part_of", "<i4"),  # so many rows later lies the event that it is a part of, or 0
        # The rest is of spikes alone.
        ("start", "<i2"),  # of the template's window, and the weights of its waveforms
        ("coefficients", "<f2", MAX_RANK),
        ("confidence", "<f4"),  # its `Posterior`
        ("rivals", "<i2", RIVALS),
        ("shares", "<f2", RIVALS),
    ]
)
WAVEFORM = np.dtype(
    [
        ("row", "<i8"),
        ("time", "<f4"),  # where it was cut: at its row's, or at its own peak if no template fits it
        ("channel", "<i2"),
        ("scale", "<f4"),  # noise SDs in one step of its features
        ("stands_for", "<f4"),  # so many rows, since only a share have a waveform. 0: noise beside it. < 0: in reserve
    ]
)


def in_half_precision(values: Floats) -> Floats:
    """With none too large for it."""
    return np.asarray(np.clip(values, -_LARGEST, _LARGEST))


def noise_factor(noise: Floats) -> Floats:
    """By how much a local noise makes evidence count less."""
    return np.asarray(np.clip(noise.astype(np.float32) - _FAINT_CELLS, 1, _CROWD))


def are_unexplained(rows: np.ndarray) -> Bools:
    """Which rows have no template, or one that does not fit."""
    return np.asarray((rows["template"] == NO_TEMPLATE) | (rows["misfit"] > 1))


def matches_of(rows: np.ndarray) -> Matches:
    """The fitted spikes of rows that have a template, but for their amplitudes."""
    start, template = (rows[name].astype(np.int64) for name in ("start", "template"))
    return Matches(start, template, rows["coefficients"].astype(float), np.ones(len(rows)))


def posterior_of(rows: np.ndarray) -> Posterior:
    """Of rows that have a template."""
    return Posterior(rows["confidence"], rows["rivals"], rows["shares"])


@dataclass(frozen=True)
class SpikeTable:
    """Rows of ROW. Row `waveforms["row"][i]` has the waveform `features[i]`, with its neighbours subtracted."""

    rows: np.ndarray
    waveforms: np.ndarray
    features: Ints  # (waveforms, features), as int16

    @staticmethod
    def join(tables: Iterable["SpikeTable"]) -> "SpikeTable":
        """One after the other. Their features need not all be in memory at once."""
        rows, waveforms = list[np.ndarray](), list[np.ndarray]()

        def features_of(table: SpikeTable) -> Ints:
            rows.append(table.rows)
            waveforms.append(table.waveforms)
            return table.features

        features, counts = stacked(map(features_of, tables)), [len(own) for own in rows]
        joined = np.concatenate(waveforms)
        joined["row"] += np.repeat(np.cumsum(counts) - counts, [len(own) for own in waveforms])
        return SpikeTable(np.concatenate(rows), joined, features)

    def select(self, is_kept: Bools) -> "SpikeTable":
        """Some of its rows."""
        own, places = is_kept[self.waveforms["row"]], np.cumsum(is_kept) - 1
        waveforms = self.waveforms[own]
        waveforms["row"] = places[waveforms["row"]]
        rows = self.rows[is_kept]
        if len(parts := np.flatnonzero(rows["part_of"])):
            wholes = np.flatnonzero(is_kept)[parts] + rows["part_of"][parts]
            rows["part_of"][parts] = is_kept[wholes] * (places[wholes] - parts)
        return SpikeTable(rows, waveforms, self.features[own])

    def with_waveforms(self, is_kept: Bools) -> "SpikeTable":
        """Return all of its rows, with some of its waveforms."""
        return SpikeTable(self.rows, self.waveforms[is_kept], self.features[is_kept])

    def save(self, path: Path, layout: Layout) -> None:
        """With what its features mean."""
        save_arrays(path, vars(self) | {part.name: getattr(layout, part.name) for part in fields(layout)})

    @classmethod
    def load(cls, path: Path) -> tuple["SpikeTable", Layout]:
        """Read what `save` wrote."""
        return cls(**load_arrays(path, [part.name for part in fields(cls)])), load_layout(path)


def load_layout(path: Path) -> Layout:
    """Read what the features of a stored table mean."""
    arrays = load_arrays(path, [part.name for part in fields(Layout)])
    window, dead_ms = Window(*arrays["window"].tolist()), float(arrays.get("dead_ms", 0))
    return Layout(window, arrays["channels"], arrays["starts"], dead_ms)
