"""The forward model (eq. 5.1) as tables: templates, convolved with impulses that fall between samples."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints, lanczos
from si_mci4sc.base.kernels import add_correlation, add_scaled, kernel
from si_mci4sc.base.vectors import onward
from si_mci4sc.sorter.matching.bank import Bank, filters_of
from si_mci4sc.sorter.matching.filters import matched_filters
from si_mci4sc.sorter.traces.noise_bursts import BIN

PHASES = 4  # ticks in a sample
TAPS, LEAD = 8, 3  # samples in an impulse, and how many come before its own
IMPULSES = lanczos(TAPS, PHASES).astype(np.float32)
# Columns of Dictionary.laws, after the five terms of a law.
STRAY_COST, RATE, REFRACTORY = 5, 6, 7
TICKS_IN_BIN = PHASES * BIN


class Trains(NamedTuple):
    """The spikes of a chunk: the tick at which each one's window starts, its template, and its scale."""

    tick: Ints
    template: Ints
    amplitude: Floats

    @classmethod
    def empty(cls, count: int = 0) -> "Trains":
        """Room for spikes."""
        return cls(np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count))


class Dictionary(NamedTuple):
    """What the search reads. Products are over the noise variance, and costs are -2 log probabilities.

    `overlaps[pair[u, v], phase, middle + ticks]` is the product of template u at a phase of
    sample 0 with template v at some ticks.
    """

    overlaps: Floats
    pair: Ints
    energy: Floats  # (template, phase)
    stiffness: Floats  # one over the variance of the amplitude
    cost: Floats  # of choosing a template within its unit, and of its amplitude's freedom
    noise: Floats  # (template, bin): the variance of the moment, by which all of a spike's prior weighs more
    unit: Ints  # row of `laws`
    laws: Floats
    rivals: Ints
    rival_count: Ints
    reach: int  # ticks within which spikes share a segment
    end: int  # ticks in the chunk


class Waveforms(NamedTuple):
    """A bank's templates as they are at one time: (template, channel, sample) shapes, and their tables."""

    bank: Bank
    shapes: Floats
    overlaps: Floats

    @classmethod
    def of(cls, bank: Bank) -> "Waveforms":
        """With each template at its `mean`."""
        mean = bank.mean.astype(np.float32)
        used = int(bank.rank.max())
        shapes = np.einsum("ui,uics->ucs", mean[:, :used], bank.basis[:, :used])
        (u, v), gram = np.nonzero(bank.pair >= 0), _products(bank, shapes)
        windows = sliding_window_view(np.pad(gram, ((0, 0), (2 * TAPS - 2,) * 2)), 2 * TAPS - 1, axis=1)
        between = np.array([[np.correlate(q, p, "full") for q in IMPULSES] for p in IMPULSES])
        overlaps = np.empty((len(u), PHASES, windows.shape[1], PHASES), np.float32)
        overlaps[bank.pair[u, v]] = np.tensordot(windows, between, (2, 2)).swapaxes(1, 2)
        filters = bank._replace(**filters_of(shapes, bank.width, negligible=0))
        return cls(filters, shapes, overlaps.reshape(len(u), PHASES, -1))

    @property
    def energy(self) -> Floats:
        """(template, phase)."""
        phases, middle = np.arange(PHASES), self.overlaps.shape[2] // (2 * PHASES) * PHASES
        return np.asarray(self.overlaps[np.diag(self.bank.pair)[:, None], phases, middle + phases], float)

    def scores(self, traces: Floats, variance: float) -> Floats:
        """(template, tick): the product of the traces with each spike that could be in them."""
        coarse, starts = matched_filters(self.bank, traces), traces.shape[1] - self.shapes.shape[2] + 1
        fine = np.zeros((len(coarse), starts * PHASES), np.float32)
        _interpolate(coarse, IMPULSES / np.float32(variance), np.empty((PHASES, starts - TAPS), np.float32), fine)
        return fine

    def add(self, trains: Trains, traces: Floats, sign: float) -> None:
        """Add spikes to the traces, or with a sign of -1 subtract them."""
        add_trains(self.shapes, self.bank.channels, self.bank.width, IMPULSES, trains, traces, sign)


def _products(bank: Bank, shapes: Floats) -> Floats:
    """(pairs, middle + lag): of each shape with each that it overlaps, placed so much later."""
    lags = bank.overlap.shape[1]
    size = fft.next_fast_len(lags, real=True)
    spectra = np.pad(fft.rfft(shapes, size), ((0, 0), (0, 1), (0, 0)))  # a last row, for channels that one lacks
    place = np.full((len(shapes), bank.channels.max() + 1), -1)
    u, c = np.nonzero(np.arange(shapes.shape[1]) < bank.width[:, None])
    place[u, bank.channels[u, c]] = c
    summed = [
        (spectra[others[:, None], place[others][:, channels[:width]]].conj() * own[:width]).sum(1)
        for own, channels, width, others in zip(
            spectra, bank.channels, bank.width, map(np.flatnonzero, bank.pair >= 0), strict=True
        )
    ]
    return np.asarray(np.roll(fft.irfft(np.concatenate(summed), size), lags // 2, 1)[:, :lags])


@kernel
def _interpolate(coarse: Floats, impulses: Floats, rows: Floats, fine: Floats) -> None:
    for u in range(len(coarse)):
        for phase in range(PHASES):
            row = rows[phase]
            for t in range(len(row)):
                row[t] = 0
            add_correlation(onward(row, 0), len(row), onward(coarse, (u, 0)), onward(impulses, (phase, 0)), TAPS)
        out = fine[u, LEAD * PHASES :]
        for t in range(rows.shape[1]):
            for phase in range(PHASES):
                out[PHASES * t + phase] = rows[phase, t]


@kernel
def add_trains(
    shapes: Floats, channels: Ints, width: Ints, impulses: Floats, trains: Trains, traces: Floats, sign: float
) -> None:
    """traces += sign times the convolution of the shapes with their impulse trains."""
    for n in range(len(trains.tick)):
        u, first, taps = trains.template[n], trains.tick[n] // PHASES - LEAD, impulses[trains.tick[n] % PHASES]
        for c in range(width[u]):
            for k in range(TAPS):
                if abs(taps[k]) > 1e-6:
                    window = traces[channels[u, c], first + k : first + k + shapes.shape[2]]
                    add_scaled(window, shapes[u, c], sign * trains.amplitude[n] * taps[k])


@kernel
def correlate_trains(channels: Ints, impulses: Floats, trains: Trains, traces: Floats, total: Floats) -> None:
    """total += the correlation of some channels with the impulse train of one template."""
    for n in range(len(trains.tick)):
        first, taps = trains.tick[n] // PHASES - LEAD, impulses[trains.tick[n] % PHASES]
        for c in range(len(channels)):
            for k in range(TAPS):
                if abs(taps[k]) > 1e-6:
                    add_scaled(total[c], traces[channels[c], first + k :], trains.amplitude[n] * taps[k])
