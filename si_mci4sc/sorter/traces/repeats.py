"""Find samples that a recording holds twice: a clip that was played in a loop, or a file that was joined to itself."""

from collections.abc import Callable, Iterator

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.sorter.traces.faults import FAULT, REPEAT

_HEAD = 64  # samples at a segment's start, which are sought again
_SOUGHT_S, _SOUGHT_VALUES = 120.0, 2**24  # in so much of all segments together, and at whole fractions of each
_FRACTIONS = range(2, 13)
_BLOCK = 2**15  # samples that are compared at once
_LEAST_SHARE, _LEAST_S = 0.2, 1.0  # of a segment. Less may be a simulation's noise, which repeats between its spikes

Read = Callable[[int, int, int], Floats]  # a segment, a start and a stop to (samples, channels)


def find_repeats(read: Read, lengths: list[int], rate: float, channels: int) -> np.ndarray:
    """A table of the stretches that equal earlier ones, sample for sample."""
    found, heads, sought = [], dict[bytes, int](), int(min(_SOUGHT_S * rate, _SOUGHT_VALUES / channels) / len(lengths))
    for segment, length in enumerate(lengths):
        if length < _LEAST_S * rate or len(np.unique(head := read(segment, 0, _HEAD), axis=0)) < _HEAD / 8:
            continue
        earlier = heads.setdefault(head.tobytes(), segment)
        start = 0 if earlier < segment else next(_recurrences(read, segment, length, head, sought), length)
        stop = start + _equal_for(read, earlier, segment, start, min(length - start, lengths[earlier]))
        if stop - start >= max(_LEAST_SHARE * length, _LEAST_S * rate):
            found.append((segment, start, stop, REPEAT, channels))
    return np.array(found, FAULT)


def _recurrences(read: Read, segment: int, length: int, head: Floats, sought: int) -> Iterator[int]:
    channel = int(np.ptp(head, axis=0).argmax())
    for first in range(_HEAD, min(sought, length - _HEAD), _BLOCK):
        block = read(segment, first, min(first + _BLOCK + _HEAD - 1, length))
        places = np.flatnonzero(block[: 1 - _HEAD, channel] == head[0, channel])
        for step in range(1, _HEAD):
            if not len(places := places[block[places + step, channel] == head[step, channel]]):
                break
        yield from (first + places).tolist()
    for parts in reversed(_FRACTIONS):
        if length % parts == 0 and np.array_equal(read(segment, length // parts, length // parts + _HEAD), head):
            yield length // parts


def _equal_for(read: Read, earlier: int, segment: int, start: int, most: int) -> int:
    """For how many samples a segment, from `start`, equals an earlier one or itself from its beginning."""
    for first in range(0, most, _BLOCK):
        last = min(first + _BLOCK, most)
        if (differs := (read(earlier, first, last) != read(segment, start + first, start + last)).any(1)).any():
            return first + int(differs.argmax())
    return most
