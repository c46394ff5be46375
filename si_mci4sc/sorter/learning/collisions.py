"""Templates that are only other cells' spikes: two at one lag, or one on a field that keeps step with it.

Cells that fire fast, or in step, give such clusters. These take the cells' own spikes, and can each be as common as
what is left of a cell. So a cell's spikes are counted with those of all the sums that it is in.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.matching.bank import Bank, Matches
from si_mci4sc.sorter.matching.peeling import explain, spikes_of
from si_mci4sc.sorter.matching.products import SEARCH
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, Template
from si_mci4sc.sorter.table.rows import RAISED, noise_factor
from si_mci4sc.sorter.traces.noise_bursts import BIN

BANNED = 1e6  # local noise, in which no spike pays
FAR_COMMONER = 3  # times as many spikes: the parts of a sum are far commoner than it is
_LEAST_PART, _LARGEST_PART = 0.3, 1.5  # of a sum's size
# What the parts may leave of a sum, as a share of its size: at any time, among more of their spikes, and in a field.
_LEFT, _LEFT_IN_A_CROWD, _LEFT_IN_A_FIELD = 0.08, 0.45, 0.65
_AMPLITUDES = 0.25  # by which a part of a sum may differ from its template
_LOUD = 3.0  # times the usual noise, in which a cluster may lie on a field
_FREEDOMS = 60  # in which a mean holds its snippets' noise, or a field holds the local noise
_BY_CHANCE = 10  # samples of lag, whose collisions make an expected cluster
_BATCH = 32  # templates that are tried at once


class _Parts(NamedTuple):
    """Of the means of some templates."""

    counts: Floats  # (tried, templates): how many spikes of each template make it up
    left: Floats  # the energy that they leave
    are_usual: Bools  # whether all have their usual amplitudes


def telling_of(bank: Bank) -> Floats:
    """Return from 0 to 1 how much it tells that others add up to each template. On one wire, any two nearly do."""
    return np.asarray(1 - 1 / bank.width**2)


def without_sums(bank: Bank, templates: list[Template], clusters: list[Cluster]) -> tuple[Bools, list[Template]]:
    """Which of a bank's first templates, whose clusters are given, are no sums; and all, with those sums' spikes."""
    count, rates = len(clusters), np.array([one.rate for one in templates])
    noise, snippets = np.array([[one.noise, len(one)] for one in clusters]).reshape(-1, 2).T
    own, norms, sizes = rates[:count, None], bank.size[:count], bank.size / bank.size[:count, None]
    could_be_part = (sizes > _LEAST_PART) & (sizes < _LARGEST_PART) & (norms[:, None] > CLEAR_OF_NOISE)
    telling = telling_of(bank)[:count]
    is_calm = np.append(noise <= noise_factor(np.array(RAISED)), np.ones(len(rates) - count, bool))

    parts, left, are_usual = _parts(bank, templates, could_be_part & (sizes < 1) & (is_calm | ~is_calm[:count, None]))
    left = np.sqrt(np.maximum(left - _FREEDOMS / snippets, 0)) / norms
    parts[(parts.sum(1) < 2) | (left > _LEFT_IN_A_CROWD) | ~are_usual] = 0
    elsewhere = rates + own[:, 0] @ parts - own * parts
    crowding = np.minimum((parts * elsewhere).sum(1) * bank.basis.shape[3], 1)  # further spikes in a window
    is_expected = own[:, 0] < _BY_CHANCE * (elsewhere**parts).prod(1)
    is_sum = parts.any(1) & ((parts == 0) | (elsewhere > FAR_COMMONER * own)).all(1)
    is_sum &= left < (_LEFT + (_LEFT_IN_A_CROWD - _LEFT) * crowding) * np.maximum(is_expected, telling)

    by_calm, left, _ = _parts(bank, templates, could_be_part & is_calm & (noise[:, None] > _LOUD))
    has_field = by_calm.any(1) & (left < np.minimum(_FREEDOMS * noise, (_LEFT_IN_A_FIELD * telling * norms) ** 2))
    parts[has_field], is_sum = by_calm[has_field], is_sum | has_field

    gained = own[is_sum, 0] @ parts[is_sum]
    raised = [replace(one, rate=one.rate + more) if more else one for one, more in zip(templates, gained, strict=True)]
    return ~is_sum, raised


def _parts(bank: Bank, templates: list[Template], could_be_part: Bools) -> _Parts:
    count = len(could_be_part)
    parts = _Parts(np.zeros(could_be_part.shape), bank.size[:count] ** 2, np.ones(count, bool))
    could_be_part = could_be_part & bank.is_rival[:count]
    order = np.argsort(bank.channels[:count, 0], kind="stable")  # neighbours share their rivals
    order = order[np.any(could_be_part[order], axis=1)]
    for first in range(0, len(order), _BATCH):
        near = np.flatnonzero(could_be_part[tried := order[first : first + _BATCH]].any(0))
        means, is_allowed = [templates[u] for u in tried], could_be_part[np.ix_(tried, near)]
        found, parts.left[tried] = _matched(bank.select(near), means, is_allowed)
        np.add.at(parts.counts, (tried[found.start], near[found.template]), 1)
        parts.are_usual[tried[found.start[np.abs(found.amplitude - 1) > _AMPLITUDES]]] = False
    return parts


def _matched(bank: Bank, tried: list[Template], is_allowed: Bools) -> tuple[Matches, Floats]:
    """The spikes in some means, each with the index of its mean for a start; and the energy that is left of each."""
    length, channels = bank.basis.shape[3], 1 + max(bank.channels.max(), *(one.channels.max() for one in tried))
    slot, span = BIN * -(-(length + 2 * SEARCH) // BIN), slice(SEARCH, SEARCH + length)
    traces = np.zeros((channels, len(tried) + 1, slot), np.float32)
    for place, one in enumerate(tried):
        traces[one.channels, place, span] = one.shape
    variances = np.pad(np.where(is_allowed.T, 1, BANNED), ((0, 0), (0, 1)), constant_values=BANNED)
    found = spikes_of(bank, explain(bank, traces.reshape(channels, -1), noise=np.repeat(variances, slot // BIN, 1)))
    return found._replace(start=found.start // slot), (traces[:, :-1, span] ** 2).sum((0, 2))
