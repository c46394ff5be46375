"""The steps of a round of learning (Camarda's A1 to A4). `mci4sc.extended` puts them in order."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.params import SharedParams
from si_mci4sc.learning.artefacts import find_artefacts, without_riders
from si_mci4sc.learning.clutter import calm_enough, is_clutter, stands_out
from si_mci4sc.learning.cutting import Cutter
from si_mci4sc.learning.detection import detect
from si_mci4sc.learning.estimation import Estimator, Group
from si_mci4sc.learning.faint import FAINT, reaching_lower
from si_mci4sc.learning.grouping import LEAST_EVENTS, merge, split
from si_mci4sc.learning.pruning import FAR_COMMONER, are_two_cells, find_ghosts, is_needless, locked_pairs
from si_mci4sc.learning.residual import Matcher
from si_mci4sc.matching.bank import Bank
from si_mci4sc.matching.peeling import explain
from si_mci4sc.matching.templates import Template

CLEAR_OF_NOISE = 8.0  # noise SDs: background activity is smaller
_WORTH_A_ROUND = 4 * LEAST_EVENTS  # split off or dropped; the first round has given fewer their chance
_LARGE = 25.0  # noise SDs, from which half as many are worth it
_FIRST_PIECES, _LATER_PIECES = 30, 6  # into which a group is cut before its valleys are sought
_RARE_SHARE, _NEVER_RARE = 0.1, 30  # of the group of a typical event, and events
_NEIGHBOURHOOD = 8  # channels


class Learned(NamedTuple):
    """Templates, with the groups of their spikes in the peeled sample, and the spikes' times and sizes in noise SDs."""

    cutter: Cutter
    templates: list[Template]
    groups: list[Group]
    trains: list[Floats]
    sizes: list[Floats]

    @classmethod
    def of(cls, estimator: Estimator, groups: list[Group]) -> "Learned":
        """With a template for each group."""
        each, clock = estimator.sample.workers.map, estimator.sample.timeline.clock
        trains = [np.sort(clock(group.events)) for group in groups]
        return cls(estimator.cutter, templates_of(estimator, groups), groups, trains, each(estimator.sizes, groups))


class Method(NamedTuple):
    """The steps in which sorters differ: how a group is divided and modelled, and how a chunk is explained."""

    divide: Callable[[Estimator, Group, int, int], list[Group]] = split
    estimator: Callable[[Cutter, Floats, float], Estimator] = Estimator
    matcher: Matcher = explain


def templates_of(estimator: Estimator, groups: list[Group]) -> list[Template]:
    """A template for each group (step A4)."""
    each, faint = estimator.sample.workers.map, [u for u, group in enumerate(groups) if group.norm < FAINT]
    sizes = each(lambda u: estimator.sizes(groups[u]), faint)
    return reaching_lower(each(estimator.template, groups), dict(zip(faint, sizes, strict=True)))


def templates_to_peel(estimator: Estimator, groups: list[Group]) -> list[Template]:
    """Those of `templates_of`, with no cell's spike left in that of an artefact."""
    templates, sample = templates_of(estimator, groups), estimator.sample
    trains = [np.sort(sample.timeline.clock(group.events)) for group in groups]
    return without_riders(
        templates, find_artefacts(sample.conditioner, templates, trains), estimator.cutter.window.before
    )


def discover(estimator: Estimator, shape: Floats, params: SharedParams, method: Method) -> list[Group]:
    """Groups among the events that no template explains yet."""

    def groups_in(group: Group) -> list[Group]:
        parts = method.divide(estimator, group, params.seed, _FIRST_PIECES)
        return [part for part in parts if part.norm > params.detect_threshold and not is_clutter(estimator, part)]

    groups = _neighbourhoods(estimator, shape, params.detect_threshold)
    found = estimator.sample.workers.map_largest_first(groups_in, groups, _count)
    return [group for parts in found for group in parts]


def _count(group: Group) -> int:
    return len(group.events)


def _neighbourhoods(estimator: Estimator, shape: Floats, threshold: float) -> list[Group]:
    """The events that no template explains yet, by their sign and the channels around their peak."""
    sample = estimator.sample
    events, channels = detect(estimator.cutter.residual, estimator.cutter.window, shape, threshold)
    positive = sample.traces[events.chunk, channels, np.round(events.time).astype(int)] > 0
    nearest = sample.source.nearest(_NEIGHBOURHOOD)
    in_reach = np.take_along_axis(sample.source.distances, nearest, 1) <= estimator.radius_um
    home = np.unique(np.sort(np.where(in_reach, nearest, -1), axis=1), axis=0, return_inverse=True)[1].ravel()
    labels = 2 * home[channels] + positive
    sets = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        is_calm = calm_enough(events.noise[rows])
        # Loud moments blur the cells. Those that fire in no others are left for when the rest are subtracted.
        sets += [rows[is_calm], rows[~is_calm]] if len(estimator.cutter.residual.events) else [rows[is_calm]]
    sets = [rows for rows in sets if len(rows) >= LEAST_EVENTS]
    return sample.workers.map(lambda rows: estimator.group(events[rows], int(channels[rows[0]])), sets)


def without_rare(groups: list[Group]) -> list[Group]:
    """Among common groups a rare one is most often a collision. A real one will show in the residual."""
    sizes = np.array([len(group.events) for group in groups])
    least = min(_NEVER_RARE, _RARE_SHARE * (sizes @ sizes) / max(sizes.sum(), 1))
    return [group for group in groups if len(group.events) >= least]


def without_collisions(cutter: Cutter, bank: Bank, groups: list[Group]) -> Bank:
    """Keep the single spikes (step A1): drop each template that far commoner ones add up to."""
    counts = np.array([len(group.events) for group in groups])

    def is_single(u: int) -> bool:
        rivals = bank.rivals[u, : bank.rival_count[u]]
        common = rivals[(counts[rivals] >= FAR_COMMONER * counts[u]) | (rivals == u)]
        own = int(np.searchsorted(common, u))
        return len(common) == 1 or not is_needless(cutter, bank.select(common), own, groups[u].events, counts[common])

    return bank.select(np.flatnonzero(cutter.residual.sample.workers.map(is_single, range(len(groups)))))


def audit(estimator: Estimator) -> tuple[list[Group], list[Group]]:
    """The peeled spikes of the templates that are needed, and of those that others could stand in for."""
    residual = estimator.cutter.residual
    real = np.flatnonzero((residual.counts >= LEAST_EVENTS) & ~find_ghosts(residual))

    def audit_one(template: int) -> tuple[Group, bool]:
        events = residual.events[residual.labels == template]
        events = events[calm_enough(events.noise)]
        is_spare = is_needless(estimator.cutter, residual.bank, template, events, residual.counts)
        return estimator.group(events, residual.bank.channels[template, 0]), is_spare

    audited = estimator.sample.workers.map(audit_one, real.tolist())
    audited = [pair for pair in audited if not is_clutter(estimator, pair[0])]
    return [group for group, is_spare in audited if not is_spare], [group for group, is_spare in audited if is_spare]


def grow(
    estimator: Estimator, kept: list[Group], spare: list[Group], params: SharedParams, method: Method
) -> tuple[list[Group], bool]:
    """Groups after splits and discoveries, and whether they differ enough to be worth another round."""
    residual = estimator.cutter.residual
    groups, is_locked = [], np.zeros(len(residual.events), bool)
    for rows in locked_pairs(residual):
        larger, channel = residual.events[rows[:, 0]], residual.bank.channels[residual.labels[rows[0, 0]], 0]
        if are_two_cells(estimator.cutter, rows):
            continue
        groups.append(estimator.group(replace(larger, spikes=rows), channel))
        is_locked[rows] = True
    changes = [len(group.events) for group in groups + spare]

    def parts_of(group: Group) -> list[Group]:
        free = ~is_locked[group.events.spikes[:, 0]]
        if free.sum() < LEAST_EVENTS:
            return []
        rest = group if free.all() else estimator.group(group.events[free], group.channels[0])
        return method.divide(estimator, rest, params.seed, _LATER_PIECES)

    groups += [part for parts in estimator.sample.workers.map_largest_first(parts_of, kept, _count) for part in parts]
    is_noise = estimator.sample.workers.map(lambda group: is_clutter(estimator, group), groups)
    groups = [group for group, dropped in zip(groups, is_noise, strict=True) if not dropped]
    groups += discover(estimator, estimator.usual_shape, params, method)
    groups = merge(estimator, groups, spare)
    return groups, max(changes, default=0) >= _WORTH_A_ROUND or _has_news(groups, residual.labels)


def _has_news(groups: list[Group], labels: Ints) -> bool:
    """Whether a group is a clear discovery, or a sizeable part split off. Peeled spikes have these `labels`."""
    origins = np.append(labels, -1) + 1  # 0 for an event from the residual
    shares = np.zeros((len(groups), origins.max() + 1), np.int64)
    for row, group in zip(shares, groups, strict=True):
        row += np.bincount(origins[group.events.spikes[:, 0]], minlength=len(row))
    heirs = {int(column.argmax()) for column in shares.T[1:] if column.any()}
    return any(
        (index not in heirs and row.sum() >= (LEAST_EVENTS * 2 if group.norm > _LARGE else _WORTH_A_ROUND))
        or (row[0] > row[1:].sum() and group.norm > CLEAR_OF_NOISE)
        for index, (row, group) in enumerate(zip(shares, groups, strict=True))
        if row[0] <= row[1:].sum() or stands_out(group)
    )
