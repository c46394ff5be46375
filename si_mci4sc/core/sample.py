"""A bounded, whitened part of a recording to learn from, and the waveforms of events in it."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Floats, Ints, spread
from si_mci4sc.core.chunks import CHUNK, MARGIN, STEP, Chunk, Grid
from si_mci4sc.core.conditioning import Conditioner
from si_mci4sc.core.kernels import add_correlation, add_scaled, kernel
from si_mci4sc.core.matching import Matches, add_spikes, match
from si_mci4sc.core.motion import Motion
from si_mci4sc.core.results import disk_space
from si_mci4sc.core.source import Source
from si_mci4sc.core.templates import Bank
from si_mci4sc.core.workers import Workers

_MOST_BYTES = 2**31
_MOST_IN_MEMORY = 2**26
_TAPS, _PHASES = 8, 32


def _sinc_table() -> Floats:
    """(phase, tap): Lanczos interpolation from taps 3 before a point to 4 after."""
    x = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    table = np.sinc(x) * np.sinc(x / (_TAPS / 2 + 0.5))
    return np.asarray(table / table.sum(1, keepdims=True), np.float32)


_SINC = _sinc_table()


class Window(NamedTuple):
    """The samples that a waveform spans, and how many of them come before its peak."""

    before: int
    length: int


@dataclass(frozen=True)
class Events:
    """Points in a sample.

    Attributes
    ----------
    chunk : (n,)
        Index into the sample's chunks.
    time : (n,)
        Of the peak within that chunk, in fractional samples.
    spikes : (n, 2)
        The subtracted spikes that are part of each event, or -1.
    """

    chunk: Ints
    time: Floats
    spikes: Ints

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: np.ndarray) -> "Events":
        return Events(self.chunk[which], self.time[which], self.spikes[which])

    def shifted(self, by: float | Floats) -> "Events":
        """The same events, centred later."""
        return replace(self, time=self.time + by)

    def at_most(self, count: int) -> "Events":
        """An even selection."""
        return self[spread(len(self), count)]

    @staticmethod
    def join(parts: Sequence["Events"]) -> "Events":
        """All the events of several sets."""
        return Events(
            np.concatenate([part.chunk for part in parts]),
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.spikes for part in parts]),
        )


def _scratch(shape: tuple[int, int, int]) -> Floats:
    """Room for float32 values. A large one is a nameless file, which the system can page out."""
    size = 4 * shape[0] * shape[1] * shape[2]
    if size <= _MOST_IN_MEMORY:
        return np.empty(shape, np.float32)
    with (
        disk_space(f"{size >> 20} MB of scratch data in {tempfile.gettempdir()} (TMPDIR moves it)"),
        tempfile.TemporaryFile() as file,
    ):
        if hasattr(os, "posix_fallocate"):  # else a full disk would show later, as a crash
            os.posix_fallocate(file.fileno(), 0, size)
        return np.asarray(np.memmap(file, np.float32, "w+", shape=shape))


def sample_chunks(source: Source, grid: Grid, seconds: float, most_bytes: float = _MOST_BYTES) -> list[Chunk]:
    """Chunks spread evenly over a recording."""
    everything = grid.chunks(source)
    most = min(np.ceil(seconds * grid.rate / STEP), most_bytes / (4 * CHUNK * source.channels))
    return [everything[i] for i in spread(len(everything), max(int(most), 1))]


class Sample:
    """Whitened chunks of a recording, from which spikes can be subtracted."""

    def __init__(
        self, source: Source, whitener: Conditioner, window: Window, chunks: list[Chunk], workers: Workers
    ) -> None:
        self.source, self.whitener, self.window, self.workers = source, whitener, window, workers
        self.chunks = chunks
        self.grid: Grid = whitener.grid
        # Whitening carries a spike further: a channel is as near as the nearest that enters it.
        self.distances = np.column_stack([source.distances[:, row].min(1) for row in whitener.neighbours])
        ends = np.array([self.grid.recorded(source, chunk)[1] for chunk in self.chunks])
        self.owned = np.minimum(ends, CHUNK - MARGIN)  # each chunk owns MARGIN up to here
        self.stride = 1  # only every so many chunks are searched and peeled
        self.traces = _scratch((len(self.chunks), source.channels, CHUNK))

        def load(index: int) -> None:
            self.traces[index] = whitener.apply(source, self.chunks[index])

        workers.map(load, range(len(self.chunks)), "whitening")
        self.bank: Bank | None = None
        self.matches: list[Matches] = []
        self.spikes = Matches.empty(0)
        self.peeled = Events(self.spikes.start, self.spikes.amplitude, np.zeros((0, 2), np.int64))

    @property
    def duration(self) -> int:
        """Of the chunks in use, in samples."""
        return int((self.owned - MARGIN)[:: self.stride].sum())

    def within(self, channel: int, radius_um: float) -> Ints:
        """The channels that a spike can reach from one."""
        return np.flatnonzero(self.distances[channel] <= radius_um)

    def hold_still(self, motion: Motion) -> None:
        """Undo motion in the traces, before anything is peeled from them."""

        def undo(index: int) -> None:
            self.traces[index] = motion.undo(self.traces[index], self.source.positions, self.chunks[index].number)

        self.workers.map(undo, range(len(self.chunks)))

    def epochs(self, events: Events) -> Floats:
        """Times in chunks since the start of the recording."""
        return np.asarray(np.array([chunk.number for chunk in self.chunks])[events.chunk] + events.time / CHUNK - 0.5)

    def peel(self, bank: Bank, label: str, matcher: Callable[[Bank, Floats], Matches] = match) -> Events:
        """Leave the residual of `bank` in `traces`. Event i of the result is row i of `spikes`."""

        def peel_chunk(index: int) -> Matches:
            if self.bank is not None:
                add_spikes(self.bank, self.matches[index], self.traces[index])
            if index % self.stride:
                return Matches.empty(0)
            return matcher(bank.at(self.chunks[index].number), self.traces[index])

        self.matches = self.workers.map(peel_chunk, range(len(self.chunks)), label)
        self.bank = bank
        self.spikes = spikes = Matches(*map(np.concatenate, zip(*self.matches, strict=True)))
        chunk = np.repeat(np.arange(len(self.chunks)), [len(found.start) for found in self.matches])
        rows = np.column_stack([np.arange(len(chunk)), np.full(len(chunk), -1)])
        self.peeled = Events(chunk, peak_times(bank, spikes, self.window), rows)
        return self.peeled

    def restore(self) -> None:
        """Put the peeled spikes back into the traces."""
        if bank := self.bank:
            self.workers.map(lambda i: add_spikes(bank, self.matches[i], self.traces[i]), range(len(self.chunks)))
        self.bank = None

    def locate(self, segments: Ints, samples: Ints) -> tuple[Events, Ints]:
        """Samples of the recording as events, and which of them these are: the ones in the sample's chunks."""
        times = samples / self.grid.ratio
        keys = segments.astype(np.int64) * 2**32 + (times // STEP).astype(np.int64)
        own = np.array([chunk.segment * 2**32 + (chunk.start + MARGIN) // STEP for chunk in self.chunks])
        chunk = np.minimum(np.searchsorted(own, keys), len(own) - 1)
        rows = np.flatnonzero(own[chunk] == keys)
        return Events(chunk[rows], times[rows] % STEP + MARGIN, np.full((len(rows), 2), -1)), rows

    def refilter(self, other: Conditioner, motion: Motion | None = None) -> None:
        """Hold the same residual as another filter of single channels gives it. Nothing can be peeled after this."""
        if bank := self.bank:
            basis = np.zeros_like(bank.basis)

            def convert(u: int) -> None:
                rank, width = bank.rank[u], bank.width[u]
                basis[u, :rank, :width] = self.whitener.convert(
                    bank.basis[u, :rank, :width], bank.channels[u, :width], other
                )

            self.workers.map(convert, range(len(basis)))
            self.bank = bank._replace(basis=basis)

        def load(index: int) -> None:
            traces = other.apply(self.source, self.chunks[index])
            if motion:
                traces = motion.undo(traces, self.source.positions, self.chunks[index].number)
            if self.bank:
                add_spikes(
                    self.bank, self.matches[index]._replace(coefficients=-self.matches[index].coefficients), traces
                )
            self.traces[index] = traces

        self.workers.map(load, range(len(self.chunks)), "filtering")

    def owns(self, events: Events) -> np.ndarray:
        """False for events in a chunk's margin, which its neighbour also holds."""
        return np.asarray((events.time >= MARGIN) & (events.time < self.owned[events.chunk]))

    def clock(self, events: Events) -> Floats:
        """Times on one axis, on which chunks that were not adjacent lie far apart."""
        origins = np.array([chunk.start + chunk.segment * 2.0**40 for chunk in self.chunks])
        return np.asarray(origins[events.chunk] + events.time)

    def waveforms(self, events: Events, channels: Ints, margin: int = 0) -> Floats:
        """(events, channels, samples): each event's own waveform, with every other spike subtracted."""
        out = np.zeros((len(events), len(channels), self.window.length + 2 * margin), np.float32)
        self._cut(events.shifted(-margin), channels, out)
        return out

    def mean_waveform(self, events: Events, channels: Ints) -> Floats:
        """The mean of `waveforms`, without holding them all."""
        out = np.zeros((1, len(channels), self.window.length), np.float32)
        self._cut(events, channels, out)
        return np.asarray(out[0] / len(events))

    def _cut(self, events: Events, channels: Ints, out: Floats) -> None:
        first = np.clip(events.time - self.window.before, _TAPS, CHUNK - out.shape[2] - _TAPS)
        place = np.full((len(self.bank.rank) if self.bank else 1, self.source.channels), -1)
        basis: Floats = np.zeros((0, 0, 0, 0), np.float32)
        rank: Ints = np.zeros(0, np.int64)
        if self.bank:
            basis, rank = self.bank.basis, self.bank.rank
            u, c = np.nonzero(np.arange(basis.shape[2]) < self.bank.width[:, None])
            place[u, self.bank.channels[u, c]] = c
        _cut(
            self.traces,
            np.ascontiguousarray(events.chunk, np.int64),
            np.round(first * _PHASES).astype(np.int64),
            np.ascontiguousarray(events.spikes, np.int64),
            np.ascontiguousarray(channels, np.int64),
            self.spikes,
            (basis, rank, place),
            np.empty(out.shape[2] + _TAPS, np.float32),
            _SINC,
            out,
        )


def peak_times(bank: Bank, spikes: Matches, window: Window) -> Floats:
    """When matched spikes peak, in fractional samples of their chunk."""
    delays = np.einsum("ni,ni->n", bank.delay[spikes.template], spikes.coefficients)
    return np.asarray(spikes.start + window.before + np.clip(delays, -1, 1))


@kernel
def _cut(
    traces: Floats,
    chunks: Ints,
    firsts: Ints,
    own: Ints,
    channels: Ints,
    spikes: Matches,
    shapes: tuple[Floats, Ints, Ints],
    buffer: Floats,
    sinc: Floats,
    out: Floats,
) -> None:
    """Add event n, with its own spikes put back and moved onto the grid, to out[n % len(out)]."""
    basis, rank, place = shapes
    for n in range(len(chunks)):
        first = firsts[n] // _PHASES - (_TAPS // 2 - 1)
        for c in range(len(channels)):
            trace = traces[chunks[n], channels[c], first:]
            for t in range(len(buffer)):
                buffer[t] = trace[t]
            for spike in own[n]:
                if spike < 0:
                    continue
                u, lag = spikes.template[spike], spikes.start[spike] - first
                row = place[u, channels[c]]
                span = buffer[max(lag, 0) : max(lag + basis.shape[3], 0)]
                for i in range(rank[u] if row >= 0 else 0):
                    add_scaled(span, basis[u, i, row, max(-lag, 0) :], spikes.coefficients[spike, i])
            add_correlation(out[n % len(out), c], buffer, sinc[firsts[n] % _PHASES])
