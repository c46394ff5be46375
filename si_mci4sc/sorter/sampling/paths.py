"""The likeliest course of a shift through time, as a hidden Markov chain: a random walk that now and then jumps.

Shifts lie on a grid of 1 µm. The time is linear in the number of knots.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.kernels import add_scaled, inner_kernel, kernel

SPEEDS = 0.25, 1.0, 4.0, 12.0, 30.0  # SDs of the walk in µm over one chunk, from a slow creep to breath and heartbeat
_JUMPS = 0.01  # in one chunk
_NEGLIGIBLE = 1e-4  # of the likeliest step: a longer one is left to the jumps
_MODE_UM = 8  # around the likeliest shift, over which the posterior is averaged


class _Steps(NamedTuple):
    """The chain's transitions, for each distinct time between two knots."""

    kinds: Ints  # of the step to each knot
    chances: Floats  # (kinds, shifts): of walking so far either way
    reaches: Ints  # so many of which count
    jumps: Floats  # the chance of a jump to any one shift


class Chain:
    """The log likelihoods of some shifts at some times."""

    def __init__(self, times: Floats, log_likelihoods: Floats) -> None:
        peaks = log_likelihoods.max(1, keepdims=True)
        self._likelihoods, self._scale = np.exp(np.maximum(log_likelihoods - peaks, -40)), float(peaks.sum(dtype=float))
        self._gaps, self._kinds = np.unique(np.diff(times, prepend=-np.inf).round(6), return_inverse=True)

    def _steps(self, speed: float) -> _Steps:
        count, stays = self._likelihoods.shape[1], np.exp(-_JUMPS * self._gaps)
        chances = stays[:, None] * special.ive(np.arange(count), speed**2 * np.minimum(self._gaps, count**2)[:, None])
        reaches = (chances > _NEGLIGIBLE * chances[:, :1]).sum(1)
        return _Steps(self._kinds, chances.astype(np.float32), reaches, (1 - stays) / count)

    def evidence(self, speed: float) -> float:
        """Return the log likelihood over all courses of a speed."""
        return self._scale + _forward(self._likelihoods, self._steps(speed), np.zeros_like(self._likelihoods))

    def course(self, speed: float) -> Floats:
        """Return the shift at each time, as a fractional index among the shifts."""
        steps, posterior = self._steps(speed), np.zeros_like(self._likelihoods)
        _forward(self._likelihoods, steps, posterior)
        _backward(self._likelihoods, steps, posterior, np.ones((2, posterior.shape[1]), np.float32))
        near = posterior.argmax(1)[:, None] + np.arange(-_MODE_UM, _MODE_UM + 1)
        weights = np.take_along_axis(np.pad(posterior, ((0, 0), (_MODE_UM, _MODE_UM))), near + _MODE_UM, 1)
        return np.asarray(np.average(near, 1, weights))


@inner_kernel
def _step(before: Floats, steps: _Steps, kind: int, after: Floats) -> None:
    """Spread chances that add up to 1 over one step."""
    count = len(before)
    for s in range(count):
        after[s] = steps.jumps[kind] + steps.chances[kind, 0] * before[s]
    for apart in range(1, steps.reaches[kind]):
        add_scaled(after[apart:], before, steps.chances[kind, apart])
        add_scaled(after[: count - apart], before[apart:], steps.chances[kind, apart])


@inner_kernel
def _weigh(chances: Floats, likelihoods: Floats) -> float:
    """Multiply, scale to a sum of 1, and return the sum before that."""
    total = np.float32(0)
    for s in range(len(chances)):
        chances[s] *= likelihoods[s]
        total += chances[s]
    for s in range(len(chances)):
        chances[s] /= total
    return float(total)


@kernel
def _forward(likelihoods: Floats, steps: _Steps, chances: Floats) -> float:
    evidence = 0.0
    for t in range(len(likelihoods)):
        _step(chances[max(t - 1, 0)], steps, steps.kinds[t], chances[t])
        evidence += np.log(_weigh(chances[t], likelihoods[t]))
    return evidence


@kernel
def _backward(likelihoods: Floats, steps: _Steps, chances: Floats, work: Floats) -> None:
    for t in range(len(likelihoods) - 1, 0, -1):
        later, now = work[t % 2], work[1 - t % 2]
        _weigh(later, likelihoods[t])
        _step(later, steps, steps.kinds[t], now)
        _weigh(chances[t - 1], now)
