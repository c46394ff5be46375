"""Smooth a template by a weighted sum of Gaussians (section 3.2.3.2)."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from si_mci4sc.base.arrays import Floats
from si_mci4sc.lfp.landmarks import width_of

_ORDERS = 7  # Gaussians, at most
_POINTS = 250  # to which the template is thinned


class Smoothed(NamedTuple):
    """The fit of the `order` with the lowest AIC, and the average of the fits of two Gaussians and more."""

    aic: Floats
    average: Floats
    order: int


def _bells(params: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Each Gaussian at unit height, and the distance from its centre in its widths. `params` are (k, 3)."""
    distance = (points - params[:, 1, None]) / params[:, 2, None]
    return np.exp(-(distance**2) / 2), distance


def smooth(template: Floats, sd: Floats) -> Smoothed:
    """By weighted least squares; `sd` is that of each of the template's samples. Each order starts from the last."""
    scale, everywhere = np.abs(template).max(), np.arange(len(template), dtype=float)
    step = max(len(template) // _POINTS, 1)
    points, values = everywhere[::step], template[::step] / scale
    weights = 1 / np.maximum(sd[::step] / scale, max(0.3 * float(np.median(sd)) / scale, 1e-3))

    def errors(flat: Floats) -> Floats:
        params = flat.reshape(-1, 3)
        return np.asarray((params[:, 0] @ _bells(params, points)[0] - values) * weights)

    def slopes(flat: Floats) -> Floats:
        params = flat.reshape(-1, 3)
        bells, distance = _bells(params, points)
        moved = bells * distance * params[:, :1] / params[:, 2:]
        return np.asarray((np.stack([bells, moved, moved * distance], 1).reshape(len(flat), -1) * weights).T)

    flat, fits, criteria = np.zeros(0), [], []
    for order in range(1, min(_ORDERS, len(points) // 4) + 1):
        left = -errors(flat) / weights
        at = int(np.abs(left).argmax())
        width = step * max(width_of(-np.sign(left[at]) * left, at) / 2.4, 1.1)
        # A bell narrower than a step would fit the noise of one point.
        low, high = np.tile([-3, 0, step], order), np.tile([3, len(template), len(template)], order)
        start = np.clip(np.append(flat, [left[at], points[at], width]), low, high)
        found = optimize.least_squares(errors, start, slopes, (low, high), x_scale="jac", ftol=1e-3, max_nfev=25)
        flat = found.x
        fits.append(scale * flat[::3] @ _bells(flat.reshape(-1, 3), everywhere)[0])
        criteria.append(2 * found.cost + 2 * len(flat))
    best = int(np.argmin(criteria))
    return Smoothed(fits[best], np.mean(fits[1:] or fits, axis=0), best + 1)
