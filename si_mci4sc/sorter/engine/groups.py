"""Make one result, and one model, of channel groups that were sorted apart.

`places` has, for each group, the index of each of its channels in the whole. Units follow one another group by group,
with the ids that SpikeInterface's `aggregate_units` gives them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.traces.geometry import APART_UM
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units

Places = Sequence[Sequence[int]]
_Model = TypeVar("_Model", bound=Model)


def _by_channel(parts: Sequence[np.ndarray], places: Places, axis: int = 0) -> np.ndarray:
    return np.concatenate(parts, axis).take(np.argsort(np.concatenate(places)), axis)


def _covariance(parts: Sequence[Floats], places: Places) -> Floats:
    whole = np.zeros((sum(map(len, places)),) * 2)
    for part, own in zip(parts, places, strict=True):
        whole[np.ix_(own, own)] = part
    return whole


def _shifted(indices: Sequence[Ints], counts: Sequence[int]) -> Ints:
    """Join each group's indices into its `counts` of things. An index of -1, or past the count, names nothing."""
    firsts = np.cumsum(counts) - counts
    parts = zip(indices, counts, firsts, strict=True)
    return np.concatenate([np.where((own < 0) | (own >= count), -1, own + first) for own, count, first in parts])


def _in_time_order(table: np.ndarray) -> np.ndarray:
    return table[
        np.lexsort(
            (table["sample_index" if "sample_index" in (table.dtype.names or ()) else "start"], table["segment_index"])
        )
    ]


def _events(tables: Sequence[np.ndarray], places: Places) -> np.ndarray:
    events = np.concatenate(tables)
    events["channel_index"] = np.concatenate(
        [np.take(own, table["channel_index"]) for own, table in zip(places, tables, strict=True)]
    )
    return _in_time_order(events)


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


def joined_results(parts: Sequence[Results], places: Places, ids: Ints) -> Results:
    """Join the results of some groups. Each has its own motion, so the whole has none."""
    if len(parts) == 1 and list(places[0]) == sorted(places[0]):
        return parts[0]
    counts, channels = [len(one.unit_ids) for one in parts], sum(map(len, places))
    owners, sizes = _shifted([one.template_units for one in parts], counts), [len(one.templates) for one in parts]
    order = np.argsort(
        np.concatenate([np.arange(size) >= count for size, count in zip(sizes, counts, strict=True)]), kind="stable"
    )
    times = np.unique(np.concatenate([one.template_times_ms for one in parts]).round(9))
    templates, mixing = np.zeros((len(owners), len(times), channels), np.float32), np.zeros((channels, sum(counts)))
    for group, (one, own) in enumerate(zip(parts, map(np.array, places), strict=True)):
        rows, samples = (
            sum(sizes[:group]) + np.arange(sizes[group]),
            np.searchsorted(times, one.template_times_ms.round(9)),
        )
        templates[np.ix_(rows, samples, own)] = one.templates
        mixing[np.ix_(own, sum(counts[:group]) + np.arange(counts[group]))] = one.mixing_matrix
    spikes = np.concatenate([one.spikes for one in parts])
    spikes["unit_index"] = _shifted([one.spikes["unit_index"] for one in parts], counts)
    spikes["template_index"] = np.argsort(order)[_shifted([one.spikes["template_index"] for one in parts], sizes)]

    def all_of(name: str, join: Any) -> Any:
        values = [getattr(one, name) for one in parts]
        return None if any(value is None for value in values) else join(values)

    kinds = [one.manual_labels or {} for one in parts]
    labels = {
        kind: [word for own, count in zip(kinds, counts, strict=True) for word in own.get(kind, [""] * count)]
        for kind in dict.fromkeys(kind for own in kinds for kind in own)
    }
    unexplained = all_of("unexplained", lambda tables: _events(tables, places))
    return replace(
        parts[0],
        spikes=_in_time_order(spikes),
        mixing_matrix=mixing,
        templates=templates[order],
        template_units=owners[order],
        template_times_ms=times,
        noise_covariance=_covariance([one.noise_covariance for one in parts], places),
        motion_um=np.zeros((0, 0)),
        motion_times_s=np.zeros(0),
        motion_depths_um=np.zeros(0),
        masked=_in_time_order(np.concatenate([one.masked for one in parts])),
        warnings=tuple(dict.fromkeys(note for one in parts for note in one.warnings)),
        outliers=all_of("outliers", lambda tables: _events(tables, places)),
        num_events=all_of("num_events", sum),
        firing_laws=all_of("firing_laws", np.concatenate),
        quality=all_of("quality", np.concatenate),
        unexplained=unexplained,
        unexplained_share=None if unexplained is None else len(unexplained) / max(sum(map(_clear_events, parts)), 1),
        weighed=all_of("weighed", lambda tables: _in_time_order(np.concatenate(tables))),
        noise_levels=all_of("noise_levels", lambda levels: _by_channel(levels, places, 1)),
        belongs_with=all_of("belongs_with", lambda partners: _shifted(partners, counts)),
        ids=ids,
        manual_labels=labels or None,
    )


def _clear_events(results: Results) -> float:
    """Count the clear events of a group. Its share tells their number only if some are unexplained."""
    share, unexplained = results.unexplained_share, results.unexplained
    return len(unexplained) / share if share and unexplained is not None else len(results.spikes)


def joined_model(parts: Sequence[_Model], places: Places) -> _Model:
    """Join the models of some groups. No filter and no template reaches from one group into another."""
    if len(parts) == 1 and list(places[0]) == sorted(places[0]):
        return parts[0]
    first, window = parts[0], Window.holding([one.window for one in parts])
    width, templates, neighbours, responses = max(one.whitener.neighbours.shape[1] for one in parts), [], [], []
    for one, own in zip(parts, map(np.array, places), strict=True):
        spare = width - one.whitener.neighbours.shape[1]
        templates += [replace(t.padded(one.window, window), channels=own[t.channels]) for t in one.templates]
        strangers = np.setdiff1d(np.concatenate(places), own)[:spare]  # they enter with no weight
        neighbours.append(np.hstack([own[one.whitener.neighbours], np.tile(strangers, (len(own), 1))]))
        responses.append(np.pad(one.whitener.response, ((0, 0), (0, spare), (0, 0))))
    positions = [one.positions for one in parts]
    if len(np.unique(np.vstack(positions), axis=0)) < sum(len(np.unique(own, axis=0)) for own in positions):
        positions = [own + APART_UM * group * np.eye(own.shape[1])[0] for group, own in enumerate(positions)]

    counts, sizes = [one.units.max(initial=-1) + 1 for one in parts], [len(one.templates) for one in parts]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(one, name) for one in parts]) for name in first.by_template}
    arrays |= {name: _by_channel([getattr(one, name) for one in parts], places) for name in first.by_channel}
    arrays |= {
        "positions": _by_channel(positions, places),
        "units": _shifted([one.units for one in parts], counts),
        "partners": _shifted([one.partners for one in parts], sizes),
        "families": _shifted([one.families for one in parts], [one.families.max(initial=0) + 1 for one in parts]),
    }
    whole = replace(
        first,
        whitener=replace(
            first.whitener, neighbours=_by_channel(neighbours, places), response=_by_channel(responses, places)
        ),
        window=window,
        templates=templates,
        noise_covariance=_covariance([one.noise_covariance for one in parts], places),
        motion=None,
        **arrays | first.of_groups(parts),
    )
    names, mains = np.unique(whole.units, return_index=True)
    return whole.with_units(Units(whole.units, whole.peak_lags, mains[names != BACKGROUND], whole.is_good))[0]
