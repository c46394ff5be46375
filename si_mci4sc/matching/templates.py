"""Templates that vary from spike to spike, and how alike two waveforms are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.traces.chunks import Grid

MAX_RANK = 6  # waveforms that span a template


class Window(NamedTuple):
    """The samples that a waveform spans, and how many of them come before its peak."""

    before: int
    length: int

    @classmethod
    def of(cls, grid: Grid, ms_before: float, ms_after: float) -> "Window":
        """A window of whole SIMD vectors."""
        return cls(grid.samples(ms_before), 8 * round(grid.samples(ms_before + ms_after) / 8))


@dataclass(frozen=True)
class Template:
    """The spikes of one waveform, in whitened noise of SD 1.

    A spike is `coefficients @ basis`, with Gaussian coefficients. They carry its amplitude,
    its offset from the sampling grid and its changes of shape.
    """

    channels: Ints  # (c,) where the waveform is seen, strongest first
    basis: Floats  # (rank, c, samples), orthonormal. The first is the mean's, and serves as the matched filter
    mean: Floats  # (rank,)
    covariance: Floats  # (rank, rank)
    delay: Floats  # (rank,): `delay @ coefficients` is the spike's offset from the grid, in samples
    rate: float  # spikes per sample
    track: Floats  # (knots, 1 + rank): times in chunks, and what slow change adds to the mean then; none if steady

    def reduced(self, rank: int) -> "Template":
        """With no more than its first so many waveforms."""
        if len(self.mean) <= rank:
            return self
        kept = {name: getattr(self, name)[:rank] for name in ("basis", "mean", "delay")}
        return replace(self, covariance=self.covariance[:rank, :rank], track=self.track[:, : 1 + rank], **kept)

    def untracked(self) -> "Template":
        """The template for when the time is unknown: its slow change becomes variability."""
        offsets = self.track[:, 1:]
        return replace(
            self, covariance=self.covariance + offsets.T @ offsets / max(len(offsets), 1), track=self.track[:0]
        )

    @cached_property
    def shape(self) -> Floats:
        """The mean spike, (c, samples)."""
        return np.tensordot(self.mean.astype(np.float32), self.basis, 1)

    @cached_property
    def norm(self) -> float:
        """The mean spike's distance from silence, in noise SDs."""
        return float(np.linalg.norm(self.mean))


class Waveform(Protocol):
    """A mean spike on some channels, such as a template's."""

    @property
    def channels(self) -> Ints: ...
    @property
    def shape(self) -> Floats: ...


def profiles_of(waveforms: Sequence[Waveform]) -> Floats:
    """(waveforms, channels): the norm of each on each channel."""
    profiles = np.zeros((len(waveforms), 1 + max((one.channels.max() for one in waveforms), default=0)))
    for row, waveform in zip(profiles, waveforms, strict=True):
        row[waveform.channels] = np.linalg.norm(waveform.shape, axis=1)
    return profiles


def distance_bounds(waveforms: Sequence[Waveform]) -> tuple[Floats, Floats]:
    """The energy of each waveform, and the least squared distance that each pair can have at any lag."""
    profiles = profiles_of(waveforms)
    energies = (profiles**2).sum(1)
    return energies, energies[:, None] + energies - 2 * profiles @ profiles.T


def best_lag(a: Waveform, b: Waveform) -> tuple[float, float]:
    """By how much b's mean comes later than a's, and their product once aligned."""
    rows_a, rows_b = np.nonzero(a.channels[:, None] == b.channels)
    length = a.shape.shape[1]
    first, second = fft.rfft([a.shape[rows_a], b.shape[rows_b]], 2 * length)
    products = 4 * fft.irfft((first.conj() * second).sum(0, dtype=complex), 8 * length)
    best = int(products.argmax())
    return ((best + 4 * length) % (8 * length) - 4 * length) / 4, float(products[best])
