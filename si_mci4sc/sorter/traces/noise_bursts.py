"""Bursts of noise in whitened traces: when they are, and in which bands and mixtures of channels.

Muscle, licks and a loose contact are loud along a few directions only: in what the channels share, on one wire, or at
low frequencies. A burst's covariance shows those directions. Weighing the data by its inverse takes the burst out, and
leaves whatever of a spike lies elsewhere.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from si_mci4sc.base.arrays import Bools, Floats, Ints, middle
from si_mci4sc.sorter.traces.faults import runs

BIN = 32  # samples. A frame is two bins, and frame f starts at bin f
_EDGES = np.array([0, 4, 8, 14, 24, 40, 64])  # of the bands, in a frame's cosines, which lie about 156 Hz apart
BANDS = [slice(low, high) for low, high in pairwise(_EDGES)]
_WIDTHS = np.diff(_EDGES)[:, None]
_WINDOW = np.sin(np.pi * (np.arange(2 * BIN) + 0.5) / (2 * BIN))  # whose squares add up to 1 from frame to frame
_COSINES = (fft.dct(np.eye(2 * BIN), norm="ortho") * _WINDOW[:, None]).astype(np.float32)  # (sample, cosine)
_USUAL_POWER = 0.95  # at most, of whitened noise, which does not fill the whole band
_WATCHED = 2  # mixtures of channels that are watched beside the channels: the widest ones
# A burst has this power in most of so many bins. A spike is too brief for either.
_LASTING_POWER, _LASTING_BINS = 2.5, 17
_BRIEF_POWER, _BRIEF_BINS = 6.0, 5
_GUARD = 2  # bins either side, in which it fades
_LONGEST = 64  # frames, about 100 ms, after which its covariance is measured anew
_STEADY_FRAMES, _SMOOTH_FRAMES = 7, 3  # over which its course is measured
_LEAST_COURSE, _TINY = 0.02, 1e-20
_MOST_SOURCES = 4  # loud directions in a band, beside which the general level is measured
_LOUD = 2.0  # times the largest variance that chance would give a direction


class NoiseBurst(NamedTuple):
    """A stretch of loud noise on some channels."""

    channels: Ints
    frames: slice
    directions: Floats  # (bands, c, c): mixtures of the channels, as columns
    variances: Floats  # (bands, c): of each, relative to the usual noise
    course: Floats  # (frames,): how what they add to that waxes and wanes, around 1

    @property
    def samples(self) -> slice:
        """That its frames cover."""
        return slice(self.frames.start * BIN, (self.frames.stop + 1) * BIN)

    @property
    def is_brief(self) -> bool:
        """Whether it may be one event, such as a lick or the spike of an unknown cell."""
        return bool(self.frames.stop - self.frames.start <= _LASTING_BINS)

    @property
    def is_uneven(self) -> bool:
        """Whether it does more than raise the usual noise for a while, which the matcher allows for by itself."""
        return bool(self.variances.max() > (1 if self.is_brief else self.variances.min()))

    def shares_lost(self, power: float = 1.0) -> Floats:
        """(bands, c, frames): what goes of each direction when the data is divided by a power of the covariance."""
        return np.asarray(1 - (1 + (self.variances[:, :, None] - 1) * self.course) ** -power, np.float32)


def spectra_of(traces: Floats) -> Floats:
    """(..., frames, cosines) of (..., samples) that fill whole bins. They hold all of the energy but at the ends."""
    bins = traces.reshape(*traces.shape[:-1], traces.shape[-1] // BIN, BIN)
    return np.asarray(bins[..., :-1, :] @ _COSINES[:BIN] + bins[..., 1:, :] @ _COSINES[BIN:])


def products_of(spectra: Floats) -> Floats:
    """(..., bands, c, c): the summed products between the channels of (..., c, frames, cosines) spectra."""
    shape, frames = spectra.shape[:-2], spectra.shape[-2]
    flat = [spectra[..., band].reshape(*shape, frames * (band.stop - band.start)) for band in BANDS]
    return np.stack([values @ values.swapaxes(-1, -2) for values in flat], -3)


def bin_powers(traces: Floats) -> Floats:
    """(channels, bins)."""
    bins = traces[:, : traces.shape[1] // BIN * BIN].reshape(len(traces), -1, BIN)
    return np.asarray(np.einsum("cbs,cbs->cb", bins, bins) / BIN)


def general_levels(traces: Floats) -> Floats:
    """(channels,): by how much the variance of a chunk's noise is raised throughout, if at all."""
    return levels_of(bin_powers(traces))


def levels_of(powers: Floats) -> Floats:
    """The same from its `bin_powers`."""
    return np.asarray(np.maximum(middle(powers[:, ::2]) / _USUAL_POWER, 1))


def loud_frames(traces: Floats) -> Bools:
    """Where some channel of a patch, or some mixture of them, stays loud for longer than a spike does."""
    powers = bin_powers(traces)
    if len(traces) > 1:
        some = np.ascontiguousarray(traces[:, ::3])
        widest = np.linalg.eigh(some @ some.T)[1][:, -_WATCHED:]
        powers = np.vstack([powers, bin_powers(widest.T @ traces)])
    is_loud = np.zeros(powers.shape[1], bool)
    for least, bins in ((_LASTING_POWER, _LASTING_BINS), (_BRIEF_POWER, _BRIEF_BINS)):
        is_above = powers > least
        is_loud |= (ndimage.uniform_filter1d(is_above.astype(np.float32), bins, mode="constant") > 0.5).any(0)
    return np.asarray(ndimage.maximum_filter1d(is_loud, 2 * _GUARD + 2)[1:])


def find_noise_bursts(residual: Floats, patches: list[Ints]) -> list[NoiseBurst]:
    """In (channels, samples) traces, on each of some patches of channels."""
    bursts = []
    for channels in patches:
        for first, last in runs(loud_frames(residual[channels])):
            ends = np.linspace(first, last, -((first - last) // _LONGEST) + 1).astype(int)
            bursts += [measure(residual, channels, slice(*pair)) for pair in pairwise(ends)]
    return bursts


def measure(residual: Floats, channels: Ints, frames: slice) -> NoiseBurst:
    """The noise of some frames. Directions that differ only by chance get one variance."""
    count, freedom = len(channels), (frames.stop - frames.start) * _WIDTHS / 2
    spectra = spectra_of(residual[channels, frames.start * BIN : (frames.stop + 1) * BIN])
    values, directions = np.linalg.eigh(products_of(spectra) / freedom[:, :, None].astype(np.float32))
    sources = min(count // 2, _MOST_SOURCES)  # each takes a degree of freedom from the other directions
    quiet = values[:, : count - sources].mean(1, keepdims=True) * freedom / np.maximum(freedom - sources, 1)
    level = max(float(np.median(quiet)), 1)
    is_loud = values > _LOUD * level * (1 + np.sqrt(count / freedom)) ** 2  # Marchenko and Pastur's edge
    variances = np.where(is_loud, values, level)

    energies = np.add.reduceat(_mixed(directions.swapaxes(1, 2), spectra) ** 2, _EDGES[:-1], 2)  # (c, frames, bands)
    course = np.einsum("cfb,bc->f", energies, (1 - 1 / variances) ** 2 / variances) + _TINY
    if len(course) > _LASTING_BINS:  # a median, which the spikes in it hardly move
        course = ndimage.median_filter(course, _STEADY_FRAMES)
    course = ndimage.uniform_filter1d(course, _SMOOTH_FRAMES)
    return NoiseBurst(channels, frames, directions, variances, np.maximum(course / course.mean(), _LEAST_COURSE))


def _mixed(matrices: Floats, spectra: Floats) -> Floats:
    """(c, frames, cosines) spectra, with their channels mixed by a matrix for each band."""
    out = np.empty_like(spectra)
    for band, matrix in zip(BANDS, matrices, strict=True):
        out[..., band] = (matrix @ spectra[..., band].reshape(len(matrix), -1)).reshape(*spectra.shape[:2], -1)
    return out


def weighed(traces: Floats, bursts: list[NoiseBurst], power: float = 1.0) -> Floats:
    """A copy of (channels, samples) traces, divided in some bursts by a power of their covariance. A half whitens."""
    out = traces.copy()
    for burst in bursts:
        spectra = _mixed(burst.directions.swapaxes(1, 2), spectra_of(traces[burst.channels, burst.samples]))
        spectra *= np.repeat(burst.shares_lost(power).transpose(1, 2, 0), _WIDTHS[:, 0], 2)
        spectra = _mixed(burst.directions, spectra)
        halves, lost = spectra @ _COSINES.T, np.zeros((len(spectra), spectra.shape[1] + 1, BIN), np.float32)
        lost[:, :-1] = halves[..., :BIN]
        lost[:, 1:] += halves[..., BIN:]
        out[burst.channels, burst.samples] -= lost.reshape(len(lost), -1)
    return out
