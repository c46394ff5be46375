"""Find a sorter's recording again, even if it has moved with the folder, and make sure that it is still the same.

SpikeInterface describes the recording with absolute paths. Our link adds where the folder was, and a fingerprint.
"""

import hashlib
import json
import os
import pickle
from collections.abc import Callable, Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, load
from spikeinterface.core.core_tools import element_is_path, extractor_dict_iterator, set_value_in_extractor_dict
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor

from si_mci4sc.base.storage import check_version, whole_files, writing
from si_mci4sc.plugin.inputs.recordings import file_of
from si_mci4sc.sorter.engine.folders import ANALYZER, ATTRIBUTES, LINK, SORTING

DUMP = "spikeinterface_recording"
_FORMAT_VERSION = 1
_PIECES, _PIECE_BYTES = 32, 2**20  # that the fingerprint reads. A recording that is no larger is read whole
Dump = dict[str, Any]


class RecordingLost(ValueError):
    """The recording of a sorting is missing, or has changed."""


def fingerprint(recording: BaseRecording) -> str:
    """Digest a recording's size and pieces from all over it. Filters are passed by, as they may round differently."""
    while isinstance(recording, BasePreprocessor):
        recording = recording.get_parent()
    lengths = [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())]
    digest = hashlib.sha256(json.dumps([lengths, recording.get_num_channels()]).encode())
    size = max(_PIECE_BYTES // (recording.get_num_channels() * recording.get_dtype().itemsize), 1)
    with whole_files(file_of(recording)):
        for segment, length in enumerate(lengths):
            pieces = min(-(-length // size), -(-_PIECES * length // max(sum(lengths), 1)))
            for start in np.linspace(0, max(length - size, 0), pieces).astype(np.int64).tolist():
                digest.update(
                    np.ascontiguousarray(recording.get_traces(segment, start, min(start + size, length))).data
                )
    return digest.hexdigest()[:32]


def _read_link(folder: Path) -> dict[str, Any]:
    if not (folder / LINK).exists():
        return {}
    link: dict[str, Any] = json.loads((folder / LINK).read_bytes())
    check_version(link["format_version"], folder / LINK, _FORMAT_VERSION)
    return link


def _write_link(folder: Path, link: dict[str, Any]) -> None:
    with writing(folder / LINK) as file:
        file.write(json.dumps({"format_version": _FORMAT_VERSION} | link, indent=4).encode())


def link(folder: Path, recording: BaseRecording) -> None:
    """Note where a sorter's folder lies, and what it sorts. Of a channel group, its channels' places are noted too."""
    facts: dict[str, Any] = {"folder": str(folder.resolve()), "fingerprint": fingerprint(recording)}
    if (indices := getattr(recording, "_parent_channel_indices", None)) is not None:
        facts["channel_indices"] = np.asarray(indices).tolist()
    _write_link(folder, facts)


def _dump_in(folder: Path, stem: str) -> tuple[Path, Dump] | None:
    for suffix, read in ((".json", json.loads), (".pickle", pickle.loads)):
        if (path := folder / f"{stem}{suffix}").is_file():
            return path, read(path.read_bytes())
    return None


def _with_paths(dump: Dump, change: Callable[[str], str]) -> Dump:
    changed = deepcopy(dump)
    for element in filter(element_is_path, extractor_dict_iterator(dump)):
        set_value_in_extractor_dict(changed, element.access_path, change(str(element.value)))
    return changed


def _relative(path: str | Path, folder: str | Path) -> str:
    """On Windows, a path on another drive stays as it is."""
    is_reachable = Path(path).is_absolute() and Path(path).anchor == Path(folder).anchor
    return Path(os.path.relpath(path, folder) if is_reachable else path).as_posix()


def repoint(source: Path, target: Path, final: Path, stem: str = DUMP, moved: tuple[Path, Path] | None = None) -> None:
    """Copy the dump of a recording, and any link, from one folder into another that will lie at `final`.

    Whatever lies in the first folder of `moved` will then lie in the second.
    """
    source, final, ends = source.resolve(), final.resolve(), moved and [one.resolve() for one in moved]

    def placed(path: str, is_relative: bool) -> str:
        whole = Path(os.path.normpath(source / path))
        if not whole.exists():
            return path
        whole = ends[1] / whole.relative_to(ends[0]) if ends and whole.is_relative_to(ends[0]) else whole
        return _relative(whole, final) if is_relative else str(whole)

    if found := _dump_in(source, stem):
        path, dump = found
        dump = _with_paths(dump, lambda one: placed(one, dump.get("relative_paths", False)))
        with writing(target / path.name) as file:
            file.write(json.dumps(dump, indent=4).encode() if path.suffix == ".json" else pickle.dumps(dump))
    if facts := _read_link(source):
        _write_link(target, facts | {"folder": os.path.normpath(Path(facts["folder"], _relative(final, source)))})


def _places(folder: Path, dump: Dump) -> Iterator[Dump]:
    """Yield the dump with the recording where it lies if it has moved with the folder, and then as it is."""
    moved = dump
    if was_at := _read_link(folder).get("folder"):
        moved = _with_paths(dump, lambda path: os.path.normpath(folder / _relative(path, was_at)))
    elif folder.name == SORTING and (beside := _dump_in(folder.parent / ANALYZER, "recording")):
        # Before links were written, only the analyzer of `sort` had relative paths.
        paths = [str(one.value) for one in filter(element_is_path, extractor_dict_iterator(beside[1]))]
        ends = {tuple(part for part in Path(one).parts if part != ".."): one for one in paths}

        def near(path: str) -> str:
            found = (one for end, one in ends.items() if Path(path).parts[-len(end) :] == end)
            return os.path.normpath(folder.parent / ANALYZER / next(found, path))

        moved = _with_paths(dump, near)
    if moved != dump and not dump.get("relative_paths"):
        yield moved
    yield dump


def find_recording(folder: Path, is_checked: bool = True) -> BaseRecording:
    """Open the recording of a sorter's folder, or say what has become of it.

    Its samples are compared with the fingerprint if it `is_checked`, or if there is a choice of places.
    """
    folder, causes, has_changed = folder.resolve(), list[str](), False
    attributes = json.loads((folder / ATTRIBUTES).read_bytes()) if (folder / ATTRIBUTES).exists() else {}
    places = list(_places(folder, found[1])) if (found := _dump_in(folder, DUMP)) else []
    expected = _read_link(folder).get("fingerprint") if is_checked or len(places) > 1 else None
    for dump in places:
        try:
            recording: BaseRecording = load(dump, base_folder=folder)
            lengths = [recording.get_num_samples(segment) for segment in range(recording.get_num_segments())]
            if lengths == attributes.get("num_samples", lengths) and (
                not expected or fingerprint(recording) == expected
            ):
                return recording
            has_changed = True
            causes.insert(0, file_of(recording))
        except Exception as error:  # whatever its reader raises
            causes.append(" ".join(str(error).split())[:200])
    home = folder.parent if folder.name == SORTING else folder
    if has_changed:
        raise RecordingLost(
            f"{causes[0]} has changed or grown since it was sorted into {home}. Put the recording back as it was, "
            "or sort the new one into another folder."
        )
    cause = f" ({causes[-1]})" if causes else ""
    raise RecordingLost(f"The recording of {home} cannot be opened{cause}. Put it back where it was when sorted.")
