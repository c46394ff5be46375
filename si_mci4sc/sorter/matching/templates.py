"""Templates that vary from spike to spike, and how alike two waveforms are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.traces.chunks import Grid

MAX_RANK = 6  # waveforms that span a template
CLEAR_OF_NOISE = 8.0  # noise SDs: background activity is smaller
LEAST_VARIANCE = 0.3  # of the noise: a smaller variation is not worth a waveform
_LEAST_SPREAD, _LEAST_RELATIVE_SPREAD = 0.02, 1e-5  # variances that keep a covariance invertible
_TETRODE_SPREAD, _MOST_LEEWAY = 3, 1.8  # channels over which a tetrode's spike is spread; see `leeway`


class Window(NamedTuple):
    """The samples that a waveform spans, and how many of them come before its peak."""

    before: int
    length: int

    @classmethod
    def of(cls, grid: Grid, ms_before: float, ms_after: float) -> "Window":
        """A window of whole SIMD vectors."""
        return cls(grid.samples(ms_before), 8 * round(grid.samples(ms_before + ms_after) / 8))

    @classmethod
    def holding(cls, windows: Sequence["Window"]) -> "Window":
        """Return the shortest window of whole SIMD vectors that spans all of some others."""
        before = max(one.before for one in windows)
        return cls(before, 8 * -(-max(before - one.before + one.length for one in windows) // 8))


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
    noise: float = 1.0  # the local noise that it was learned in

    def reduced(self, rank: int) -> "Template":
        """With no more than its first so many waveforms."""
        if len(self.mean) <= rank:
            return self
        kept = {name: getattr(self, name)[:rank] for name in ("basis", "mean", "delay")}
        return replace(self, covariance=self.covariance[:rank, :rank], track=self.track[:, : 1 + rank], **kept)

    def padded(self, own: Window, longer: Window) -> "Template":
        """Return the template in a longer window than its own."""
        late = longer.before - own.before
        return replace(self, basis=np.pad(self.basis, ((0, 0), (0, 0), (late, longer.length - late - own.length))))

    def through(self, images: Floats) -> "Template":
        """Return the template of the same spikes after a linear filter, which turns its basis into these `images`."""
        axes, change = np.linalg.qr(images.reshape(len(images), -1).T)
        signs = np.where(np.diag(change) < 0, -1, 1)
        axes, change = axes * signs, change * signs[:, None]
        return replace(
            self,
            basis=np.ascontiguousarray(axes.T, np.float32).reshape(images.shape),
            mean=change @ self.mean,
            covariance=change @ self.covariance @ change.T,
            delay=np.linalg.solve(change.T, self.delay),
            track=np.column_stack([self.track[:, 0], self.track[:, 1:] @ change.T]),
        )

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


def derivative(waveforms: Floats) -> Floats:
    """Along the last axis, per sample, exact up to about a third of the sampling rate."""
    padded = np.zeros((*waveforms.shape[:-1], waveforms.shape[-1] + 6), waveforms.dtype)
    padded[..., 3:-3] = waveforms
    steps = [padded[..., 3 + k :][..., : waveforms.shape[-1]] for k in range(-3, 4)]
    return np.asarray(0.8 * (steps[4] - steps[2]) - 0.2 * (steps[5] - steps[1]) + (steps[6] - steps[0]) / 30)


def make_template(channels: Ints, mean: Floats, variations: Floats, rate: float) -> Template:
    """The template of spikes `mean + z @ variations`, z standard normal, that fall anywhere between samples."""
    mean = mean.astype(float)
    slope = derivative(mean)
    bend = derivative(slope)
    # An offset d, uniform on (-1/2, 1/2), adds -d * slope + d**2 / 2 * bend.
    centre = mean + bend / 24
    changes = np.concatenate([variations, [slope / np.sqrt(12), bend / np.sqrt(720)]]).reshape(-1, mean.size)

    norm = np.linalg.norm(centre)
    first = centre.ravel() / norm
    rest = changes - np.outer(changes @ first, first)
    variances, mixtures = np.linalg.eigh(rest @ rest.T)
    kept = np.argsort(-variances)[: int(np.clip((variances > LEAST_VARIANCE).sum(), 1, MAX_RANK - 1))]
    basis = np.vstack([first, (mixtures[:, kept] / np.sqrt(variances[kept])).T @ rest])

    loadings = basis @ changes.T
    slope_seen = basis @ slope.ravel()
    covariance = loadings @ loadings.T + (_LEAST_SPREAD + _LEAST_RELATIVE_SPREAD * norm**2) * np.eye(len(basis))
    delay = -slope_seen / max(slope_seen @ slope_seen, 1e-9)
    return Template(
        channels=channels,
        basis=basis.reshape(-1, *mean.shape).astype(np.float32),
        mean=basis @ centre.ravel(),
        covariance=covariance,
        delay=delay,
        rate=rate,
        track=np.zeros((0, 1 + len(basis))),
    )


def leeway(shape: Floats) -> float:
    """How much further than on a tetrode a waveform may stray and still be the same cell's.

    On many channels two cells are seldom close, and one has many ways to vary.
    """
    energy = (shape.astype(float) ** 2).sum(1)
    channels = energy.sum() ** 2 / max(energy @ energy, 1e-300)  # as many equal ones would be as spread out
    return float(np.clip(np.sqrt(channels / _TETRODE_SPREAD), 1, _MOST_LEEWAY)) if len(shape) > 4 else 1.0
