"""Fill the faults of (samples, channels) traces, in place, so that filters do not ring."""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints

_LEVEL_MS = 1.5  # either side of a brief fault: the median over so long is the level there, even beside a spike
_MEMORY_MS = 0.08  # within which a sample says something about the next


def hold(traces: Floats, blank: Bools) -> None:
    """Hold the traces still where they are blank, and go on from there: a step would ring, an offset does not."""
    channels = np.flatnonzero(np.broadcast_to(blank.any(0), traces.shape[1]))
    with np.errstate(invalid="ignore"):
        steps = np.diff(traces[:, channels], axis=0)
    steps[np.broadcast_to(blank[1:] | blank[:-1], (len(steps), traces.shape[1]))[:, channels]] = 0
    traces[0, channels], traces[1:, channels] = 0, np.cumsum(steps, axis=0, dtype=float)


def covered(spans: Ints, samples: int) -> Bools:
    """(samples, 1): which lie in any of (n, 2) spans."""
    edges = np.zeros(samples + 1, np.int64)
    for column, step in zip(np.clip(spans, 0, samples).T, (1, -1), strict=True):
        np.add.at(edges, column, step)
    return np.asarray(edges.cumsum()[:-1, None] > 0)


def levels_beside(traces: Floats, spans: Ints, rate: float) -> tuple[Floats, Floats]:
    """(spans, channels): the levels before and after some ordered spans, from samples outside them all."""
    outside, steps = np.flatnonzero(~covered(spans, len(traces))), np.arange(round(_LEVEL_MS * rate / 1000))
    after = np.searchsorted(outside, spans[:, :1])
    sides = (np.clip(places, 0, len(outside) - 1) for places in (after - 1 - steps, after + steps))
    before, later = (np.median(traces[outside[places]], axis=1) for places in sides)
    return before, later


def interpolate(traces: Floats, spans: Ints, rate: float) -> None:
    """Fill brief spans, across which the level goes on. A line between two noisy samples would look like a spike.

    So it runs between the levels on either side, and the outermost samples only fade into it.
    """
    before, after = levels_beside(traces, spans, rate)
    lengths = spans[:, 1] - spans[:, 0]
    span = np.repeat(np.arange(len(spans)), lengths)
    steps, whole = 1 + np.arange(len(span)) - (lengths.cumsum() - lengths)[span], lengths[span] + 1
    reach, memory = _LEVEL_MS * rate / 1000, _MEMORY_MS * rate / 1000

    def level(at: Floats | Ints) -> Floats:
        return np.asarray(before[span] + (after - before)[span] * ((at + reach / 2) / (whole + reach))[:, None])

    filled = level(steps)
    for edge, at, distance in ((spans[:, 0] - 1, 0 * whole, whole - steps), (spans[:, 1], whole, steps)):
        share = np.sinh(distance / memory) / np.sinh(whole / memory)
        share *= ((edge >= 0) & (edge < len(traces)))[span]
        filled += share[:, None] * np.nan_to_num(traces[np.clip(edge, 0, len(traces) - 1)[span]] - level(at))
    traces[spans[span, 0] + steps - 1] = filled
