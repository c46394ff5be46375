"""Decide which sweeps hold the response (sections 2.2.2, 2.2.3 and 3.2.3.3)."""

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats

_FALSE_ALARM = 1e-5  # for each sample of a mean, that it is taken for a response
_RAREST = 0.05  # share of the sweeps that is expected of failures, and of responses
_SURE = 6.0  # SDs that noise does not reach
_CONSTANT_PART = 0.5  # b over a, in units of the typical SD


def responds(sweeps: Floats, window: slice) -> bool:
    """Whether the plain mean has a valley beyond chance. Aligning would make one out of noise."""
    part = sweeps[:, window]
    error = part.std(0, ddof=1) / np.sqrt(len(part)) + 1e-9 * np.abs(part).max()
    return bool((part.mean(0) < special.stdtrit(len(part) - 1, _FALSE_ALARM) * error).any())


def noise_sweeps(residuals: Floats) -> Floats:
    """Sweeps that hold no response: the residuals backwards, with either sign."""
    return np.concatenate([residuals[:, ::-1], -residuals[:, ::-1]])


def best_threshold(scores: Floats, noise_scores: Floats) -> float:
    """The one that makes most decisions right (Pc), if scores are a mixture of noise's and of one normal law above."""
    centre, sd = float(np.median(noise_scores)), max(float(noise_scores.std()), 1e-9)
    steps, heights = np.linspace(0, _SURE, 121), (scores - centre) / sd
    shares = np.where(heights > min(3, np.median(heights)), 1.0, 1e-3)

    def odds(points: Floats) -> Floats:
        """Their log, for a response."""
        mean, weight = np.average(heights, weights=shares), np.clip(shares.mean(), _RAREST, 1 - _RAREST)
        spread = max(np.sqrt(np.average((heights - mean) ** 2, weights=shares)), 0.3)
        deficit = np.minimum(points - mean, 0) / spread
        return np.asarray(special.logit(weight) + (np.maximum(points, 0) ** 2 - deficit**2) / 2 - np.log(spread))

    for _ in range(20):
        shares = special.expit(odds(heights)) + 1e-9
    return float(centre + sd * steps[odds(steps) > 0].min(initial=_SURE))


def contour_unit(variance: Floats) -> Floats:
    """The contour lies a times this from the template: a √V + b, with b in proportion to a."""
    return np.asarray(np.sqrt(variance) + _CONSTANT_PART * np.sqrt(variance.mean()) + 1e-300)


def contour_needed(aligned: Floats, template: Floats, variance: Floats) -> Floats:
    """For each sweep, the least a at which all of it lies within the contour."""
    return np.asarray((np.abs(aligned - template) / contour_unit(variance)).max(1))
