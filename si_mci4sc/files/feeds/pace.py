"""When a stream's samples were due. That shows how long they were held up, wherever on their way it was."""

import math

STRETCH_S, STEADY_S = 1.0, 0.005  # a lag is steady if its least changes by less than this from one stretch to the next


class Pace:
    """Samples are due at their rate, as early as the promptest of them came.

    A lag that stays steady is no queue, which would grow or drain. It is a pause or the drift between two clocks, and
    the samples are due later from then on.
    """

    def __init__(self, rate: float) -> None:
        self._rate, self._stop, self._came = rate, 0, -math.inf
        self._origin = math.inf  # when sample 0 was due
        self._flowed, self._least, self._least_before = 0.0, math.inf, math.inf

    def due(self, first: int, samples: int, came: float) -> float:
        """Return when the last sample of the next block would have come, had nothing held it up."""
        if first > self._stop:  # a queue that overflows is steady too
            self._least_before = math.inf
        self._flowed += min(came - self._came, samples / self._rate)  # neither a stall nor a burst counts
        self._stop, self._came = first + samples, came
        origin = came - self._stop / self._rate
        self._origin, self._least = min(self._origin, origin), min(self._least, origin)
        if self._flowed >= STRETCH_S:
            if abs(self._least - self._least_before) < STEADY_S:
                self._origin = self._least
            self._flowed, self._least, self._least_before = 0.0, math.inf, self._least
        return self._origin + self._stop / self._rate
