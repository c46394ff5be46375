"""The share of a cell's spikes that were too small to find, from where the sizes of the others end."""

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats

FAINT = 7.0  # noise SDs: of a larger cell hardly a spike is lost to the threshold
_LEAST_SPIKES = 30  # to see where their sizes end
_EDGE = 0.04  # the quantile of the sizes that stands for that end
_CUTS = np.linspace(-3, 1, 81)  # thresholds, in SDs above a cell's true size


def cut_off(sizes: Floats) -> tuple[float, float]:
    """The true size of a cell whose found spikes have these sizes, in noise SDs, and the share that was not found."""
    if len(sizes) < _LEAST_SPIKES or sizes.mean() > FAINT:
        return float(sizes.mean()), 0.0
    found = special.ndtr(-_CUTS)
    means, edges = np.exp(-(_CUTS**2) / 2) / np.sqrt(2 * np.pi) / found, -special.ndtri((1 - _EDGE) * found)
    cut = np.abs(means - edges - (sizes.mean() - np.quantile(sizes, _EDGE))).argmin()
    return float(sizes.mean() - means[cut]), float(1 - found[cut])


def below_threshold(heights: Floats) -> float:
    """The share of a cell's spikes that never crossed a threshold, from the heights of the others over it.

    The heights are taken as a Gaussian that is cut off at 1, whose deciles show where.
    """
    if len(heights) < _LEAST_SPIKES / 2:
        return 0.0
    found = special.ndtr(-_CUTS)
    low, middle, high = (-special.ndtri((1 - share) * found) for share in (0.1, 0.5, 0.9))
    seen = np.quantile(heights, [0.1, 0.5, 0.9])
    above = (seen[1] - 1) / max(seen[2] - seen[0], 1e-9)
    return float(np.interp(-above, (_CUTS - middle) / (high - low), 1 - found, left=0))
