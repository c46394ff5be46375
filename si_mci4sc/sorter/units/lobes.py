"""A spike that is wider than a template's radius may be learned around either end, with the other end as its tail."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.matching.templates import Template, best_lag
from si_mci4sc.sorter.units.parts import Tail

_SAME_END = 0.7  # cosine of a template with the same end as a tail, which lacks what the two ends share
_SAME_SPIKE = 0.45  # distance between whole spikes, relative to the larger: as between pieces that show no gap


class _Whole(NamedTuple):
    """A template with its tail."""

    channels: Ints
    shape: Floats


def find_lobes(templates: list[Template], tails: dict[int, Tail]) -> list[tuple[int, int, float]]:
    """Pairs of templates that are two ends of one spike, and by how much later the second would hold it in its window.

    Two cells may also each have a tail where the other is. But with their tails they do not add up to the same spike.
    """

    def is_end(part: Template, end: Template) -> bool:
        return part.channels[0] in end.channels and best_lag(part, end)[1] > _SAME_END * part.norm * end.norm

    found = []
    for (part, tail), (other_part, other_tail) in combinations(tails.items(), 2):
        first, second = templates[tail.leader], templates[other_tail.leader]
        if set(first.channels) == set(second.channels):
            continue
        if is_end(templates[part], second) and is_end(templates[other_part], first):
            margin = int(np.ceil(max(abs(tail.lag), abs(other_tail.lag))))
            one = _whole(first, templates[part], tail.lag, margin)
            other = _whole(second, templates[other_part], other_tail.lag, margin)
            (lag, product), energies = best_lag(one, other), [(whole.shape**2).sum() for whole in (one, other)]
            if sum(energies) - 2 * product < _SAME_SPIKE**2 * max(energies):
                found.append((tail.leader, other_tail.leader, lag))
    return found


def _whole(leader: Template, tail: Template, lag: float, margin: int) -> _Whole:
    """Their sum, with the tail so many samples later, in a window that is longer by a margin at each end."""
    channels, length = np.union1d(leader.channels, tail.channels), leader.shape.shape[1] + 2 * margin
    shape = np.zeros((len(channels), length))
    for template, delay in ((leader, margin), (tail, margin + lag)):
        spectrum = fft.rfft(template.shape, length) * np.exp(-2j * np.pi * delay * fft.rfftfreq(length))
        shape[np.searchsorted(channels, template.channels)] += fft.irfft(spectrum, length)
    return _Whole(channels, shape)
