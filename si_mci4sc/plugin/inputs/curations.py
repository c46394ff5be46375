"""Check a curation in SpikeInterface's format, and apply it to a state."""

import contextlib
import io
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from si_mci4sc.analysis.curation.state import GRADES, NOISE, Labels, State, applied, graded
from si_mci4sc.plugin.inputs.recordings import STAMP
from si_mci4sc.sorter.engine.results import QUALITY

_STEPS = "curation_steps"
_KEYS = {  # beside those of SpikeInterface's model, by the format's version
    "0": {"labelsByUnit", "mergeGroups", "isClosed"},
    "1": {"merge_unit_groups", "removed_units"},
}
_OF_QUALITY = QUALITY, "group"  # names of that kind of label
_MIXED = "all_labels"  # the one kind of sortingview, which has grades among other words


class OtherUnits(ValueError):
    """A curation was made on other units than those that it is given for."""


def steps_in(given: Any) -> list[Any]:
    """List the steps of a curation, which may be one, a list, or SpikeInterface's sequence."""
    given = given.model_dump() if hasattr(given, "model_dump") else given
    steps = given.get(_STEPS, given) if isinstance(given, Mapping) else given
    return [
        one.model_dump() if hasattr(one, "model_dump") else one
        for one in (steps if isinstance(steps, list) else [steps])
    ]


def stamp_in(given: Any) -> str | None:
    """Return the name of the state that a curation says that it was made on, if it does."""
    found = (one.get(STAMP) for one in (given, *steps_in(given)[:1]) if isinstance(one, Mapping))
    return next((str(one) for one in found if one), None)


def _refuse_unknown(given: Any, known: Collection[str], name: str) -> None:
    if isinstance(given, Mapping) and (unknown := [key for key in given if key not in known]):
        raise ValueError(
            f"{name} has the key {unknown[0]!r}, which would have no effect. Remove it, or use one of "
            f"{', '.join(sorted(known))}."
        )


def _validated(given: Any, name: str) -> Any:
    from pydantic import ValidationError
    from spikeinterface.curation import curation_model as models

    try:
        with contextlib.redirect_stdout(io.StringIO()):
            curation = models.Curation(**given)
    except ValidationError as error:
        cause = "; ".join(f"{'.'.join(map(str, one['loc']))} {one['msg']}".strip() for one in error.errors()[:3])
    except (KeyError, TypeError, AttributeError, StopIteration, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())[:200]
    else:
        version = given.get("format_version", "0")
        usual = {"unit_ids"} if version == "0" else models.Curation.model_fields
        _refuse_unknown(given, {STAMP, *usual, *_KEYS.get(version, ())}, name)
        for key, model in (("merges", models.Merge), ("splits", models.Split), ("manual_labels", models.ManualLabel)):
            for one in given.get(key) or []:
                if key != "manual_labels" or one.get("labels") is not None:  # format 1 has a key for each kind
                    _refuse_unknown(one, model.model_fields, name)
        return curation
    raise ValueError(f"{name} is no curation in SpikeInterface's format ({cause}). Save it again, or correct it.")


def _labels(given: Mapping[str, list[str]]) -> Labels:
    """Put the labels that say good, mua or noise under `quality`, whatever a program calls that kind."""
    labels: Labels = {}
    for kind, words in given.items():
        words, is_quality = [word for word in words if word], kind.strip().casefold() in _OF_QUALITY
        if not is_quality:
            labels[kind] = words
        grades = [word for word in graded(words) if is_quality or (kind == _MIXED and word in GRADES)]
        if grades or is_quality:
            labels[QUALITY] = graded([*labels.get(QUALITY, []), *grades])
    return labels


def curated_by(given: Any, name: str, state: State, taken: Collection[int] = (), highest: int = -1) -> State:
    """Apply a curation, and remove the units that it labels as noise.

    A new unit gets the id that the curation asks for unless that is `taken`, and else one above the `highest`.
    """
    if isinstance(given, Mapping) and _STEPS in given:
        _refuse_unknown(given, {_STEPS, STAMP}, name)
    names, used = {str(unit): unit for unit in state.units}, {*taken, *state.units}

    def new_id(wanted: Any, own: Collection[int] = ()) -> int:
        is_free = str(wanted).isdecimal() and int(wanted) < 2**31 and (int(wanted) not in used or int(wanted) in own)
        used.add(unit := int(wanted) if is_free else max(highest, *used) + 1)
        names[str(wanted if wanted is not None else unit)] = unit
        return unit

    for one in steps_in(given):
        curation = _validated(one, name)
        listed = {names.get(str(unit)) for unit in curation.unit_ids}
        is_partial = "format_version" not in one and listed <= set(state.units)  # sortingview lists only what it edits
        if listed != set(state.units) and not is_partial:
            raise OtherUnits(
                f"{name} is a curation of another sorting, or of this one before its last curation: the units differ. "
                "Curate the present report or analyzer, or go back first with --undo."
            )
        known, merges, splits = dict(names), [], dict[int, Any]()
        labels: list[dict[str, Any]] = [
            {"unit_id": known[str(own.unit_id)], "labels": _labels(own.labels)} for own in curation.manual_labels
        ]
        noise = {own["unit_id"] for own in labels if NOISE in own["labels"].get(QUALITY, [])}
        for merge in curation.merges:
            members = list(dict.fromkeys(known[str(unit)] for unit in merge.unit_ids))
            if 0 < len(noise & set(members)) < len(members):
                raise ValueError(f"{name} merges unit {min(noise & set(members))}, and calls it noise. Do only one.")
            merges.append({"unit_ids": members, "new_unit_id": new_id(merge.new_unit_id, members)})
        for split in curation.splits:
            if (unit := known[str(split.unit_id)]) in splits:
                raise ValueError(f"{name} splits unit {split.unit_id} twice. Give one split, with all its parts.")
            parts = _parts(split, int((state.owners == unit).sum()), name)
            ids = [new_id(wanted) for wanted in [*(split.new_unit_ids or []), *[None] * len(parts)][: len(parts)]]
            splits[unit] = {"unit_id": unit, "indices": parts[:-1], "new_unit_ids": ids}
        removed = list(dict.fromkeys(known[str(unit)] for unit in curation.removed))
        step = {"manual_labels": labels, "removed": removed, "merges": merges, "splits": splits.values()}
        state = applied(state, [step])
    return state.without_noise()


def _parts(split: Any, count: int, name: str) -> list[list[int]]:
    """Return the indices of each part of a unit of so many spikes."""
    if split.mode == "labels":
        parts = [np.flatnonzero(np.equal(split.labels, label)).tolist() for label in np.unique(split.labels)]
    else:
        parts = [*split.indices, np.setdiff1d(np.arange(count), np.concatenate(split.indices)).tolist()]
    parts = [part for part in parts if part]
    if sorted(index for part in parts for index in part) != list(range(count)):
        raise OtherUnits(
            f"{name} is a curation of another sorting: it does not split the {count} spikes of unit {split.unit_id}. "
            "Curate the present report or analyzer."
        )
    if len(parts) < 2:
        raise ValueError(f"{name} splits unit {split.unit_id} into one part. Remove that split, or give it two.")
    return parts
