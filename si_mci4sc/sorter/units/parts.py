"""Is a template a part of another's spike: its tail, its axon, what its template leaves, or a spikelet after it?"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.correlogram import REFRACTORY, Correlogram
from si_mci4sc.base.trains import count_between, densest, pairs_between
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Template, best_lag
from si_mci4sc.sorter.units.models import Evidence, ask
from si_mci4sc.sorter.units.setting import Setting
from si_mci4sc.sorter.units.waveforms import overlaps

# What a template may be in a complex spike: the peak of simple spikes too, or of complex ones alone; or what follows.
NONE, LEADER, COMPLEX, SPIKELET, PART = range(5)
TAIL, NO_CELL = -1, -2  # or it is a part of any spike, whose template stands for it; or an artefact
SURELY = 2.0  # log odds from which a part is no longer reported. Below them it is only doubted
SPIKELETS_MS = 0.6, 7.5  # after a complex spike's peak, between which most of its spikelets come
_REACH_MS, _WIDTHS_MS = 10.0, (0.1, 0.3, 0.8)  # the longest lag of a part, and the jitters that are looked for
_TESTED, _LEADERS = 100, 3  # spikes of a template, and the larger templates that they are compared with


class Parts(NamedTuple):
    """The answers for each template."""

    odds: Floats  # log, that it is a part of another's spikes
    spikelet_odds: Floats  # log, that it holds the spikelets of complex spikes
    leaders: Ints  # (templates, n): the likeliest that it belongs to, and then -1
    lags_ms: Floats  # after the first of those


def find_parts(setting: Setting, templates: list[Template], trains: list[Floats], workers: Workers) -> Parts:
    """Judge each template, given its ordered spike times."""
    evidence, leaders = evidence_of_parts(setting, templates, trains, workers)
    lags = np.array([one.get("lag_ms", 0) for one in evidence])
    return Parts(ask("part", evidence), ask("spikelet", evidence), leaders, lags)


def evidence_of_parts(
    setting: Setting, templates: list[Template], trains: list[Floats], workers: Workers
) -> tuple[list[Evidence], Ints]:
    """Gather the evidence on each template, and its leaders: the larger ones whose spikes it keeps a lag from."""
    norms, times = np.array([one.norm for one in templates]), np.concatenate([[], *trains])
    labels = np.repeat(np.arange(len(trains), dtype=np.int32), list(map(len, trains)))[np.argsort(times, kind="stable")]
    times.sort()
    found, places = np.full((len(trains), _LEADERS), -1), overlaps(templates)

    def evidence(u: int) -> Evidence:
        own = trains[u][spread(len(trains[u]), _TESTED)]
        mine, theirs = pairs_between(own, times, _REACH_MS)
        is_larger = norms[labels[theirs]] > norms[u]
        mine, others, lags = mine[is_larger], labels[theirs[is_larger]], (own[mine] - times[theirs])[is_larger]
        if not len(leaders := _likeliest(others, lags)):
            return {}
        found[u, : len(leaders)], leader, is_locked = leaders, templates[leaders[0]], np.zeros(len(own), bool)
        for v in leaders[::-1]:
            peak = densest(lags[others == v], _WIDTHS_MS[-1])
            is_locked[mine[(others == v) & (lags >= peak[0]) & (lags <= peak[-1])]] = True
        first, pooled = lags[others == leaders[0]], np.sort(lags[np.isin(others, leaders)])
        shares = [_excess(len(densest(first, width)), len(first), width) / len(own) for width in _WIDTHS_MS]
        after, before = (count_between(pooled, *np.sort(side * np.array(SPIKELETS_MS))) for side in (1, -1))
        violations = Correlogram.of(trains[u], None, setting.timeline.dead_ms).within(REFRACTORY)
        homes = setting.positions[[templates[u].channels[0], leader.channels[0]]]
        # Shares of its spikes are less what chance would give. Most are of the first leader, and some of them all.
        return {f"within_{width}_ms": share for width, share in zip(_WIDTHS_MS, shares, strict=True)} | {
            "locked_to_any": _excess(int(is_locked.sum()), len(pooled), _WIDTHS_MS[-1]) / len(own),
            "beside_any": _excess(int((np.abs(pooled) < 3).sum()), len(pooled), 6) / len(own),
            "follows_any": (after - before) / len(own),  # when spikelets would come
            "share_of_leader": shares[-1] * len(trains[u]) / len(trains[leaders[0]]),
            "lag_ms": np.median(peak),
            "scatter_ms": np.ptp(np.quantile(first, [0.25, 0.75])),
            "apart_um": np.linalg.norm(homes[0] - homes[1]),
            "overlap": places[u, leaders[0]],
            "likeness": best_lag(leader, templates[u])[1] / (leader.norm * norms[u]),
            "relative_size": norms[u] / leader.norm,
            "size": norms[u],
            "count": len(trains[u]),
            "dead_ms": setting.timeline.dead_ms,  # after which a rig may cut the same spike out again
            "violations": violations.ratio,  # in its own train
            "doublets": violations.met / len(trains[u]),
        }

    return workers.map(evidence, range(len(templates))), found


def _excess(count: float, total: float, width_ms: float) -> float:
    """Return by how many a count within some lags exceeds what the rest of a total within reach suggests."""
    return count - (total - count) * width_ms / (2 * _REACH_MS - width_ms)


def _likeliest(templates: Ints, lags: Floats) -> Ints:
    """Return those of some spikes' templates whose lags are the least evenly spread, the likeliest leader first."""
    names, places = np.unique(templates, return_inverse=True)
    bins = round(2 * _REACH_MS / _WIDTHS_MS[-1])
    keys = places * bins + np.minimum((lags + _REACH_MS) // _WIDTHS_MS[-1], bins - 1).astype(np.int64)
    counts = np.bincount(keys, minlength=len(names) * bins).reshape(len(names), bins)
    surprises = counts * np.log((counts + 1) / (counts.mean(1, keepdims=True) + 1))
    return np.asarray(names[np.argsort(-surprises.sum(1), kind="stable")[:_LEADERS]])
