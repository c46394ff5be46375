"""The contamination of each unit, from its spikes' confidences and from its ISI violations.

The matcher's confidences hold if every cell has a template. In tissue most have none, and errors are commoner by some
factor. Multi-unit clusters, of faint or blurred spikes, show that it is so. Spikes that are not a unit's own break its
refractory period, so the units together refine that factor, and each one's own count then corrects it. Multi-unit and
clear units have a factor each, since the cells without a template are faint, and clear cells cannot vouch for those.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats
from si_mci4sc.base.trains import count_between
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.table.rows import RAISED
from si_mci4sc.sorter.units.variants import coincidences

_ERRORS = np.geomspace(1e-4, 0.95, 200)  # the shares of wrong spikes that are weighed
_FACTORS = np.geomspace(0.6, 6, 21)  # and by how much they exceed the matcher's
_IF_ALL_KNOWN, _IN_TISSUE = 0.8, 3.0  # that factor where noise is Gaussian, and where it is mostly other cells
_CUT_OFF, _BLURRED = 0.05, 0.2  # a unit that misses so many spikes, or is so unsure of them, is multi-unit
_TISSUE_SHARE = 0.15  # of all spikes, or more, which such units hold in tissue
_FACTOR_SD, _UNIT_SD = 0.25, 0.4  # of the log of that factor, and of each unit's own around it
_UNFORESEEN = 0.02  # the chance that a unit is impure in a way that confidences cannot show, as two equal cells are
_OVERFIT = 30  # spikes: a template holds some of the noise of so few, which doubles the odds that they seem right
_DOUBLES = 1e-3  # of a pure unit's spikes, which are followed by a part of themselves
_INTRUDERS = 3  # cells that the wrong spikes mostly come from, each with a refractory period of its own
_BOTH_FOUND, _CHANCE_SD = 0.85, 0.2  # the share of such close pairs that get into one unit, and its relative SD
_FLANK_MS = 25.0, 125.0  # lags that show how often a unit would fire twice if it had no refractory period
_NEVER_SURE = 0.01  # the doubt that a cell without a template leaves of any spike
_LIKELY, _IMPLAUSIBLE = 0.6, 0.01  # likelihoods of a count of violations, from which it raises no doubt, or all
_GOOD, _SURE = 0.8, 0.7  # the accuracy of a good unit, and how likely it must be to reach that


class Quality(NamedTuple):
    """Of each unit."""

    errors: Floats  # the expected share of its spikes that are wrong
    is_good: Bools


def judge(
    timeline: Timeline, trains: list[Floats], uncertainties: Floats, missed: Floats, noise: list[Floats] | None = None
) -> Quality:
    """From the ordered trains of all units of a recording, and the local `noise` of their spikes.

    `uncertainties` are one less their mean confidences, and `missed` the shares of spikes that could not be found.
    """
    if noise is not None:
        # A burst of noise gives its few false spikes in heaps, which would pass for many if they were spread evenly.
        # So there a violation counts as one wrong spike, and no more.
        broken = [coincidences(timeline, train, train)[0] / max(len(train), 1) for train in trains]
        uncertainties, calm = np.maximum(uncertainties, broken), [own <= RAISED for own in noise]
        trains = [train[own] if 2 * own.sum() > len(own) else train for train, own in zip(trains, calm, strict=True)]
    likelihoods = np.reshape(
        [_likelihood_of_count(*_violations(timeline, train), len(train)) for train in trains],
        (len(trains), len(_ERRORS)),
    )
    counts = np.maximum([len(train) for train in trains], 1)
    is_multi_unit = (missed > _CUT_OFF) | (uncertainties > _BLURRED)
    mixed = 1 - likelihoods[:, _ERRORS < _BLURRED].max(1, initial=0) / _LIKELY  # by its ISI violations alone
    like_tissue = min(counts @ np.maximum(is_multi_unit, mixed) / max(counts.sum(), 1) / _TISSUE_SHARE, 1)
    factors = np.where(is_multi_unit, _IN_TISSUE, _IF_ALL_KNOWN * (_IN_TISSUE / _IF_ALL_KNOWN) ** like_tissue)
    joint = _priors(uncertainties * (1 + _OVERFIT / counts)) * likelihoods
    pooled = np.log(joint.sum(2)) @ (
        is_multi_unit[:, None] == is_multi_unit
    )  # (factor, unit): over the units of its kind
    evidence = pooled - (np.log(_FACTORS[:, None] / factors) / _FACTOR_SD) ** 2 / 2
    posterior = np.einsum("fu,fue->ue", special.softmax(evidence, 0), joint / joint.sum(2, keepdims=True))
    medians = _ERRORS[(posterior.cumsum(1) < 0.5).sum(1)]
    # A unit loses about as many spikes to others as it takes from them.
    recall = 1 - np.maximum(_ERRORS, missed[:, None])
    accuracies = 1 / (1 / (1 - _ERRORS) + 1 / recall - 1)
    is_good = (posterior * (accuracies >= _GOOD)).sum(1) >= _SURE
    return Quality(medians, is_good & np.array([_could_be_good(timeline, train) for train in trains], bool))


def calibrated(confidences: Floats, errors: float) -> Floats:
    """Those of a unit's spikes, lowered to its share of errors. The sure ones and the doubted ones lose least."""
    weights, excess = discount_weights(confidences), max(errors - (1 - confidences.mean()), 0)
    return np.asarray(np.clip(confidences - excess * weights / max(weights.mean(), 1e-9), 0, 1))


def discount_weights(confidences: Floats) -> Floats:
    """In proportion to which each is lowered."""
    return np.asarray(confidences**2 * np.sqrt(1 + _NEVER_SURE - confidences))


def _priors(uncertainties: Floats) -> Floats:
    """(factor, unit, error): the chance of each share of wrong spikes, before the refractory period is looked at."""
    foreseen = special.logit(np.clip(uncertainties, _ERRORS[0], _ERRORS[-1]))[:, None] + np.log(_FACTORS)[:, None, None]
    steps = np.gradient(_ERRORS)
    usual = np.exp(-(((special.logit(_ERRORS) - foreseen) / _UNIT_SD) ** 2) / 2) * steps / (_ERRORS * (1 - _ERRORS))
    return np.asarray((1 - _UNFORESEEN) * usual / usual.sum(2, keepdims=True) + _UNFORESEEN * steps / steps.sum())


def _violations(timeline: Timeline, train: Floats) -> tuple[int, float]:
    """How often a train breaks the refractory period, and how often it would if it had none."""
    count, chance = coincidences(timeline, train, train)
    first, last = (ms * timeline.grid.rate / 1000 for ms in _FLANK_MS)
    by_chance = len(train) ** 2 * (last - first) / timeline.duration
    bunching = max(count_between(train, train + first, train + last).sum() / max(by_chance, 1), 1)
    return count, bunching * chance


def _could_be_good(timeline: Timeline, train: Floats) -> bool:
    """False for more violations than any other cells would give it: its spikes are then pieces of larger events."""
    count, chance = _violations(timeline, train)
    return bool(count < 2 or special.pdtrc(count - 1, chance + _DOUBLES * len(train)) > _IMPLAUSIBLE)


def _likelihood_of_count(count: int, chance: float, spikes: int) -> Floats:
    """For each share of wrong spikes, over the highest. It is a negative binomial, since `chance` is itself rough."""
    by_two_cells = 2 * _ERRORS * (1 - _ERRORS) + _ERRORS**2 * (1 - 1 / _INTRUDERS)
    expected = _BOTH_FOUND * chance * by_two_cells + _DOUBLES * spikes + 1e-9
    logs = count * np.log(expected) - (count + _CHANCE_SD**-2) * np.log(expected + _CHANCE_SD**-2)
    return np.asarray(np.exp(logs - logs.max()))
