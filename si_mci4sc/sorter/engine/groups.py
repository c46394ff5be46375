"""Make one result, and one model, of channel groups that were sorted apart.

Each group is a `Tile`, whose `channels` are the index of each of its channels in the whole. Where groups overlap, a
channel goes by the one that has it in its core. Units follow one another group by group, with the ids that
SpikeInterface's `aggregate_units` gives them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.learning.tiles import Tile
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.traces.faults import faults_of_groups
from si_mci4sc.sorter.traces.geometry import APART_UM
from si_mci4sc.sorter.traces.motion import ESTIMATE, Motion
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units

_Model = TypeVar("_Model", bound=Model)


def _count(groups: Sequence[Tile]) -> int:
    return sum(len(one.core) for one in groups)


def _by_channel(parts: Sequence[np.ndarray], groups: Sequence[Tile], axis: int = 0) -> np.ndarray:
    is_owned = np.concatenate([np.isin(one.channels, one.core) for one in groups])
    places = np.concatenate([one.channels for one in groups])[is_owned]
    return np.concatenate(parts, axis).take(np.flatnonzero(is_owned)[np.argsort(places)], axis)


def _covariance(parts: Sequence[Floats], groups: Sequence[Tile]) -> Floats:
    whole = np.zeros((_count(groups),) * 2)
    for part, (_, channels) in zip(parts, groups, strict=True):
        whole[np.ix_(channels, channels)] = part
    return whole


def _motion(
    motions: Sequence[Motion | None], estimates: Sequence[np.ndarray], groups: Sequence[Tile]
) -> tuple[Motion | None, np.ndarray]:
    """Join the groups' motions and their estimates. Each group counts as one shank, unless it shows several."""
    by_shank, channel_shanks, tables, first = dict[int, Motion](), [], [table.copy() for table in estimates], 0
    for one, table, group in zip(motions, tables, groups, strict=True):
        moving = [] if not one else np.unique(one.shanks).tolist() or [0]
        own = one.channel_shanks if one and len(one.channel_shanks) else np.zeros(len(group.channels), np.int64)
        by_shank |= {first + shank: one.of_shank(shank) for shank in moving if one}
        channel_shanks.append(first + own)
        table["shank"] += first
        first = 1 + max([first + own.max(), *by_shank, *table["shank"].tolist()])
    return Motion.of_shanks(by_shank, _by_channel(channel_shanks, groups)), np.concatenate(tables)


def _shifted(indices: Sequence[Ints], counts: Sequence[int]) -> Ints:
    """Join each group's indices into its `counts` of things. An index of -1, or past the count, names nothing."""
    firsts = np.cumsum(counts) - counts
    parts = zip(indices, counts, firsts, strict=True)
    return np.concatenate([np.where((own < 0) | (own >= count), -1, own + first) for own, count, first in parts])


def _in_time_order(table: np.ndarray) -> np.ndarray:
    return table[np.argsort(on_one_clock(table["segment_index"], table["sample_index"]), kind="stable")]


def _events(tables: Sequence[np.ndarray], groups: Sequence[Tile]) -> np.ndarray:
    owned = []
    for table, (core, channels) in zip(tables, groups, strict=True):
        owned.append(own := table[np.isin(channels, core)[table["channel_index"]]])
        own["channel_index"] = channels[own["channel_index"]]
    return _in_time_order(np.concatenate(owned))


def joined_ids(automatic: Sequence[Ints], present: Sequence[Ints]) -> Ints:
    """Name the present units of all groups, given the ids that each group had at first and has now.

    An automatic unit keeps the id that it had in the whole, whatever else is curated. The groups take turns at the ids
    above those, for the units that curation makes.
    """
    if len(automatic) == 1:
        return present[0]
    own = np.concatenate(automatic)
    whole = iter(own.tolist() if len(set(own)) == len(own) else range(len(own)))
    names = [{unit: next(whole) for unit in ids.tolist()} for ids in automatic]
    above = 1 + max((name for known in names for name in known.values()), default=-1)
    found = (
        known.get(unit, above + unit * len(names) + group)
        for group, (known, ids) in enumerate(zip(names, present, strict=True))
        for unit in ids.tolist()
    )
    return np.fromiter(found, np.int64)


def joined_results(parts: Sequence[Results], groups: Sequence[Tile], ids: Ints | None = None) -> Results:
    """Join the results of some groups."""
    if len(parts) == 1 and (np.diff(groups[0].channels) > 0).all():
        return parts[0]
    counts, channels = [len(one.unit_ids) for one in parts], _count(groups)
    owners, sizes = _shifted([one.template_units for one in parts], counts), [len(one.template_units) for one in parts]
    order = np.argsort(
        np.concatenate([np.arange(size) >= count for size, count in zip(sizes, counts, strict=True)]), kind="stable"
    )
    times = np.unique(np.concatenate([one.template_times_ms for one in parts]).round(9))
    templates, mixing, spikes = [], np.zeros((channels, sum(counts))), np.concatenate([one.spikes for one in parts])
    by_group = np.split(spikes, np.cumsum([len(one.spikes) for one in parts])[:-1])
    for index, (one, (_, places), own) in enumerate(zip(parts, groups, by_group, strict=True)):
        delay = int(np.searchsorted(times, one.template_times_ms[0].round(9)))
        templates.append(one.sparse_templates.delayed(delay, len(times)).among(places, channels))
        mixing[np.ix_(places, sum(counts[:index]) + np.arange(counts[index]))] = one.mixing_matrix
        own["unit_index"] += sum(counts[:index])
        own["template_index"] = np.argsort(order)[sum(sizes[:index]) + own["template_index"]]
    estimates = [np.zeros(0, ESTIMATE) if one.motion_estimates is None else one.motion_estimates for one in parts]
    motion, tried = _motion(list(map(_motion_of, parts)), estimates, groups)
    motion = motion or Motion(np.zeros(0), np.zeros(0), np.zeros((0, 0)))

    def all_of(name: str, join: Any) -> Any:
        values = [getattr(one, name) for one in parts]
        return None if any(value is None for value in values) else join(values)

    kinds = [one.manual_labels or {} for one in parts]
    labels = {
        kind: [word for own, count in zip(kinds, counts, strict=True) for word in own.get(kind, [""] * count)]
        for kind in dict.fromkeys(kind for own in kinds for kind in own)
    }
    unexplained = all_of("unexplained", lambda tables: _events(tables, groups))
    return replace(
        parts[0],
        spikes=_in_time_order(spikes),
        mixing_matrix=mixing,
        sparse_templates=SparseTemplates.join(templates).select(order),
        template_units=owners[order],
        template_times_ms=times,
        noise_covariance=_covariance([one.noise_covariance for one in parts], groups),
        motion_um=motion.shifts,
        motion_times_s=motion.times,
        motion_depths_um=motion.depths,
        motion_shanks=motion.shanks if len(motion.shanks) else None,
        motion_estimates=all_of("motion_estimates", lambda _: tried),
        masked=faults_of_groups([one.masked for one in parts], channels),
        warnings=tuple(dict.fromkeys(note for one in parts for note in one.warnings)),
        outliers=all_of("outliers", lambda tables: _events(tables, groups)),
        num_events=all_of("num_events", sum),
        firing_laws=all_of("firing_laws", np.concatenate),
        quality=all_of("quality", np.concatenate),
        is_noise=all_of("is_noise", np.concatenate),
        unexplained=unexplained,
        unexplained_share=None
        if unexplained is None
        else len(unexplained) / max(sum(map(_clear_events, parts, groups)), 1),
        weighed=all_of("weighed", lambda tables: faults_of_groups(tables, channels)),
        noise_levels=all_of("noise_levels", lambda levels: _by_channel(levels, groups, 1)),
        belongs_with=all_of("belongs_with", lambda partners: _shifted(partners, counts)),
        ids=ids,
        manual_labels=labels or None,
    )


def _motion_of(results: Results) -> Motion | None:
    """Return the motion of some results, with its times in seconds."""
    shanks = np.zeros(0, np.int64) if results.motion_shanks is None else results.motion_shanks
    axes = results.motion_times_s, results.motion_depths_um
    return Motion(*axes, results.motion_um, shanks) if len(results.motion_um) else None


def _clear_events(results: Results, group: Tile) -> float:
    """Count the clear events of a group's core. Its share tells their number only if some are unexplained."""
    share, unexplained = results.unexplained_share, results.unexplained
    count = len(unexplained) / share if share and unexplained is not None else len(results.spikes)
    return count * len(group.core) / len(group.channels)


def joined_model(parts: Sequence[_Model], groups: Sequence[Tile]) -> tuple[_Model, Ints]:
    """Join the models of some groups. Also return the index that each template had among theirs, end to end."""
    if len(parts) == 1 and (np.diff(groups[0].channels) > 0).all():
        return parts[0], np.arange(len(parts[0].templates))
    first, window = parts[0], Window.holding([one.window for one in parts])
    width, templates, neighbours, responses = max(one.whitener.neighbours.shape[1] for one in parts), [], [], []
    for one, (_, own) in zip(parts, groups, strict=True):
        spare = width - one.whitener.neighbours.shape[1]
        templates += [replace(t.padded(one.window, window), channels=own[t.channels]) for t in one.templates]
        strangers = np.setdiff1d(np.arange(_count(groups)), own)[:spare]  # they enter with no weight
        neighbours.append(np.hstack([own[one.whitener.neighbours], np.tile(strangers, (len(own), 1))]))
        responses.append(np.pad(one.whitener.response, ((0, 0), (0, spare), (0, 0))))
    positions = [one.positions for one in parts]
    cores = [own[np.isin(one.channels, one.core)] for own, one in zip(positions, groups, strict=True)]
    if len(np.unique(np.vstack(cores), axis=0)) < sum(len(np.unique(own, axis=0)) for own in cores):
        positions = [own + APART_UM * group * np.eye(own.shape[1])[0] for group, own in enumerate(positions)]

    counts, sizes = [one.units.max(initial=-1) + 1 for one in parts], [len(one.templates) for one in parts]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(one, name) for one in parts]) for name in first.by_template}
    arrays |= {name: _by_channel([getattr(one, name) for one in parts], groups) for name in first.by_channel}
    arrays |= {
        "positions": _by_channel(positions, groups),
        "units": _shifted([one.units for one in parts], counts),
        "partners": _shifted([one.partners for one in parts], sizes),
        "families": _shifted([one.families for one in parts], [one.families.max(initial=0) + 1 for one in parts]),
    }
    motion, estimates = _motion([one.motion for one in parts], [one.motion_estimates for one in parts], groups)
    whole = replace(
        first,
        whitener=replace(
            first.whitener, neighbours=_by_channel(neighbours, groups), response=_by_channel(responses, groups)
        ),
        window=window,
        templates=templates,
        noise_covariance=_covariance([one.noise_covariance for one in parts], groups),
        motion=motion,
        motion_estimates=estimates,
        **arrays | first.of_groups(parts),
    )
    names, mains = np.unique(whole.units, return_index=True)
    return whole.with_units(Units(whole.units, whole.peak_lags, mains[names != BACKGROUND], whole.is_good))
