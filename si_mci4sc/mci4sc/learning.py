"""Find the waveforms of a recording (Camarda's steps A1 to A4), and refine them on the residual."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Floats
from si_mci4sc.core.detection import BUMP, detect
from si_mci4sc.core.estimation import Estimator, Group, common_shapes
from si_mci4sc.core.grouping import LEAST_EVENTS, merge, split
from si_mci4sc.core.pruning import close_pairs, find_ghosts, is_needless, locked_pairs
from si_mci4sc.core.sample import Events, Sample
from si_mci4sc.core.templates import DEAD_MS, Bank, Template, build_bank
from si_mci4sc.mci4sc.params import Params

_ROUNDS = 3
_FIRST_PIECES, _LATER_PIECES = 30, 6  # into which a group is cut before its valleys are sought


class Learned(NamedTuple):
    """Templates, with the times and the sizes, in noise SDs, of their spikes in the sample."""

    templates: list[Template]
    trains: list[Floats]
    sizes: list[Floats]


def learn(sample: Sample, params: Params) -> Learned:
    """Discover groups of spikes, then peel and refine in turn."""
    estimator = Estimator(sample, common_shapes(sample.window), params.radius_um)
    groups = merge(estimator, _discover(estimator, BUMP, params))
    for round_ in range(1, _ROUNDS + 1):
        if not groups:
            break
        estimator = Estimator(sample, common_shapes(sample.window, groups), params.radius_um)
        templates = sample.workers.map(estimator.template, groups)
        bank = build_bank(templates, sample.grid.samples(DEAD_MS), sample.workers)
        if round_ == 1:
            bank = _without_collisions(sample, bank, groups)
        spikes = sample.peel(bank, f"mci4sc: learning, round {round_}")
        groups, is_settled = _refine(estimator, bank, spikes, params, may_grow=round_ < _ROUNDS)
        if is_settled and round_ > 1:
            break
    return Learned(
        sample.workers.map(estimator.template, groups),
        [np.sort(sample.clock(group.events)) for group in groups],
        sample.workers.map(estimator.sizes, groups),
    )


def _without_collisions(sample: Sample, bank: Bank, groups: list[Group]) -> Bank:
    """Keep the single spikes (step A1): drop each template that far commoner ones add up to."""
    counts = np.array([len(group.events) for group in groups])

    def is_single(u: int) -> bool:
        rivals = bank.rivals[u, : bank.rival_count[u]]
        common = rivals[(counts[rivals] >= 3 * counts[u]) | (rivals == u)]
        return len(common) == 1 or not is_needless(
            sample, bank.select(common), int(np.searchsorted(common, u)), groups[u].events, counts[common]
        )

    return bank.select(np.flatnonzero(sample.workers.map(is_single, range(len(groups)))))


def _discover(estimator: Estimator, shape: Floats, params: Params) -> list[Group]:
    """Groups among the events that no template explains yet."""
    sample = estimator.sample
    events, channels = detect(sample, shape, params.detect_threshold)
    positive = sample.traces[events.chunk, channels, np.round(events.time).astype(int)] > 0
    nearest = sample.source.nearest(8)
    in_reach = np.take_along_axis(sample.source.distances, nearest, 1) <= params.radius_um
    home = np.unique(np.sort(np.where(in_reach, nearest, -1), axis=1), axis=0, return_inverse=True)[1].ravel()
    labels = 2 * home[channels] + positive

    def groups_of(label: int) -> list[Group]:
        rows = np.flatnonzero(labels == label)
        if len(rows) < LEAST_EVENTS:
            return []
        return split(estimator, estimator.group(events[rows], int(channels[rows[0]])), params.seed, _FIRST_PIECES)

    found = [group for part in sample.workers.map(groups_of, list(np.unique(labels))) for group in part]
    return [group for group in found if group.norm > params.detect_threshold]


def _refine(
    estimator: Estimator, bank: Bank, spikes: Events, params: Params, may_grow: bool
) -> tuple[list[Group], bool]:
    """Better groups from peeled spikes, and whether they are the same waveforms as before."""
    sample, before = estimator.sample, estimator.sample.window.before
    labels = np.where(sample.owns(spikes), sample.spikes.template, -1)
    close = close_pairs(sample, bank, spikes, labels)
    are_ghosts = find_ghosts(sample, bank, spikes, labels, close)
    pairs = locked_pairs(sample, bank, spikes, labels, close) if may_grow else []
    groups = []
    for rows in pairs:
        events = Events(spikes.chunk[rows[:, 0]], spikes.time[rows[:, 0]], rows)
        groups.append(estimator.group(events, bank.channels[labels[rows[0, 0]], 0]))
        labels[rows] = -1

    counts = np.bincount(labels[labels >= 0], minlength=len(bank.rank))

    def revise(template: int) -> tuple[list[Group], bool]:
        events = spikes[labels == template]
        if len(events) < LEAST_EVENTS or are_ghosts[template]:
            return [], False
        group = estimator.group(events, bank.channels[template, 0])
        if is_needless(sample, bank, template, events, counts):
            return [group], False
        return split(estimator, group, params.seed, _LATER_PIECES) if may_grow else [group], True

    revised = sample.workers.map(revise, range(len(bank.rank)))
    groups += [group for parts, is_needed in revised if is_needed for group in parts]
    if may_grow:
        half = min(before, sample.window.length - before - 1, 20)
        groups += _discover(estimator, estimator.shapes[0, before - half : before + half + 1], params)
    groups = merge(estimator, groups, [group for parts, is_needed in revised if not is_needed for group in parts])
    are_kept = all(is_needed and len(parts) == 1 for parts, is_needed in revised)
    return groups, are_kept and not pairs and len(groups) == len(revised)
