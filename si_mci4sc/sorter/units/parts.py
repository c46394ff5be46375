"""Templates that are later parts of a longer spike: its tail, or the spikelets of a Purkinje cell's complex spike."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, spread
from si_mci4sc.base.trains import LEAST_SPIKES, REFRACTORY_MS, count_between, pairs_between
from si_mci4sc.sorter.matching.templates import Template, profiles_of

# What a template may be in a complex spike: the peak of simple spikes too, or of complex ones alone; or what follows.
NONE, LEADER, COMPLEX, SPIKELET, PART = range(5)
TAIL, NO_CELL = -1, -2  # or it is a part of any spike, whose template stands for it; or an artefact
_SAME_PLACE, _SAME_CELL = 0.85, 0.99  # cosines of the sizes on all channels
_SMALLER = 0.7  # than the spike that it is part of, at least
_TAIL_SIZE, _TAIL_MS, _TAIL_UM = 0.5, 10.0, 300.0  # the most: of its leader's size, and from its peak
_TAIL_JITTER_MS, _TAIL_SHARE = 0.3, 0.8  # within which so many of its lags lie. Cells in synchrony are less exact
_EXACT_MS = 0.1  # the same for any other, however far away
_AT_ONCE_MS, _TWO_PARTS_MS = 1.0, 0.7  # and for one nearby within so long, as the soma follows the start of the axon
_TESTED, _LEAST_LOCKED, _LOCK_EXCESS = 200, 4, 5  # spikes; and those at one lag, beyond so many times chance
_GLANCED = 40  # spikes that are tested first, which clears most templates
_RESIDUAL_SIZE, _BESIDE_MS = 0.25, 3.0  # of the larger spikes, and the usual gap to the nearest of them,
_NEARER, _ELSEWHERE_MS = 0.55, 25.0  # which is this share of what it is from so much earlier
_LEAST_SPIKELET, _CLEAR_SPIKELET = 0.12, 9.0  # of the spike's size, and in noise SDs
_DEAD_MS, _TOO_SOON_MS, _TOO_SOON_SHARE = 0.6, 2.2, 0.3  # so many spikelets come sooner after another than spikes can
SPIKELETS_MS, _WAKE_MS = 7.5, 12.0  # after a complex spike's peak, by when most spikelets and all parts have come
_LED, _BEYOND_CHANCE = 0.5, 4.0  # share of a part's spikes that leaders account for, and Poisson SDs for each leader


class Complex(NamedTuple):
    """The templates of one cell's complex spikes."""

    leaders: Ints  # which match their first peak, and may match its simple spikes too
    spikelets: Ints  # clear parts, which show that a spike is complex
    parts: Ints  # all that mostly lie in their wake


def _places(templates: list[Template]) -> Floats:
    """(templates, templates): the cosine of their sizes on all channels."""
    profiles = profiles_of(templates)
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    return np.asarray(profiles @ profiles.T)


def _could_lead(templates: list[Template], smaller: float) -> Bools:
    """(leader, part): whether the second is smaller, and at the same place."""
    norms = np.array([template.norm for template in templates])
    return np.asarray((_places(templates) > _SAME_PLACE) & (norms < smaller * norms[:, None]))


class Tail(NamedTuple):
    """What a template is a part of: the larger one that it follows most often, and at what lag."""

    leader: int
    lag: float
    may_be_a_doublet: bool  # whether it is nearby, and comes after the refractory period


def find_tails(templates: list[Template], trains: list[Floats], distances: Floats, per_ms: float) -> dict[int, Tail]:
    """The templates that fire at fixed lags from larger ones: what a window or a radius has cut off a spike.

    The lag may vary a little for a far smaller one nearby. A spike that travels down an axon keeps it exactly.
    """
    norms, homes = np.array([one.norm for one in templates]), np.array([one.channels[0] for one in templates])
    times, reach, tails = np.concatenate([[], *trains]), _TAIL_MS * per_ms, {}
    order = np.argsort(times, kind="stable")
    labels = np.repeat(np.arange(len(trains), dtype=np.int32), [len(train) for train in trains])[order]
    del order
    times.sort()

    def tail_of(part: int, own: Floats, least: float) -> Tail | None:
        """Test some of a template's spikes, of which a `least` share must be locked."""
        mine, theirs = pairs_between(own, times, reach)
        is_larger = norms[labels[theirs]] > norms[part]
        mine, theirs = mine[is_larger], theirs[is_larger]
        leaders, lags = labels[theirs], own[mine] - times[theirs]
        order = np.argsort(keys := 4 * reach * leaders + lags)
        mine, leaders, lags, keys = mine[order], leaders[order], lags[order], keys[order]
        is_close, is_small = (
            distances[homes[part], homes[leaders]] <= _TAIL_UM,
            norms[part] < _TAIL_SIZE * norms[leaders],
        )
        at_once = np.abs(lags) <= _AT_ONCE_MS * per_ms
        widths = (
            np.select([is_close & at_once, is_close & is_small], [_TWO_PARTS_MS, _TAIL_JITTER_MS], _EXACT_MS) * per_ms
        )
        crowds = np.searchsorted(keys, keys + widths) - np.arange(len(keys))
        is_later = is_close & (lags > REFRACTORY_MS[1] * per_ms)
        crowds[is_later & ~is_small] = 0
        crowds[crowds < _LEAST_LOCKED + _LOCK_EXCESS * np.bincount(leaders)[leaders] * widths / (2 * reach)] = 0
        is_locked = np.zeros(len(own), bool)
        for leader in np.unique(leaders[crowds > 0]):
            first = int((crowds * (leaders == leader)).argmax())
            is_locked[mine[first : first + crowds[first]]] = True
        if is_locked.sum() <= least * len(own):
            return None
        return Tail(int(leaders[best := crowds.argmax()]), float(lags[best]), bool(is_later[best]))

    for part, train in enumerate(trains):
        is_suspect = tail_of(part, train[spread(len(train), _GLANCED)], _TAIL_SHARE / 4)
        if is_suspect and (tail := tail_of(part, train[spread(len(train), _TESTED)], _TAIL_SHARE)):
            tails[part] = tail
    return tails


def find_residuals(templates: list[Template], trains: list[Floats], per_ms: float) -> Bools:
    """Which templates seldom fire but beside far larger spikes: they fit what those, and their collisions, leave."""
    are_residuals = np.zeros(len(templates), bool)
    for part, larger in enumerate(_could_lead(templates, _RESIDUAL_SIZE).T):
        if larger.any() and len(own := trains[part]):
            train = np.sort(np.concatenate([trains[u] for u in np.flatnonzero(larger)]))
            gap, by_chance = (float(np.median(_nearest(train, own + lag))) for lag in (0, -_ELSEWHERE_MS * per_ms))
            are_residuals[part] = gap < min(_BESIDE_MS * per_ms, _NEARER * by_chance)
    return are_residuals


def _nearest(train: Floats, times: Floats) -> Floats:
    padded = np.concatenate([[-np.inf], train, [np.inf]])
    after = np.searchsorted(padded, times)
    return np.asarray(np.minimum(padded[after] - times, times - padded[after - 1]))


def find_complexes(templates: list[Template], trains: list[Floats], is_cell: Bools, per_ms: float) -> list[Complex]:
    """From each template's ordered spike times, in samples. Artefacts are no cells, and lead nothing."""
    could_lead = _could_lead(templates, _SMALLER) & is_cell[:, None]
    places, norms = _places(templates), np.array([one.norm for one in templates])
    is_clear = (norms > _LEAST_SPIKELET * norms[:, None]) & (norms > _CLEAR_SPIKELET)
    counts, leads = np.array([len(train) for train in trains]), np.zeros(could_lead.shape)
    for leader, part in np.argwhere(could_lead & is_clear & (counts >= LEAST_SPIKES)):
        leads[leader, part] = _share_led(trains[leader], trains[part], per_ms, _BEYOND_CHANCE)
    leads[:, leads.sum(0) < _LED] = 0
    leads[leads.any(0)] = 0  # a spikelet is followed by the next

    found = []
    while leads.any():
        is_part = leads[leads.sum(1).argmax()] > 0
        leaders = np.flatnonzero(leads[:, is_part].any(1))
        spikelets = np.flatnonzero(leads[leaders].any(0))
        leads[:, spikelets] = 0
        # Simple spikes may be so common that the few complex ones among them show no excess.
        is_alike = (
            (places[leaders] > _SAME_CELL)
            & (norms > _SMALLER * norms[leaders, None])
            & is_cell
            & (len(templates[0].channels) > 2)
        )
        leaders = np.setdiff1d(np.union1d(leaders, np.flatnonzero(is_alike.any(0))), spikelets)
        leads[leaders] = 0
        small, large = (np.sort(np.concatenate([trains[u] for u in some])) for some in (spikelets, leaders))
        both = np.sort(np.concatenate([small, large]))
        # The late spikes of a burst follow too, but they keep the refractory period.
        if (count_between(both, small - _TOO_SOON_MS * per_ms, small - _DEAD_MS * per_ms) > 0).mean() > _TOO_SOON_SHARE:
            starts = large[trail_sizes(large, small, per_ms) > 0]
            # Now that there are complex spikes, less will do to show that a template is a part of them.
            parts = np.array(
                [
                    u
                    for u in np.flatnonzero((norms < _SMALLER * norms[leaders].max()) & (counts > 0))
                    if u in spikelets
                    or are_in_wake(trains[u], starts, per_ms).mean() > _LED
                    or (
                        could_lead[leaders, u].any() and _share_led(large, trains[u], per_ms, _BEYOND_CHANCE / 2) > _LED
                    )
                ]
            )
            found.append(Complex(leaders, parts[is_clear[leaders][:, parts].any(0)], parts))
    return found


def _share_led(leader: Floats, part: Floats, per_ms: float, sds: float) -> float:
    """The share of a part's spikes that follow a leader's, beyond chance. Nil unless it is by so many Poisson SDs."""
    soon, reach = _DEAD_MS * per_ms, SPIKELETS_MS * per_ms
    after = (count_between(leader, part - reach, part - soon) > 0).sum()
    before = (count_between(leader, part + soon, part + reach) > 0).sum()  # which chance gives as often
    return float((after - before) / (len(part) - before)) if after - before > sds * np.sqrt(after + before) else 0.0


def trail_sizes(spikes: Floats, spikelets: Floats, per_ms: float, sizes: Floats | float = 1.0) -> Floats:
    """The summed sizes of the spikelets that follow each of some ordered spikes, before the next."""
    stops = np.minimum(spikes + SPIKELETS_MS * per_ms, np.append(spikes[1:], np.inf))
    totals = np.append(0, np.cumsum(sizes * np.ones(len(spikelets))))
    return np.asarray(totals[np.searchsorted(spikelets, stops)] - totals[np.searchsorted(spikelets, spikes)])


def are_in_wake(times: Floats, complex_spikes: Floats, per_ms: float) -> Bools:
    """Which times lie within one of some ordered complex spikes."""
    return np.asarray(count_between(complex_spikes, times - _WAKE_MS * per_ms, times + _DEAD_MS * per_ms) > 0)
