"""Find the waveforms of a recording (Camarda's steps A1 to A4), and refine them on the residual."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Floats, Ints
from si_mci4sc.core.detection import BUMP, detect
from si_mci4sc.core.estimation import Estimator, Group, common_shapes
from si_mci4sc.core.grouping import LEAST_EVENTS, merge, split
from si_mci4sc.core.pruning import find_ghosts, is_needless, locked_pairs
from si_mci4sc.core.sample import Events, Sample
from si_mci4sc.core.templates import DEAD_MS, Bank, Template, build_bank
from si_mci4sc.mci4sc.params import Params

CLEAR_OF_NOISE = 8.0  # noise SDs: background activity is smaller
_LARGE = 2**28  # bytes of a sample of which the first round looks at half
_ROUNDS = 3
_WORTH_A_ROUND = 4 * LEAST_EVENTS  # split off or dropped; the first round has given fewer their chance
_FIRST_PIECES, _LATER_PIECES = 30, 6  # into which a group is cut before its valleys are sought


class Learned(NamedTuple):
    """Templates, with the times and the sizes, in noise SDs, of their spikes in the sample."""

    templates: list[Template]
    trains: list[Floats]
    sizes: list[Floats]


def learn(sample: Sample, params: Params) -> Learned:
    """Discover groups of spikes, then peel and refine in turn."""
    estimator = Estimator(sample, common_shapes(sample.window), params.radius_um)
    sample.stride = 2 if sample.traces.nbytes > _LARGE and len(sample.chunks) >= 40 else 1
    groups = merge(estimator, _discover(estimator, BUMP, params))
    # Among common groups a rare one is most often a collision. A real one will show in the residual.
    sizes = np.array([len(group.events) for group in groups])
    least = min(2.5 * LEAST_EVENTS, 0.1 * (sizes @ sizes) / max(sizes.sum(), 1))
    groups = [group for group in groups if len(group.events) >= least]
    for round_ in range(1, _ROUNDS + 1):
        if not groups:
            break
        estimator = Estimator(sample, common_shapes(sample.window, groups), params.radius_um)
        templates = sample.workers.map(estimator.template, groups)
        bank = build_bank(templates, sample.grid.samples(DEAD_MS), sample.workers)
        if round_ == 1:
            bank = _without_collisions(sample, bank, groups)
        else:
            sample.stride = 1
        spikes = sample.peel(bank, f"mci4sc: learning, round {round_}")
        kept, spare = _audit(estimator, bank, spikes)
        if round_ < _ROUNDS:
            groups, is_changed = _grow(estimator, bank, spikes, kept, spare, params)
        if round_ == _ROUNDS or (round_ > 1 and not is_changed):
            groups = merge(estimator, kept, spare)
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


def _audit(estimator: Estimator, bank: Bank, spikes: Events) -> tuple[list[Group], list[Group]]:
    """The peeled spikes of the templates that are needed, and of those that others could stand in for."""
    sample = estimator.sample
    labels = np.where(sample.owns(spikes), sample.spikes.template, -1)
    counts = np.bincount(labels[labels >= 0], minlength=len(bank.rank))
    real = np.flatnonzero((counts >= LEAST_EVENTS) & ~find_ghosts(sample, bank, spikes, labels))

    def audit(template: int) -> tuple[Group, bool]:
        events = spikes[labels == template]
        return estimator.group(events, bank.channels[template, 0]), is_needless(sample, bank, template, events, counts)

    audited = sample.workers.map(audit, real.tolist())
    return [group for group, is_spare in audited if not is_spare], [group for group, is_spare in audited if is_spare]


def _grow(
    estimator: Estimator, bank: Bank, spikes: Events, kept: list[Group], spare: list[Group], params: Params
) -> tuple[list[Group], bool]:
    """Groups after splits and discoveries, and whether they differ enough to be worth another round."""
    sample, before = estimator.sample, estimator.sample.window.before
    labels = np.where(sample.owns(spikes), sample.spikes.template, -1)
    groups, is_locked = [], np.zeros(len(spikes), bool)
    for rows in locked_pairs(sample, bank, spikes, labels):
        events = Events(spikes.chunk[rows[:, 0]], spikes.time[rows[:, 0]], rows)
        groups.append(estimator.group(events, bank.channels[labels[rows[0, 0]], 0]))
        is_locked[rows] = True
    changes = [len(group.events) for group in groups + spare]

    def parts_of(group: Group) -> list[Group]:
        free = ~is_locked[group.events.spikes[:, 0]]
        if free.sum() < LEAST_EVENTS:
            return []
        rest = group if free.all() else estimator.group(group.events[free], group.channels[0])
        return split(estimator, rest, params.seed, _LATER_PIECES)

    groups += [part for parts in sample.workers.map(parts_of, kept) for part in parts]
    half = min(before, sample.window.length - before - 1, 20)
    groups += _discover(estimator, estimator.shapes[0, before - half : before + half + 1], params)
    groups = merge(estimator, groups, spare)
    return groups, max(changes, default=0) >= _WORTH_A_ROUND or _has_news(groups, labels)


def _has_news(groups: list[Group], labels: Ints) -> bool:
    """Whether a group is a clear discovery, or a sizeable part split off. Peeled spikes have these `labels`."""
    origins = np.append(labels, -1) + 1  # 0 for an event from the residual
    shares = np.zeros((len(groups), origins.max() + 1), np.int64)
    for row, group in zip(shares, groups, strict=True):
        row += np.bincount(origins[group.events.spikes[:, 0]], minlength=len(row))
    heirs = {int(column.argmax()) for column in shares.T[1:] if column.any()}
    return any(
        (index not in heirs and row.sum() >= _WORTH_A_ROUND) or (row[0] > row[1:].sum() and group.norm > CLEAR_OF_NOISE)
        for index, (row, group) in enumerate(zip(shares, groups, strict=True))
    )
