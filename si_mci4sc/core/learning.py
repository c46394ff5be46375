"""Find the waveforms of a recording (Camarda's steps A1 to A4), and refine them on the residual."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Floats, Ints
from si_mci4sc.core.detection import BUMP, detect
from si_mci4sc.core.estimation import Estimator, Group, common_shapes
from si_mci4sc.core.grouping import LEAST_EVENTS, merge, split
from si_mci4sc.core.matching import Matches, match
from si_mci4sc.core.params import SharedParams
from si_mci4sc.core.pruning import find_ghosts, is_needless, locked_pairs
from si_mci4sc.core.sample import Events, Sample
from si_mci4sc.core.templates import DEAD_MS, Bank, Template, build_bank

CLEAR_OF_NOISE = 8.0  # noise SDs: background activity is smaller
_LARGE = 2**28  # bytes of a sample of which the first round looks at half
_ROUNDS = 3
_WORTH_A_ROUND = 4 * LEAST_EVENTS  # split off or dropped; the first round has given fewer their chance
_FIRST_PIECES, _LATER_PIECES = 30, 6  # into which a group is cut before its valleys are sought


class Learned(NamedTuple):
    """Templates, with the groups of their spikes in the sample, and the spikes' times and sizes in noise SDs."""

    templates: list[Template]
    groups: list[Group]
    trains: list[Floats]
    sizes: list[Floats]

    @classmethod
    def of(cls, estimator: Estimator, groups: list[Group]) -> "Learned":
        """With a template for each group."""
        sample = estimator.sample
        return cls(
            sample.workers.map(estimator.template, groups),
            groups,
            [np.sort(sample.clock(group.events)) for group in groups],
            sample.workers.map(estimator.sizes, groups),
        )


class Method(NamedTuple):
    """The steps in which sorters differ: how a group is divided and modelled, and how a chunk is explained."""

    divide: Callable[[Estimator, Group, int, int], list[Group]] = split
    estimator: Callable[[Sample, Floats, float], Estimator] = Estimator
    matcher: Callable[[Bank, Floats], Matches] = match


_BY_VALLEYS = Method()


def learn(sample: Sample, params: SharedParams, method: Method = _BY_VALLEYS) -> Learned:
    """Discover groups of spikes, then peel and refine in turn."""
    estimator = method.estimator(sample, common_shapes(sample.window), params.radius_um)
    sample.stride = 2 if sample.traces.nbytes > _LARGE and len(sample.chunks) >= 40 else 1
    return refine(estimator, _discover(estimator, BUMP, params, method), params, method)


def refine(
    estimator: Estimator, guesses: Sequence[Group], params: SharedParams, method: Method = _BY_VALLEYS
) -> Learned:
    """From first guesses at the groups, peel and refine in turn. The sample is left peeled."""
    sample = estimator.sample
    groups = merge(estimator, guesses)
    # Among common groups a rare one is most often a collision. A real one will show in the residual.
    sizes = np.array([len(group.events) for group in groups])
    least = min(2.5 * LEAST_EVENTS, 0.1 * (sizes @ sizes) / max(sizes.sum(), 1))
    groups = [group for group in groups if len(group.events) >= least]
    for round_ in range(1, _ROUNDS + 1):
        if not groups:
            break
        estimator = method.estimator(sample, common_shapes(sample.window, groups), params.radius_um)
        templates = sample.workers.map(estimator.template, groups)
        bank = build_bank(templates, sample.grid.samples(DEAD_MS), sample.workers)
        if round_ == 1:
            bank = _without_collisions(sample, bank, groups)
        else:
            sample.stride = 1
        spikes = sample.peel(bank, f"learning, round {round_}", method.matcher)
        kept, spare = _audit(estimator, bank, spikes)
        if round_ < _ROUNDS:
            groups, is_changed = _grow(estimator, bank, spikes, kept, spare, params, method)
        if round_ == _ROUNDS or (round_ > 1 and not is_changed):
            groups = merge(estimator, kept, spare)
            break
    return Learned.of(estimator, groups)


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


def _neighbourhoods(estimator: Estimator, shape: Floats, threshold: float) -> list[Group]:
    """The events that no template explains yet, by their sign and the channels around their peak."""
    sample = estimator.sample
    events, channels = detect(sample, shape, threshold)
    positive = sample.traces[events.chunk, channels, np.round(events.time).astype(int)] > 0
    nearest = sample.source.nearest(8)
    in_reach = np.take_along_axis(sample.source.distances, nearest, 1) <= estimator.radius_um
    home = np.unique(np.sort(np.where(in_reach, nearest, -1), axis=1), axis=0, return_inverse=True)[1].ravel()
    labels = 2 * home[channels] + positive
    sets = [rows for label in np.unique(labels) if len(rows := np.flatnonzero(labels == label)) >= LEAST_EVENTS]
    return sample.workers.map(lambda rows: estimator.group(events[rows], int(channels[rows[0]])), sets)


def _discover(estimator: Estimator, shape: Floats, params: SharedParams, method: Method) -> list[Group]:
    """Groups among the events that no template explains yet."""
    found = estimator.sample.workers.map(
        lambda group: method.divide(estimator, group, params.seed, _FIRST_PIECES),
        _neighbourhoods(estimator, shape, params.detect_threshold),
    )
    return [group for parts in found for group in parts if group.norm > params.detect_threshold]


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
    estimator: Estimator,
    bank: Bank,
    spikes: Events,
    kept: list[Group],
    spare: list[Group],
    params: SharedParams,
    method: Method,
) -> tuple[list[Group], bool]:
    """Groups after splits and discoveries, and whether they differ enough to be worth another round."""
    sample = estimator.sample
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
        return method.divide(estimator, rest, params.seed, _LATER_PIECES)

    groups += [part for parts in sample.workers.map(parts_of, kept) for part in parts]
    groups += _discover(estimator, estimator.usual_shape, params, method)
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
