"""The waveforms of some rows, as plain arrays that learning can realign and send anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.storage import scratch
from si_mci4sc.base.vectors import LANES, load, onward, store
from si_mci4sc.sorter.table.features import LAG_STEPS, LONGEST_LAG, Layout, shifters
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable, are_unexplained
from si_mci4sc.sorter.traces.chunks import CHUNK, STEP

_SWEEPS = 2000  # at most
SNIPPET = np.dtype(
    [
        ("index", "<i8"),  # among the features
        ("row", "<i8"),  # in the table
        ("time", "<f8"),  # where it was cut, in chunks since the start of the recording
        ("lag", "<f4"),  # samples by which it is centred later than that
        ("channel", "<i4"),
        ("template", "<i4"),  # NO_TEMPLATE unless one fits it
        ("noise", "<f4"),
        ("scale", "<f4"),
        ("stands_for", "<f4"),
    ]
)


@dataclass(frozen=True, eq=False)
class Snippets:
    """Records of SNIPPET. Selections share their table's features, and take only their own along when pickled."""

    layout: Layout
    records: np.ndarray
    features: Ints
    sweeps: "Snippets | None" = None  # of the noise, from moments in which it was raised

    @classmethod
    def of(cls, table: SpikeTable, layout: Layout) -> "Snippets":
        """All that a table has."""
        records, rows = np.zeros(len(table.waveforms), SNIPPET), table.rows[table.waveforms["row"]]
        for name in ("row", "channel", "scale", "stands_for"):
            records[name] = table.waveforms[name]
        records["index"], records["noise"] = np.arange(len(records)), rows["noise"]
        records["time"] = rows["chunk"] + table.waveforms["time"].astype(float) / CHUNK - 0.5
        records["template"] = np.where(are_unexplained(rows), NO_TEMPLATE, rows["template"])
        sweeps = cls(layout, records[records["stands_for"] == 0], table.features).at_most(_SWEEPS)
        return cls(layout, records[records["stands_for"] > 0], table.features, sweeps)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, which: np.ndarray | slice) -> "Snippets":
        return Snippets(self.layout, self.records[which], self.features, self.sweeps)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        records, layout = self.records.copy(), self.layout
        records["index"] = np.arange(len(records))
        return Snippets, (
            replace(layout),  # without what it has cached
            records,
            self.features[self.records["index"]],
            self.sweeps,
        )

    @staticmethod
    def join(parts: Sequence["Snippets"]) -> "Snippets":
        """One after the other, with the sweeps of the last."""
        parts = [part for part in parts if len(part)] or parts[:1]
        records, features = np.concatenate([part.records for part in parts]), parts[0].features
        if any(part.features is not features for part in parts):
            features = scratch((len(records), features.shape[1]), np.int16)
            for part, own in zip(parts, np.split(features, np.cumsum([len(part) for part in parts])), strict=False):
                np.take(part.features, part.records["index"], 0, own, "clip")
            records["index"] = np.arange(len(records))
        return Snippets(parts[0].layout, records, features, parts[-1].sweeps)

    @property
    def times(self) -> Floats:
        """Of their centres, in chunks since the start of the recording."""
        return np.asarray(self.records["time"] + self.records["lag"] / CHUNK)

    @property
    def spikes(self) -> float:
        """How many they stand for."""
        return float(self.records["stands_for"].sum())

    @property
    def chunks(self) -> Floats:
        """The number of each one's."""
        return np.asarray(np.floor(self.records["time"] + 0.5))

    @property
    def train(self) -> Floats:
        """Their times in order, in working samples."""
        return np.sort(self.chunks * STEP + (self.times - self.chunks) * CHUNK)

    def at_most(self, count: int) -> "Snippets":
        """An even selection."""
        return self if len(self) <= count else self[spread(len(self), count)]

    def shifted(self, by: float | Floats) -> "Snippets":
        """The same events, centred later."""
        records = self.records.copy()
        records["lag"] = np.clip(records["lag"] + by, -LONGEST_LAG, LONGEST_LAG)
        return replace(self, records=records)

    def weights(self, channels: Ints, count: int) -> Floats:
        """(n, channels, count): of the first so many components, in noise SDs. What a row does not hold is 0."""
        return self._added(channels, np.zeros((len(self), len(channels), LANES * -(-count // LANES)), np.float32))[
            ..., :count
        ]

    def mean(self, channels: Ints) -> Floats:
        """(channels, components): the mean of all their weights."""
        total = np.zeros((1, len(channels), len(self.layout.components)), np.float32)
        return np.asarray(self._added(channels, total)[0] / len(self))

    def _added(self, channels: Ints, out: Floats) -> Floats:
        layout, channels = self.layout, np.ascontiguousarray(channels, np.int64)
        _add(self.records, self.features, layout.slots, layout.starts, channels, shifters(layout.window), out)
        return out


@kernel
def _add(
    records: np.ndarray, features: Ints, slots: Ints, starts: Ints, channels: Ints, moves: Floats, out: Floats
) -> None:
    """Add snippet n, moved by its lag, to out[n % len(out)]."""
    for n in range(len(records)):
        record = records[n]
        steps, scale = int(np.rint(record["lag"] * LAG_STEPS)), record["scale"]
        for c in range(len(channels)):
            slot = slots[record["channel"], channels[c]]
            if slot < 0:
                continue
            stored, count = onward(features, (record["index"], starts[slot])), starts[slot + 1] - starts[slot]
            own = onward(out, (n % len(out), c, 0))
            if steps == 0:
                for k in range(min(count, out.shape[2])):
                    own[k] += scale * np.float32(stored[k])
                continue
            for k in range(0, out.shape[2], LANES):
                even, odd = load(own, k), load(own, k) * 0  # two sums, so that neither waits for its last step
                for j in range(0, count, 2):
                    even += scale * np.float32(stored[j]) * load(moves, (LONGEST_LAG * LAG_STEPS + steps, j, k))
                    odd += scale * np.float32(stored[j + 1]) * load(moves, (LONGEST_LAG * LAG_STEPS + steps, j + 1, k))
                store(own, k, even + odd)
