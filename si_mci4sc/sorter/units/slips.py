"""Follow cells through a slip of a wire or a tetrode, where each template stops for good and another starts.

Many cells look alike there, and place cells take turns too. But those leave the other cells' waveforms as they are.
"""

from collections.abc import Sequence

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, Template
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import CHUNK
from si_mci4sc.sorter.units.pieces import Pair, are_one_train

_STRAY = 0.05  # share of the spikes that may lie on the wrong side of a slip
_AT_ONCE_S = 3.0  # within which a slip moves all cells
_EITHER_SIDE, _SLIPPED = 45, 0.06  # spikes that show whether it moved a cell, and by what share of its size it must
_AMBIGUOUS = 1.3  # times the distance to a successor, within which another could be it as well
_LIKELY = 1.5  # log odds for a successor that is in doubt


def odds_of_slips(
    timeline: Timeline, templates: Sequence[Template], trains: Sequence[Floats], pairs: list[Pair]
) -> dict[Pair, float]:
    """Log odds of one cell, for those of some pairs, the most alike first, of which one takes over from the other."""
    times = {
        pair: time
        for pair in pairs
        if are_one_train(trains[pair.first], trains[pair.second])
        and (time := handover(trains[pair.first], trains[pair.second])) is not None
    }
    segments, starts, numbers = np.array(timeline.chunks).T
    odds = {}
    for pair, time in times.items():
        now = [one for one, at in times.items() if abs(at - time) < _AT_ONCE_S * timeline.grid.rate]
        chosen = list[Pair]()
        for one in now:
            chosen += [one] * all(_ends(one).isdisjoint(_ends(other)) for other in chosen)
        if pair not in chosen:
            continue
        taken = {end for one in chosen if one != pair for end in _ends(one)}
        rivals = [one for one in now if one != pair and _ends(one) & _ends(pair) and not _ends(one) & taken]
        chunk = float(np.interp(time, on_one_clock(segments, starts) + CHUNK / 2, numbers))
        changes = [1.0] * (len(chosen) - 1) + [
            _change(template, chunk)
            for template, train in zip(templates, trains, strict=True)
            if template.norm > CLEAR_OF_NOISE and min((train < time).sum(), (train > time).sum()) >= _EITHER_SIDE
        ]
        is_sure = changes and np.median(changes) > _SLIPPED
        odds[pair] = np.inf if is_sure and all(one.distance > _AMBIGUOUS * pair.distance for one in rivals) else _LIKELY
    return odds


def _ends(pair: Pair) -> set[int]:
    return {pair.first, pair.second}


def handover(a: Floats, b: Floats) -> float | None:
    """The time at which one ordered train stops for good and the other starts, if there is one."""
    a, b = (a, b) if np.median(a) < np.median(b) else (b, a)
    strays = np.searchsorted(b, a) + np.arange(len(a))[::-1]
    return float(a[strays.argmin()]) if strays.min() <= _STRAY * (len(a) + len(b)) else None


def _change(template: Template, chunk: float) -> float:
    """Of its mean across a time, as a share of its size."""
    is_before, offsets = template.track[:, 0] < chunk, template.track[:, 1:]
    if is_before.all() or not is_before.any():
        return 0.0
    return float(np.linalg.norm(offsets[is_before].mean(0) - offsets[~is_before].mean(0)) / template.norm)
