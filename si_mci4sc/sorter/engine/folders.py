"""Find the present units of a folder: a sorter's, the command's, or that of several channel groups."""

import json
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from si_mci4sc.base.switching import current
from si_mci4sc.sorter.engine.results import MANIFEST, MODEL_FILE, Results, load_results

if TYPE_CHECKING:
    from si_mci4sc.sorter.engine.model import Model
    from si_mci4sc.sorter.learning.tiles import Tile

SORTING, CURATED, ANALYZER, PHY, LOG = "sorting", "curated", "analyzer", "phy", "edits.jsonl"  # entries of a folder
OUTPUT, ATTRIBUTES, LINK = "sorter_output", "recording_attributes.json", "recording_link.json"  # of a sorter's folder
EARLIER = "earlier-*"  # where a run before folder format 3 has set a result aside
PUT_ASIDE = "-curated-"  # between the name and the number of a curated folder that has made way for a new run
Folder = str | os.PathLike[str]
_Read = TypeVar("_Read")
_Model = TypeVar("_Model", bound="Model")


def automatic_folder(home: Path) -> Path:
    """Return the sorter's own folder, given that or the folder of `sort`."""
    return sorting if ((sorting := current(home, SORTING)) / OUTPUT).is_dir() else home


def automatic_results(home: Path) -> Results:
    """Read the results as the sorter left them, whether or not they have been curated since."""
    return load_results(automatic_folder(home) / OUTPUT)


def output_folder(folder: Folder) -> Path:
    """Return the `sorter_output` with a folder's present units: the curated ones, if there are any."""
    places = current(Path(folder), CURATED), automatic_folder(Path(folder))
    return next((place / OUTPUT for place in places if (place / OUTPUT).is_dir()), Path(folder))


def _check_curated(home: Path) -> None:
    """Refuse a folder whose curated units are missing, lest the automatic ones pass for them."""
    if current(home, CURATED).exists():
        return
    lines = log.read_bytes().splitlines() if (log := current(home, LOG)).is_file() else []
    if any(home.glob(f"{EARLIER}/{CURATED}")) or (
        lines and json.loads(lines[0])["on"] != json.loads(lines[-1])["gives"]
    ):
        raise ValueError(f"{home} has been curated, and lacks {CURATED}/. To make it, run: si-mci4sc curate {home}")


def _read_whole(folder: Folder, read: Callable[[Path], _Read]) -> _Read:
    """Read from a folder's `output_folder`, and do so again if a curation has taken its place meanwhile."""

    def identity() -> tuple[Path, Any]:
        try:
            status = ((path := output_folder(folder)) / MANIFEST).stat()
        except OSError:
            return output_folder(folder), None
        return path, (status.st_ino, status.st_mtime_ns)

    while True:
        before = identity()
        try:
            _check_curated(Path(folder))
            found = read(before[0])
        except (OSError, ValueError):
            if identity() == before:
                raise
        else:
            if identity() == before:
                return found


class Group(NamedTuple):
    """A channel group that was sorted in a run of its own."""

    folder: Path
    channel_ids: list[str]
    places: list[int]  # of its channels among those of all groups


def _as_tiles(groups: list[Group]) -> list["Tile"]:
    from si_mci4sc.sorter.learning.tiles import Tile

    return [Tile(np.array(one.places), np.array(one.places)) for one in groups]


def _joined(groups: list[Group], results: Sequence[Results]) -> Results:
    from si_mci4sc.sorter.engine.groups import joined_ids, joined_results

    firsts = [automatic_results(one.folder).unit_ids for one in groups]
    ids = joined_ids(firsts, [one.unit_ids for one in results])
    return joined_results(results, _as_tiles(groups), ids)


def groups_in(folder: Folder) -> list[Group]:
    """List the runs that `run_sorter_by_property` has put into a folder, in the order of their units."""
    if (output_folder(folder) / MANIFEST).exists() or not (runs := list(Path(folder).glob(f"*/{OUTPUT}"))):
        return []
    others = re.compile(rf"{SORTING}|{CURATED}|.*{PUT_ASIDE}\d+")
    folders = sorted(run.parent for run in runs if not others.fullmatch(run.parent.name))
    if all(one.name.lstrip("-").replace(".", "", 1).isdecimal() for one in folders):
        folders.sort(key=lambda one: float(one.name))
    ids = [[str(name) for name in json.loads((one / ATTRIBUTES).read_bytes())["channel_ids"]] for one in folders]
    if len(set(every := [name for own in ids for name in own])) < len(every):
        raise ValueError(f"{folder} holds several sortings of the same channels. Give one, such as {folders[0]}.")
    links: list[dict[str, Any]] = [
        json.loads((one / LINK).read_bytes()) if (one / LINK).exists() else {} for one in folders
    ]
    places = [place for link in links for place in link.get("channel_indices", [])]
    ranks = iter(np.argsort(np.argsort(places)).tolist() if len(set(places)) == len(every) else range(len(every)))
    return [Group(one, own, [next(ranks) for _ in own]) for one, own in zip(folders, ids, strict=True)]


def read_results(folder: Folder) -> Results:
    """Read the model and the spikes of a finished run.

    Parameters
    ----------
    folder
        The `folder` that was given to `run_sorter` or `run_sorter_by_property`, or one that `si-mci4sc sort` wrote.
        If it has been curated, the curated units are read.

    Returns
    -------
    Results
    """
    if groups := groups_in(folder):
        return _joined(groups, [read_results(one.folder) for one in groups])
    return _read_whole(folder, load_results)


def read_model(
    folder: Folder, kind_of: Callable[[Results], type[_Model]], channel_ids: Sequence[Any] | None = None
) -> tuple[_Model | None, Results]:
    """Read a folder's model, in which a person's labels say which units are good, and the results that go with it.

    The published variant saves no model. Of several channel groups, those that have the `channel_ids` are taken.
    """
    if groups := groups_in(folder):
        from si_mci4sc.sorter.engine.groups import joined_model

        groups = groups if channel_ids is None else _with_channels(folder, groups, [str(one) for one in channel_ids])
        models, results = zip(*(read_model(one.folder, kind_of) for one in groups), strict=True)
        return joined_model(models, _as_tiles(groups))[0] if all(models) else None, _joined(groups, results)

    def read(path: Path) -> tuple[_Model | None, Results]:
        results = load_results(path)
        if not (path / MODEL_FILE).is_file():
            return None, results
        model = kind_of(results).load(path / MODEL_FILE)
        words = np.append(results.manual_quality, "")[np.minimum(model.units, len(results.unit_ids))]
        return replace(model, is_good=np.where(words == "", model.is_good, words == "good")), results

    return _read_whole(folder, read)


def _with_channels(folder: Folder, groups: list[Group], ids: list[str]) -> list[Group]:
    chosen = [one for one in groups if set(one.channel_ids) <= set(ids)]
    if sum(len(one.channel_ids) for one in chosen) != len(ids):
        raise ValueError(
            f"The recording's channel ids are not those of whole groups in {folder}. Give it the ids that were sorted, "
            f"or give the folder of one group, such as {groups[0].folder}."
        )
    return [one._replace(places=[ids.index(name) for name in one.channel_ids]) for one in chosen]
