"""The merges and splits that the model found closest, for a person to decide."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.analysis.curation.evidence import Evidence, Likeness
from si_mci4sc.analysis.curation.state import State
from si_mci4sc.base.arrays import Bools, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.units.waveforms import shape_sd

_LISTED, _SCORED = 10, 30  # of each kind: proposals that are listed, and candidates that are scored
_SURE = 99.0  # log odds, beyond which no more is said


class Proposal(NamedTuple):
    """A merge of two units, or a split of one. Units are given by their indices."""

    units: tuple[int, ...]
    odds: float  # log, that it is right
    likeness: Likeness | None  # of the two units, or the two parts
    second: Bools | None = None  # of a split: which of the unit's spikes would leave it
    is_named: bool = False  # whether `belongs_with` names it


def proposals(evidence: Evidence, state: State, results: Results, workers: Workers) -> list[Proposal]:
    """For the `results` of a state, the best first."""
    spikes = list(state.spikes().values())
    units = [unit for unit, own in enumerate(spikes) if len(own) > 1]
    if not units:
        return []
    is_good = results.quality == "good" if results.quality is not None else np.ones(len(spikes), bool)
    partners = [] if results.belongs_with is None else results.belongs_with.tolist()
    named = {(min(pair), max(pair)) for pair in enumerate(partners) if set(pair) <= set(units)}
    owners = {evidence.main_template(spikes[unit]): unit for unit in units}
    near = [pair for pair in evidence.pairs.waveforms.near_pairs() if owners.keys() >= set(pair)]
    pairs = [(min(owners[u], owners[v]), max(owners[u], owners[v])) for u, v in near]
    pairs = sorted(pairs, key=lambda pair: not is_good[list(pair)].any())  # joining mua with mua gains little
    pairs = [*sorted(named), *[pair for pair in pairs if pair not in named][:_SCORED]]

    def merge(pair: tuple[int, ...]) -> Proposal:
        likeness = evidence.likeness(spikes[pair[0]], spikes[pair[1]])
        return Proposal(pair, float(np.clip(likeness.odds, -_SURE, _SURE)), likeness, is_named=pair in named)

    def split(unit: int) -> Proposal | None:
        if (second := evidence.division(own := spikes[unit])) is None:
            return None
        likeness = evidence.likeness(own[second], own[~second])
        return Proposal((unit,), float(np.clip(-likeness.odds, -_SURE, _SURE)), likeness, second)

    merges = sorted(workers.map(merge, pairs), key=lambda one: (not one.is_named, -one.odds))
    widest = sorted(units, key=lambda unit: -_spread(evidence, spikes[unit]))[:_SCORED]
    splits = sorted((one for one in workers.map(split, widest) if one), key=lambda one: -one.odds)
    return sorted(merges[: max(_LISTED, len(named))] + splits[:_LISTED], key=lambda one: -one.odds)


def _spread(evidence: Evidence, spikes: Ints) -> float:
    """How much a unit's spikes vary beside their amplitude and their timing, as a share of their size."""
    main = evidence.main_template(spikes)
    return float((evidence.templates[spikes] != main).mean()) + shape_sd(evidence.model.templates[main])
