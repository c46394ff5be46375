"""How accurate is a unit?

The matcher's confidences hold if every cell has a template. In tissue most have none, so the models also weigh a unit's
refractory period, how its spikes fit, what the threshold cuts off, and the answers to the other questions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, spread
from si_mci4sc.base.correlogram import REFRACTORY, SOONEST, Correlogram
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.table.rows import RAISED
from si_mci4sc.sorter.units.missed import below_threshold, cut_off
from si_mci4sc.sorter.units.models import Evidence, ask
from si_mci4sc.sorter.units.setting import Setting
from si_mci4sc.sorter.units.waveforms import faint_rates, overlaps, shape_sd, spread_over_channels

# A spike as it is judged. Its time is in ms, its size in noise SDs, and only a cut-out has a height over a threshold.
JUDGED = np.dtype(
    [
        ("time", "<f8"),
        ("template", "<i4"),
        *((name, "<f4") for name in ("size", "confidence", "noise", "misfit", "height")),
    ]
)
_ACCURATE, _SURE = 0.8, 0.755  # the accuracy of a good unit, and how likely it must be to reach that
_NEVER_SURE = 0.01  # the doubt that a cell without a template leaves of any spike
_LOOKED_AT, _PERIODS = 2000, 20  # spikes of a unit, and the parts of the recording in which they are counted


class Doubts(NamedTuple):
    """For each template: the answers to the other questions."""

    artefact: Floats  # log odds
    part: Floats  # log odds
    elsewhere: Floats  # the expected share of its cell's spikes that other units have
    change: Floats  # the distance of its spikes' mean from it, as a share of its size, if it was learned elsewhere

    @classmethod
    def none(cls, count: int) -> "Doubts":
        """Doubt none of so many templates."""
        return cls(*np.full((2, count), -np.inf), *np.zeros((2, count)))


class Quality(NamedTuple):
    """The answers for each unit."""

    errors: Floats  # the likely share of its spikes that are wrong
    is_good: Bools


def judge(evidence: list[Evidence]) -> Quality:
    """Judge units by their evidence."""
    chances = np.minimum(special.expit(ask("good", evidence)), list(map(_likeliest_good, evidence)))
    return Quality(np.minimum(np.exp(ask("errors", evidence)), 1), chances > _SURE)


def _likeliest_good(evidence: Evidence) -> float:
    """Return how likely a unit can be to be good, however clear it is, given the other answers and what it lacks."""
    if not evidence:
        return 0.0
    lacking = max(evidence["elsewhere"], evidence["missed"])
    return float(min(1 - evidence["artefact"], 1 - evidence["part"], (1 - lacking) / _ACCURATE))


def evidence_of_units(
    setting: Setting,
    templates: list[Template],
    doubts: Doubts,
    count: int,
    spikes_of: Callable[[int], np.ndarray],
    workers: Workers,
) -> list[Evidence]:
    """Gather the evidence on `count` units. `spikes_of` gives one's JUDGED spikes, in time order."""
    norms, rates = np.reshape([(one.norm, one.rate) for one in templates], (-1, 2)).T
    near, courses, (times, _) = overlaps(templates), setting.courses(), setting.chunk_times()
    faint_hz = faint_rates(templates, near) * setting.whitener.grid.rate
    chances = np.array([*special.expit(doubts[:2]), *doubts[2:]])

    def evidence(unit: int) -> Evidence:
        if not len(spikes := spikes_of(unit)):
            return {}
        shares, some = (
            np.bincount(spikes["template"], minlength=len(norms)) / len(spikes),
            spikes[spread(len(spikes), _LOOKED_AT)],
        )
        main, own = templates[shares.argmax()], Correlogram.of(spikes["time"], None, setting.timeline.dead_ms)
        offsets, others = some["size"] - norms[some["template"]], near[shares.argmax()] ** 4 * (shares == 0)
        size, (low, middle, high) = some["size"].mean(), np.quantile(offsets, [0.1, 0.5, 0.9])
        periods = np.minimum(np.searchsorted(times, some["time"]) * _PERIODS // len(times), _PERIODS - 1)
        course, violations = courses.get(main.channels[0]), own.within(REFRACTORY)
        rate_ratio = np.log(len(spikes) / (rates @ (shares > 0) * setting.timeline.duration + 1))  # over that learned
        return dict(zip(Doubts._fields, chances @ shares, strict=True)) | {
            "count": len(spikes),
            "size": size,
            "clarity": np.median(some["size"] / np.sqrt(np.maximum(some["noise"], 1))),  # in SDs of its local noise
            "doubt": 1 - some["confidence"].mean(),
            "violations": violations.ratio,
            "soonest": own.within(SOONEST).ratio,  # where a fast cell still has a refractory period
            "refractory": violations.refractory,
            "doublets": violations.met / len(spikes),
            "missed": below_threshold(some["height"]) if some["height"].any() else cut_off(some["size"])[1],
            "size_sd": offsets.std() / np.hypot(1, 0.06 * size),  # over what is usual
            "size_skew": (high + low - 2 * middle) / (high - low + 1e-9),
            "amplitude": size / (shares @ norms),
            "shape_sd": shape_sd(main),
            "misfit": np.median(some["misfit"]),
            "worst_misfit": np.quantile(some["misfit"], 0.9),
            "noise": np.median(some["noise"]),
            "in_noise": (some["noise"] > RAISED).mean(),
            "rate_ratio": rate_ratio,
            "both_changed": abs(rate_ratio) * (doubts.change @ shares),  # as when another cell has taken its place
            "bunching": own.bunching(len(spikes) ** 2 / 2, setting.duration_ms),
            "presence": len(np.unique(periods)) / min(_PERIODS, len(some), len(times)),
            # A cell that is silent whenever the tissue lies elsewhere may well be lost there.
            "unseen_um": _range(course.shifts_um) - _range(course.at(some["time"])) if course else 0,
            "motion_gain": course.gain if course else 0,
            "variants": 1 - shares.max(),
            "channels": setting.channels,
            "spread": spread_over_channels(main),
            "neighbours": others.sum(),
            "faint_hz": faint_hz[shares.argmax()],
            "dead_ms": setting.timeline.dead_ms,
        }

    return workers.map(evidence, range(count))


def _range(values: Floats) -> float:
    return float(np.ptp(np.quantile(values, [0.05, 0.95])))


def calibrated(confidences: Floats, errors: float) -> Floats:
    """Lower the confidences of a unit's spikes to its share of errors. The sure ones and the doubted lose least."""
    weights, excess = discount_weights(confidences), max(errors - (1 - confidences.mean()), 0)
    return np.asarray(np.clip(confidences - excess * weights / max(weights.mean(), 1e-9), 0, 1))


def discount_weights(confidences: Floats) -> Floats:
    """Return the proportions in which some confidences are lowered."""
    return np.asarray(confidences**2 * np.sqrt(1 + _NEVER_SURE - confidences))
