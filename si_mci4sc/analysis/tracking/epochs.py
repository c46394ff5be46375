"""Find the boundaries between segments at which the cells have changed. The segments between two are an epoch."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import stats

from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning.clusters import CORE, Cluster, features_of
from si_mci4sc.sorter.learning.rounds import Learner, Round
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.traces.chunks import Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source

_LEAST = 8  # chunks of about a second, in an epoch
_COMPARED, _MORE = 24, 96  # chunks on each side of a boundary: at first, and if those leave a doubt
_FEW_CHANNELS = 16  # on more, a doubt is not for want of cells
_ALWAYS_TESTED = 8  # boundaries. Where there are more, so many runs of them are tested first
_CLEAR, _ENOUGH = 10.0, 20  # noise SDs and events, of a waveform that has a say
_SEEN = 5  # events, on a side where it counts as present
_STEADY = 0.12  # of its size: the most that it differs between the sides
# How often such a waveform is steady where the cells have not changed, for some fall silent, and where they have.
_IF_SAME, _IF_CHANGED = 0.6, 0.1
_CONVINCING = 2.0  # log odds
_MS_BEFORE, _MS_AFTER = 2.0, 3.0  # of the waveforms that are compared, whatever the sorter


def find_epochs(source: Source, params: SharedParams, workers: Workers) -> list[range]:
    """The segments of each. Slow drift and changes of firing make no new epoch."""
    chunks = Grid(source.rate).chunks_to_learn_from(source, once=False)
    starts = [i for i in range(_LEAST, len(chunks) - _LEAST + 1) if chunks[i].segment != chunks[i - 1].segment]
    if not starts:
        return [range(len(source.lengths))]
    whitener = measure_noise(source, params.band, workers)[0]

    def odds(first: int, last: int) -> float:
        for most in (_COMPARED, _MORE):
            before, after = _side(chunks[first - 1 :: -1], most)[::-1], _side(chunks[last:], most)
            value = _odds_of_change(source, whitener, before, after, params, workers)
            if abs(value) > _CONVINCING or source.channels > _FEW_CHANNELS or max(len(before), len(after)) < most:
                break
        return value

    # Where segments are brief, the boundaries near a change see it too.
    found, cuts = _search(starts, odds, -(-len(starts) // _ALWAYS_TESTED)), list[int]()
    for start in sorted(found, key=found.__getitem__, reverse=True):
        first, stop = start - len(_side(chunks[start - 1 :: -1])), start + len(_side(chunks[start:]))
        if not any(first < cut < stop for cut in cuts):
            cuts.append(start)
    firsts = sorted(chunks[cut].segment for cut in cuts)
    return [range(*ends) for ends in pairwise([0, *firsts, len(source.lengths)])]


def _search(starts: list[int], odds: Callable[[int, int], float], longest: int) -> dict[int, float]:
    """Those with convincing odds. A run of up to `longest` is passed over if the cells are the same at its ends."""
    value = odds(starts[0], starts[-1]) if len(starts) <= longest else np.inf
    if value <= _CONVINCING:
        return {}
    if len(starts) == 1:
        return {starts[0]: value}
    middle = len(starts) // 2
    return _search(starts[:middle], odds, longest) | _search(starts[middle:], odds, longest)


def _side(onward: list[Chunk], most: int = _COMPARED) -> list[Chunk]:
    """Of the chunks from a boundary on, the nearest. They are of one segment if that is long enough."""
    own = [chunk for chunk in onward[:most] if chunk.segment == onward[0].segment]
    return own if len(own) >= _LEAST else onward[:_COMPARED]


def _odds_of_change(
    source: Source,
    whitener: Conditioner,
    before: list[Chunk],
    after: list[Chunk],
    params: SharedParams,
    workers: Workers,
) -> float:
    """As a log, by how many of the clear waveforms are the same on both sides."""
    layout = Layout.of(source, whitener, Window.of(whitener.grid, _MS_BEFORE, _MS_AFTER), params.radius_um)
    learner = Learner(Reader(source, whitener), layout, params.detect_threshold, workers)
    snippets = learner.snippets(nothing := learner.knowing(), before + after, 0)
    clusters = learner.regroup(snippets, nothing.variability, Round(1, LEAST_SPIKES, 1))
    clear = [one for one in clusters if one.norm >= _CLEAR and len(one) >= _ENOUGH]
    steady = sum(workers.map(lambda cluster: _is_steady(cluster, after[0].number), clear))
    if_changed, if_same = stats.binom.logpmf(steady, len(clear), [_IF_CHANGED, _IF_SAME])
    return float(if_changed - if_same)


def _is_steady(cluster: Cluster, first_after: int) -> bool:
    is_early = cluster.snippets.times < first_after - 0.5
    if min(is_early.sum(), (~is_early).sum()) < _SEEN:
        return False
    features = features_of(cluster.snippets, cluster.channels[:CORE])[0]
    sides = features[is_early], features[~is_early]
    by_noise = sum(side.var(0, ddof=1).sum() / len(side) for side in sides)
    return bool(((sides[0].mean(0) - sides[1].mean(0)) ** 2).sum() - by_noise < (_STEADY * cluster.norm) ** 2)
