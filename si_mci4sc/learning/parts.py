"""Templates that are later parts of a longer spike: its tail, or the spikelets of a Purkinje cell's complex spike."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.trains import count_between, densest, pairs_between
from si_mci4sc.learning.grouping import LEAST_EVENTS
from si_mci4sc.matching.templates import Template, profiles_of

_SAME_PLACE = 0.85  # cosine of the sizes on all channels
_SMALLER = 0.7  # than the spike that it is part of, at least
_TAIL_SIZE, _TAIL_MS, _TAIL_JITTER_MS, _TAIL_SHARE = 0.5, 10.0, 0.3, 0.7
_LEAST_SPIKELET, _CLEAR_SPIKELET = 0.12, 9.0  # of the spike's size, and in noise SDs
_DEAD_MS, _TOO_SOON_MS, _TOO_SOON_SHARE = 0.6, 2.2, 0.3  # so many spikelets come sooner after another than spikes can
FIRST_MS, LAST_MS = 5.0, 12.0  # after a complex spike's peak, by when its first and its last part have come
_LED, _BEYOND_CHANCE = 0.5, 4.0  # share of a part's spikes that leaders account for, and Poisson SDs for each leader
_MOSTLY = 0.6


class Complex(NamedTuple):
    """The templates of one cell's complex spikes."""

    leaders: Ints  # which match their first peak, and may match its simple spikes too
    spikelets: Ints  # clear parts, which show that a spike is complex
    parts: Ints  # all that mostly lie in their wake


def _could_lead(templates: list[Template], is_cell: Bools, smaller: float) -> Bools:
    """(leader, part): whether the second is smaller, and at the same place."""
    profiles = profiles_of(templates)
    norms = np.linalg.norm(profiles, axis=1)
    is_there = profiles @ profiles.T > _SAME_PLACE * np.outer(norms, norms)
    return np.asarray(is_there & (norms < smaller * norms[:, None]) & is_cell[:, None])


def find_tails(templates: list[Template], trains: list[Floats], units: Ints, per_ms: float) -> Bools:
    """Which templates fire at one fixed lag from a larger unit: what that one's window cuts off."""
    are_tails, could_lead = np.zeros(len(templates), bool), _could_lead(templates, units >= 0, _TAIL_SIZE)
    whole = {unit: np.sort(np.concatenate([trains[u] for u in np.flatnonzero(units == unit)])) for unit in set(units)}
    for part, own in enumerate(trains):
        for unit in set(units[could_lead[:, part]]) - {units[part]}:
            if len(whole[unit]) >= _TAIL_SHARE * len(own) > 0:
                mine, theirs = pairs_between(own, whole[unit], _TAIL_MS * per_ms)
                if len(mine) >= _TAIL_SHARE * len(own):
                    locked = densest(own[mine] - whole[unit][theirs], _TAIL_JITTER_MS * per_ms)
                    are_tails[part] |= len(locked) >= _TAIL_SHARE * len(own)
    return are_tails


def find_complexes(templates: list[Template], trains: list[Floats], is_cell: Bools, per_ms: float) -> list[Complex]:
    """From each template's ordered spike times, in samples. Artefacts are no cells, and lead nothing."""
    could_lead, norms = _could_lead(templates, is_cell, _SMALLER), np.array([one.norm for one in templates])
    is_clear = (norms > _LEAST_SPIKELET * norms[:, None]) & (norms > _CLEAR_SPIKELET)
    counts, leads = np.array([len(train) for train in trains]), np.zeros(could_lead.shape)
    for leader, part in np.argwhere(could_lead & is_clear & (counts >= LEAST_EVENTS)):
        own, soon, reach = trains[part], _DEAD_MS * per_ms, 1.5 * FIRST_MS * per_ms
        after = (count_between(trains[leader], own - reach, own - soon) > 0).sum()
        before = (count_between(trains[leader], own + soon, own + reach) > 0).sum()  # which chance gives as often
        if after - before > _BEYOND_CHANCE * np.sqrt(after + before):
            leads[leader, part] = (after - before) / (len(own) - before)
    leads[:, leads.sum(0) < _LED] = 0
    leads[leads.any(0)] = 0  # a spikelet is followed by the next

    found = []
    while leads.any():
        is_part = leads[leads.sum(1).argmax()] > 0
        leaders = np.flatnonzero(leads[:, is_part].any(1))
        spikelets = np.flatnonzero(leads[leaders].any(0))
        leads[leaders] = 0
        leads[:, spikelets] = 0
        small, large = (np.sort(np.concatenate([trains[u] for u in some])) for some in (spikelets, leaders))
        both = np.sort(np.concatenate([small, large]))
        # The late spikes of a burst follow too, but they keep the refractory period.
        if (count_between(both, small - _TOO_SOON_MS * per_ms, small - _DEAD_MS * per_ms) > 0).mean() > _TOO_SOON_SHARE:
            starts = large[are_complex(large, small, per_ms)]
            in_wake = np.array([len(train) and are_in_wake(train, starts, per_ms).mean() > _MOSTLY for train in trains])
            is_small = norms < _SMALLER * norms[leaders].max()
            found.append(Complex(leaders, spikelets, np.union1d(spikelets, np.flatnonzero(in_wake & is_small))))
    return found


def are_complex(spikes: Floats, spikelets: Floats, per_ms: float) -> Bools:
    """Which ordered spikes are followed by spikelets, before the next spike."""
    stops = np.minimum(spikes + FIRST_MS * per_ms, np.append(spikes[1:], np.inf))
    return np.asarray(count_between(spikelets, spikes, stops) > 0)


def are_in_wake(times: Floats, complex_spikes: Floats, per_ms: float) -> Bools:
    """Which times lie within one of some ordered complex spikes."""
    return np.asarray(count_between(complex_spikes, times - LAST_MS * per_ms, times + _DEAD_MS * per_ms) > 0)
