"""Are two sets of spikes one cell's? The evidence is the `likeness` of their templates, and how their trains lie."""

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.base.correlogram import AT_ONCE, BEYOND, BURST, REFRACTORY, SOONEST, Correlogram
from si_mci4sc.base.trains import SEGMENTS_APART, count_between
from si_mci4sc.sorter.units.likeness import Waveforms
from si_mci4sc.sorter.units.models import Evidence

_BINS = {"at_once": AT_ONCE, "soonest": SOONEST, "violations": REFRACTORY, "in_bursts": BURST, "beyond": BEYOND}
_BURSTS_MS = 15, 100  # within which a late spike follows the last, in a quick burst and in a slow one
_LOOKED_AT, _SAMPLED = 2000, 100  # spikes that show the order of two trains, and when one fires
_WITNESSES = 8  # templates beside a pair


class Pairs:
    """Gathers the evidence on pairs of trains, beside the trains of all templates."""

    def __init__(self, waveforms: Waveforms, trains: list[Floats]) -> None:
        self.waveforms, self._courses = waveforms, waveforms.setting.courses()
        self._samples = [train[spread(len(train), _SAMPLED)] for train in trains]
        times, numbers = waveforms.setting.chunk_times()
        self._offsets = []  # of each template's mean at those spikes, as shares of its size
        for template, sample in zip(waveforms.templates, self._samples, strict=True):
            knots, *offsets = template.track.T if len(template.track) else np.zeros((2, 1))
            chunks = np.interp(sample, times, numbers)
            self._offsets.append(np.array([np.interp(chunks, knots, row) for row in offsets]).T / template.norm)

    def evidence(self, pair: tuple[int, int], a: Floats, b: Floats) -> Evidence:
        """Gather the evidence of two ordered trains in ms, whose most alike templates are a given pair."""
        setting = self.waveforms.setting
        cross, *own = (
            Correlogram.of(one, other, setting.timeline.dead_ms) for one, other in ((a, b), (a, None), (b, None))
        )
        order = np.argsort(times := np.append(a, b), kind="stable")
        times, is_second = times[order], order >= len(a)
        is_led = np.diff(times, prepend=-np.inf) < _BURSTS_MS[0]
        course = self._courses.get(self.waveforms.templates[pair[0]].channels[0])
        shifts = [course.at(one[spread(len(one), _SAMPLED)]).mean() for one in (a, b)] if course else None
        return {
            "fewer": min(len(a), len(b)),
            "rarity": np.log(len(b) / len(a)),
            **{name: cross.within(bins).ratio for name, bins in _BINS.items()},
            "refractory": cross.within(REFRACTORY).refractory,
            "pause": cross.within(BURST).refractory,  # as long as a motor unit's
            "avoidance": cross.within(slice(BURST.start, BEYOND.stop)).refractory,  # as while the tissue pulses
            "own_violations": max(one.within(REFRACTORY).ratio for one in own),
            "own_bursts": max(one.within(BURST).ratio for one in own),
            **{f"order_in_{reach}_ms": order_in_bursts(a, b, reach) for reach in _BURSTS_MS},
            "followers": is_led[is_second].mean() - is_led[~is_second].mean(),
            "bunching": cross.bunching(len(a) * len(b), setting.duration_ms),
            **turns_of(np.diff(times) * setting.per_ms, is_second),
            "shift_um": np.ptp(shifts) if shifts else -1,  # between their turns, if motion was sought
            "motion_gain": course.gain if course else 0,
            "dead_ms": setting.timeline.dead_ms,
            **self._witnessed(pair, times, is_second),
        }

    def _witnessed(self, pair: tuple[int, int], times: Floats, is_second: np.ndarray) -> Evidence:
        """Tell how far any template nearby fires in the turns of both trains, and how such change between those."""
        weights, changes = [1e-3], [0.0]
        for w in self.waveforms.neighbours[pair[0], : _WITNESSES + 1].tolist():
            sides = is_second[np.minimum(np.searchsorted(times, self._samples[w]), len(times) - 1)]
            if w not in pair and 0 < (count := np.count_nonzero(sides)) < len(sides):
                weights.append(
                    min(count / is_second.mean(), (len(sides) - count) / (1 - is_second.mean())) / len(sides)
                )
                changes.append(
                    float(np.linalg.norm((sides / count - ~sides / (len(sides) - count)) @ self._offsets[w]))
                )
        return {"witnesses": max(weights), "witnessed_change": np.average(changes, weights=weights)}


def order_in_bursts(a: Floats, b: Floats, reach_ms: float) -> float:
    """Return by how many SDs the spikes of b come more often soon after those of a than soon before them."""
    b = b[spread(len(b), _LOOKED_AT)]
    after, before = (np.count_nonzero(count_between(a, b + start, b + start + reach_ms)) for start in (-reach_ms, 0))
    return float((after - before) / np.sqrt(after + before + 1))


def turns_of(gaps: Floats, is_second: np.ndarray) -> Evidence:
    """Tell how two trains take turns, from the gaps in samples of their joint train and the label of each spike."""
    is_change, is_timed = is_second[1:] != is_second[:-1], gaps < SEGMENTS_APART / 2
    changes, chance = is_change.sum(), 2 * is_second.sum() * (~is_second).mean()
    usual = gaps[is_timed].sum() / max(is_timed.sum(), 1) + 1
    within = [gaps[is_timed & ~is_change & (is_second[1:] == side)] for side in (False, True)]
    shorter, longer = sorted((own.sum() + usual) / (len(own) + 1) for own in within)
    return {
        "turns": np.log(changes / chance),
        "saved_turns": chance - changes,
        "strays": (is_change[1:] & is_change[:-1]).sum() / changes,  # single spikes within the turns of the other
        "rate_ratio": np.log(longer / shorter),  # within their turns
        "wait": np.median((gaps * is_timed)[is_change]) / longer,  # what passes between segments counts as none
    }
