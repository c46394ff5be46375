"""A recursive band-pass, forwards and backwards, on eight channels at once. SciPy's takes ten times as long."""

import numpy as np

from si_mci4sc.base.arrays import Floats, aligned
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.vectors import LANES, load, store

_TINY = np.float32(1e-24)  # added to each section's input, or in silence its state would decay into slow denormals


def both_ways(sections: Floats, traces: Floats) -> Floats:
    """(samples, channels) traces through second-order sections that pass no constant, as `sosfiltfilt` gives them.

    Only the first and last few milliseconds differ, since the ends are held still and not mirrored.
    """
    samples, channels = traces.shape
    work = aligned((samples, LANES * -(-channels // LANES)))
    work[:, channels:] = 0
    np.subtract(traces, traces[:1], out=work[:, :channels], dtype=np.promote_types(traces.dtype, np.float32))
    for is_backwards in (False, True):
        _run(sections.astype(np.float32), work, np.zeros((len(sections), 2, work.shape[1]), np.float32), is_backwards)
    return work[:, :channels]


@kernel
def _run(sections: Floats, traces: Floats, states: Floats, is_backwards: bool) -> None:
    """In place, in the transposed direct form II."""
    for step in range(len(traces)):
        t = len(traces) - 1 - step if is_backwards else step
        for c in range(0, traces.shape[1], LANES):
            x = load(traces, (t, c))
            for s in range(len(sections)):
                x = x + _TINY
                y = sections[s, 0] * x + load(states, (s, 0, c))
                store(states, (s, 0, c), sections[s, 1] * x - sections[s, 4] * y + load(states, (s, 1, c)))
                store(states, (s, 1, c), sections[s, 2] * x - sections[s, 5] * y)
                x = y
            store(traces, (t, c), x)
