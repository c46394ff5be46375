"""Cut the waveforms of events out of a residual, between samples, each with its own spikes put back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, lanczos
from si_mci4sc.base.kernels import add_correlation, add_scaled, kernel
from si_mci4sc.learning.residual import Residual
from si_mci4sc.learning.timeline import Events
from si_mci4sc.matching.bank import Matches
from si_mci4sc.matching.templates import Window
from si_mci4sc.traces.chunks import CHUNK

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
        first = np.clip(events.time - self.window.before, _TAPS, CHUNK - out.shape[2] - _TAPS)
        wanted = events.chunk, np.round(first * _PHASES), events.spikes, channels
        chunks, firsts, own, channels = (np.ascontiguousarray(column, np.int64) for column in wanted)
        traces, buffer = self.residual.sample.traces, np.empty(out.shape[2] + _TAPS, np.float32)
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
