"""The covariance of the noise over channels and time, its whitener, and the checks of both."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats, Ints

_FLOOR = 1e-3  # of the mean variance: a direction with less was filtered or referenced away
_TRIPLETS = 500
QUANTILES = (np.arange(100) + 0.5) / 100


def covariance_of(correlations: Floats) -> Floats:
    """Γ, from (c, c, lags) functions `[i, j, lag]` = mean of x_i(t) x_j(t + lag).

    Each block is Toeplitz. Those between two channels are not symmetric, since one may lead the other.
    """
    channels, _, length = correlations.shape
    both = np.concatenate([correlations.swapaxes(0, 1)[:, :, :0:-1], correlations], axis=2)
    lags = length - 1 + np.arange(length) - np.arange(length)[:, None]
    return np.asarray(both[:, :, lags].swapaxes(1, 2).reshape(channels * length, -1), float)


def whitener_of(covariance: Floats) -> Floats:
    """U of eq. 1, with a row for each degree of freedom.

    The paper's Cholesky factor needs a positive definite Γ, which neither filtered nor referenced data has.
    """
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 1e-6 * sd.max())
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = values > max(_FLOOR, -3 * values[0])  # an estimate is no surer above zero than below
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T * scale, np.float32)


class Checks(NamedTuple):
    """Of whitened noise that the model was not fitted on."""

    sweeps: int
    freedom: int
    chi2: Floats  # (quantiles,) of its squared norms
    chi2_ratio: float  # their mean over `freedom`; 1 by the model
    chi2_gap: float  # the largest gap between their distribution function and that of χ²
    chi2_p: float  # its p-value (Kolmogorov)
    moments: Floats  # (quantiles,) of its third moments (eq. 2), times the root of `sweeps`
    moment_sd: float  # their SD; 1 by the model
    moment_p: float


def check_noise(white: Floats) -> Checks:
    """The paper's two checks of (sweeps, freedom) whitened noise."""
    count, freedom = white.shape
    if count < 10 or freedom < 3:
        blank = np.full(len(QUANTILES), np.nan)
        return Checks(count, freedom, blank, np.nan, np.nan, np.nan, blank, np.nan, np.nan)
    chi2 = np.sort((white.astype(float) ** 2).sum(1))
    gap = float(np.abs(special.chdtr(freedom, chi2) - (np.arange(count) + 0.5) / count).max() + 0.5 / count)
    triplets = np.sort(np.random.default_rng(0).integers(freedom, size=(2 * _TRIPLETS, 3)), axis=1)
    triplets = triplets[np.sort(np.unique(triplets, axis=0, return_index=True)[1])]
    triplets = triplets[np.diff(triplets).all(1)][:_TRIPLETS]
    columns = np.ascontiguousarray(white.T)
    products = columns[triplets[:, 0]] * columns[triplets[:, 1]] * columns[triplets[:, 2]]
    moments = products.sum(1) / np.sqrt(count)
    # Each moment is judged by its own scatter, so that an error of scale is left to the first check.
    squares = products**2
    energies = np.maximum(squares.sum(1), 1e-15)
    statistic = (count * moments**2 / energies).sum()
    narrowing = 1 - ((squares**2).sum(1) / energies**2).mean()  # of that sum's variance
    return Checks(
        sweeps=count,
        freedom=freedom,
        chi2=np.quantile(chi2, QUANTILES),
        chi2_ratio=float(chi2.mean() / freedom),
        chi2_gap=gap,
        chi2_p=float(special.kolmogorov(gap * np.sqrt(count))),
        moments=np.quantile(moments, QUANTILES),
        moment_sd=float(np.sqrt((moments**2).mean())),
        moment_p=float(special.chdtrc(len(moments) / narrowing, statistic / narrowing)),
    )


@dataclass(frozen=True)
class NoiseModel:
    """Band-passed noise, in µV where gains are known, at the working rate."""

    band: Floats  # (2,)
    window: Ints  # the samples of a sweep before its peak, and all of them
    neighbourhoods: Ints  # (n, c): sets of channels, each in ascending order
    homes: Ints  # the neighbourhood around each channel
    first_chunks: Ints  # where each block of time begins
    correlations: Floats  # (blocks, n, c, c, samples)
    filter_neighbours: Ints  # of the sorters' whitening filter, with which spikes are found
    filter_response: Floats

    def covariance(self, channel: int, block: int) -> Floats:
        """Γ on the neighbourhood of a channel."""
        return covariance_of(self.correlations[block, self.homes[channel]])

    def whitener(self, channel: int, block: int) -> Floats:
        """U on the neighbourhood of a channel."""
        return whitener_of(self.covariance(channel, block))

    @property
    def sd(self) -> Floats:
        """(channels,), over all blocks."""
        places = (self.neighbourhoods[self.homes] == np.arange(len(self.homes))[:, None]).argmax(1)
        return np.asarray(np.sqrt(self.correlations[:, self.homes, places, places, 0].mean(0)))
