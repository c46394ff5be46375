"""Claim a command's output folder, and replace what it holds only by something that is whole.

A first result is written in place, and its record says `unfinished` until it is whole. Any later one is written as a
draft, which `base/switching.py` puts in place at once. A killed run goes on from what it has left in either.
"""

import gc
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from si_mci4sc.base.locking import LOCK, locked
from si_mci4sc.base.storage import writing
from si_mci4sc.base.switching import DRAFT, SWITCH, digest, files_in, finish_switch, keeping_place, move, remove, switch
from si_mci4sc.files.record import RECORD, UNFINISHED, is_unfinished, read_record, write_record
from si_mci4sc.files.set_aside import put_back
from si_mci4sc.plugin.inputs.edits import holders_of_work
from si_mci4sc.plugin.inputs.gui import GUI_FILE
from si_mci4sc.sorter.engine.folders import ANALYZER, EARLIER

_SAME_RUN_S = 60.0  # by which a file may seem newer than the record that was written after it, as in a copy


@dataclass
class Draft:
    """New entries for the folder `home`. They are written into `folder`, which is `home` itself for a first result."""

    home: Path
    folder: Path
    record: dict[str, Any]
    names: list[str] = field(default_factory=list)  # of the entries that are replaced, or taken away if not written
    superseded: list[str] = field(default_factory=list)  # old files or folders that go, whoever has changed them
    adopted: list[str] = field(default_factory=list)  # new ones that hold what another program has made

    def place(self, name: str) -> Path:
        """Return where to write an entry, which will replace the one in the folder."""
        self.names += [name] * (name not in self.names)
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def newest(self, name: str) -> Path:
        """Return where an entry lies: in the draft if it has been written there, and else in the folder."""
        return (self.folder if name in self.names else self.home) / name


def recover(folder: Path) -> None:
    """Refuse a folder that is in use, and finish what a killed run has left half done."""
    if (folder / LOCK).exists() or (folder / SWITCH).exists() or any(folder.glob(EARLIER)):
        with held(folder):
            pass


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, in which no switch is left half done."""
    with locked(folder):
        finish_switch(folder)
        put_back(folder)
        yield


def whole_record(folder: Path) -> dict[str, Any] | None:
    """Read the record of a folder, and refuse that of a run that did not finish."""
    if (record := read_record(folder)) and is_unfinished(record):
        raise ValueError(f"The run into {folder} did not finish. Give its command again, and it goes on from there.")
    return record


def finished_record(folder: Path) -> dict[str, Any] | None:
    """Recover a folder that is not held yet, and read its `whole_record`."""
    recover(folder)
    return whole_record(folder)


def _is_of(run: str | None, record: dict[str, Any] | None) -> bool:
    return bool(run and record and record.get(UNFINISHED) == run)


def _replaced(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path], run: str | None
) -> list[str]:
    if not folder.exists() or (folder.is_dir() and all(one.name == LOCK for one in folder.iterdir())):
        return []
    if (record := read_record(folder)) is None:
        raise ValueError(
            f"{folder} exists and was not made by this command, so it is left alone. Give another --output."
        )
    if not (overwrite or _is_of(run, record)):
        holds = "an unfinished run on other input or parameters" if is_unfinished(record) else "an earlier result"
        raise ValueError(f"{folder} holds {holds}. Give another --output, or --overwrite to replace it.")
    ours = [entry.name for entry in folder.iterdir() if entry.name in record.get("entries", [])]
    if foreign := [name for name in names if name not in ours and (folder / name).exists()]:
        raise ValueError(f"{folder / foreign[0]} was not made by this command. Move it, or give another --output.")
    if work := [name for home in (folder, *(folder / one for one in ours)) for name in holders_of_work(home)]:
        raise ValueError(
            f"{work[0]} holds your curation, which a new result would erase. Give another --output, "
            f"or first move {' and '.join(str(one.relative_to(folder)) for one in work)} out of {folder}."
        )
    if used := [path for path in inputs for name in ours if path.resolve().is_relative_to((folder / name).resolve())]:
        raise ValueError(f"{used[0]} is an input, and would be replaced. Give another --output.")
    return ours


def check_output(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path], run: str | None = None
) -> None:
    """Refuse to write `names` unless what they replace is ours, and the user asked or this `run` left it unfinished."""
    recover(folder)
    _replaced(folder, names, overwrite, inputs, run)


@contextmanager
def claimed(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path], run: str | None = None
) -> Iterator[Draft]:
    """Hold a folder, and give the `new_result` to write."""
    check_output(folder, names, overwrite, inputs, run)
    folder.mkdir(parents=True, exist_ok=True)
    with held(folder), new_result(folder, names, overwrite, inputs, run) as draft:
        yield draft


@contextmanager
def new_result(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path], run: str | None = None
) -> Iterator[Draft]:
    """Give a draft of the entries `names`, for a folder that is held. What this `run` has left of it stays."""
    replaced, before = _replaced(folder, names, overwrite, inputs, run), read_record(folder)
    is_first = not before or is_unfinished(before)
    draft = Draft(folder, folder if is_first else folder / DRAFT, {"entries": list(names)}, list(names))
    is_resumed = _is_of(run, read_record(draft.folder))
    if is_first:
        for name in (one for one in replaced if one not in names or not is_resumed):
            remove(folder / name)
    elif not is_resumed:
        remove(draft.folder)
    draft.folder.mkdir(exist_ok=True)
    draft.record |= {"run": run} if run else {}
    write_record(draft.folder, draft.record | {UNFINISHED: run or ""})
    with _discarded_on_failure(draft):
        yield draft
    draft.record["entries"] = list(dict.fromkeys(name.partition("/")[0] for name in draft.names))
    if is_first:
        write_record(folder, draft.record | {"files": _digests(draft, draft.names)})
    else:  # someone may have saved edits while the run lasted
        draft.names += [name for name in _replaced(folder, names, overwrite, inputs, run) if name not in draft.names]
        if (saved := folder / GUI_FILE).exists():  # its edits were undone, which only the old log says
            move(saved, keeping_place(folder) / GUI_FILE)
        _switch_in(draft)


@contextmanager
def updating(folder: Path, record: dict[str, Any]) -> Iterator[Draft]:
    """Give a draft that replaces some entries of a finished folder, which is held and has this record."""
    remove(folder / DRAFT)
    (folder / DRAFT).mkdir()
    with _discarded_on_failure(draft := Draft(folder, folder / DRAFT, record)):
        yield draft
        entries = {name.partition("/")[0] for name in draft.names}
        if foreign := [name for name in sorted(entries - set(record["entries"])) if (folder / name).exists()]:
            raise ValueError(f"{folder / foreign[0]} was not made by si-mci4sc. Move it away first.")
    record["entries"] = [*record["entries"], *sorted(entries - set(record["entries"]))]
    _switch_in(draft)


@contextmanager
def _discarded_on_failure(draft: Draft) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)  # they hold files open, which Windows would then not remove
        gc.collect()
        remove(draft.home / DRAFT)
        raise


def _lies_in(path: str, names: Sequence[str]) -> bool:
    return any(f"{path}/".startswith(f"{name}/") for name in names)


def _digests(draft: Draft, names: Sequence[str]) -> dict[str, str]:
    paths = (path for name in names for path in files_in(draft.folder, name))
    return {path: digest(draft.folder / path) for path in paths if not _lies_in(path, draft.adopted)}


def _switch_in(draft: Draft) -> None:
    """Note the new files in the record, say which old ones are ours, and switch.

    A record before format 3 lists no files. Those that are written again, and are no newer than it, count as ours.
    """
    home, before = draft.home, read_record(draft.home) or {"files": {}}
    listed = before.get("files", {})
    unlisted_until = before.get("unlisted_until", 0) if "files" in before else (home / RECORD).stat().st_mtime
    names = [name for name in draft.names if not _lies_in(name.rpartition("/")[0], draft.names)]
    ours = {path: own for path, own in listed.items() if _lies_in(path, names)}
    for path in (path for name in (*names, RECORD) for path in files_in(home, name) if (home / path).is_file()):
        is_unlisted = path not in listed and (home / path).stat().st_mtime < unlisted_until + _SAME_RUN_S
        if _lies_in(path, [RECORD, *draft.superseded]) or (is_unlisted and (draft.folder / path).exists()):
            ours[path] = digest(home / path)
    files = {path: own for path, own in listed.items() if not _lies_in(path, names)} | _digests(draft, names)
    is_all_listed = set(draft.record["entries"]) <= set(names)
    write_record(
        draft.folder, draft.record | {"files": files, "unlisted_until": 0 if is_all_listed else unlisted_until}
    )
    switch(home, [*names, RECORD], ours, [ANALYZER])


def inert(table: pd.DataFrame) -> pd.DataFrame:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def plain(value: Any) -> Any:
        is_formula = isinstance(value, str) and (
            value[:1] in ("\t", "\r") or value.lstrip()[:1] in ("=", "+", "-", "@")
        )
        return f"'{value}" if is_formula else value

    safe = table.copy()
    for name in table:
        if not pd.api.types.is_numeric_dtype(table[name]):
            safe[name] = pd.Series([plain(value) for value in table[name]], table.index, object)
    return safe.rename(columns=plain)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, with its text made `inert`."""
    with writing(path) as file:
        inert(table).to_csv(file, index=False, encoding="utf-8")
