"""Cut the waveforms of events out of a residual, between samples, each with its own spike put back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, lanczos
from si_mci4sc.base.kernels import add_correlation, add_mixture, kernel
from si_mci4sc.base.vectors import LANES, load, onward, prefetch, store
from si_mci4sc.sorter.matching.bank import Matches
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.residual import Residual
from si_mci4sc.sorter.sampling.timeline import Events
from si_mci4sc.sorter.traces.chunks import CHUNK

_TAPS, _PHASES = 8, 32
_SINC = (lanczos(_TAPS, _PHASES) / lanczos(_TAPS, _PHASES).sum(1, keepdims=True)).astype(np.float32)


@dataclass(frozen=True)
class Cutter:
    """Waveforms of one window."""

    residual: Residual
    window: Window

    def waveforms(self, events: Events, channels: Ints, margin: int = 0) -> Floats:
        """(events, channels, samples): each event's own waveform, with every other spike subtracted."""
        out = np.zeros((len(events), len(channels), self.window.length + 2 * margin), np.float32)
        return self._add(events.shifted(-margin), channels, out)

    def mean_waveform(self, events: Events, channels: Ints) -> Floats:
        """The mean of `waveforms`, without holding them all."""
        total = self._add(events, channels, np.zeros((1, len(channels), self.window.length), np.float32))
        return np.asarray(total[0] / len(events))

    @cached_property
    def _shapes(self) -> tuple[Floats, Ints, Ints]:
        """The bank's waveforms and ranks, and for each template the row of each channel, or -1."""
        bank = self.residual.bank
        place = np.full((len(bank.rank), self.residual.sample.source.channels), -1)
        u, c = np.nonzero(np.arange(bank.basis.shape[2]) < bank.width[:, None])
        place[u, bank.channels[u, c]] = c
        return bank.basis, bank.rank, place

    def _add(self, events: Events, channels: Ints, out: Floats) -> Floats:
        first = np.clip(events.time - self.window.before, _TAPS, CHUNK - out.shape[2] - _TAPS - LANES)
        wanted = events.chunk, np.round(first * _PHASES), events.spike, channels
        chunks, firsts, own, channels = (np.ascontiguousarray(column, np.int64) for column in wanted)
        traces, spare = self.residual.sample.traces, self.residual.bank.basis.shape[3]
        buffer = np.zeros((len(channels), out.shape[2] + _TAPS + 2 * spare), np.float32)
        _cut(traces, chunks, firsts, own, channels, self.residual.spikes, self._shapes, buffer, _SINC, out)
        return out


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
    """Add event n, with its own spike put back and moved onto the grid, to out[n % len(out)].

    The buffer has room for a whole spike before and after each channel's samples.
    """
    basis, rank, place = shapes
    (width, spare), length = basis.shape[2:], out.shape[2]
    for n in range(len(chunks)):
        first, ahead = firsts[n] // _PHASES - (_TAPS // 2 - 1), min(n + 1, len(chunks) - 1)
        for c in range(len(channels)):
            trace = onward(traces, (chunks[n], channels[c], first))
            coming = onward(traces, (chunks[ahead], channels[c], firsts[ahead] // _PHASES - _TAPS // 2))
            for t in range(0, length + _TAPS, LANES):
                store(buffer, (c, spare + t), load(trace, t))
                prefetch(coming, t)  # waiting for memory would take longer than all the rest
        spike = own[n]
        lag = spikes.start[spike] - first if spike >= 0 else -spare
        if -spare < lag < length + _TAPS:
            u, weights = spikes.template[spike], onward(spikes.coefficients, (spike, 0))
            for c in range(len(channels)):
                row = place[u, channels[c]]
                if row >= 0:
                    span, waveforms = onward(buffer, (c, spare + lag)), onward(basis, (u, 0, row, 0))
                    add_mixture(span, spare, waveforms, width * spare, weights, rank[u], 1.0)
        taps = onward(sinc, (firsts[n] % _PHASES, 0))
        for c in range(len(channels)):
            add_correlation(onward(out, (n % len(out), c, 0)), length, onward(buffer, (c, spare)), taps, _TAPS)
