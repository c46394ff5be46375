"""Entries of a folder are made aside, and then take the place of the old ones at once.

The new entries are written into `.draft/`. Renaming that folder to `.switch/` is the moment at which they take effect.
They are then moved into place one by one. Readers find each through `current` meanwhile, and if the process is killed,
the next one finishes the moves. An old file is deleted only if it is known to be ours. Any other goes to `kept/`.
"""

import gc
import json
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from si_mci4sc.base.storage import check_version, writing

DRAFT, SWITCH, KEPT = ".draft", ".switch", "kept"
_PLAN, _OLD, _FORMAT_VERSION = ".plan.json", ".old", 1
_DIGESTED = 2**26  # bytes at the start of a file


def digest(path: Path) -> str:
    """Return a short text that changes when a file does. Of a large file, only the size and the start count."""
    with path.open("rb") as file:
        return f"{path.stat().st_size}-{zlib.crc32(file.read(_DIGESTED)):08x}"


def files_in(folder: Path, name: str) -> Iterator[str]:
    """List the files of one entry of a folder, as paths within that folder. Links are listed, and not followed."""
    if (path := folder / name).is_dir() and not path.is_symlink():
        for child in sorted(path.iterdir()):
            yield from files_in(folder, f"{name}/{child.name}")
    elif os.path.lexists(path):
        yield name


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


def keeping_place(folder: Path) -> Path:
    """Choose a new place under `kept/`, named by the time, for files that have to make way."""
    date = datetime.now().strftime("%Y-%m-%d-%H%M%S")
    places = (folder / KEPT / (date + f"-{number}" * (number > 1)) for number in count(1))
    return next(place for place in places if not place.exists())


def move(path: Path, target: Path) -> None:
    """Rename a file or a folder, and make the folders that the target needs."""
    target.parent.mkdir(parents=True, exist_ok=True)
    path.rename(target)


def _plan(folder: Path) -> dict[str, Any] | None:
    try:
        plan: dict[str, Any] = json.loads((folder / SWITCH / _PLAN).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    check_version(plan["format_version"], folder / SWITCH, _FORMAT_VERSION)
    return plan


def current(folder: Path, name: str) -> Path:
    """Return where the newest version of an entry lies, even in the middle of a switch. It may not exist."""
    plan, new = _plan(folder), folder / SWITCH / name
    return new if plan and (name in plan["gone"] or new.exists()) else folder / name


def switch(folder: Path, names: Sequence[str], ours: Mapping[str, str], shared: Collection[str] = ()) -> None:
    """Put the draft's entries of these names in place, in their order. A name that the draft lacks is taken away.

    `ours` has the digest of each old file that may be deleted. Other programs add to the `shared` entries, and what
    they have put directly into one of those stays where it is.
    """
    draft = folder / DRAFT
    plan = {"names": names, "gone": [name for name in names if not (draft / name).exists()], "shared": list(shared)}
    with writing(draft / _PLAN) as file:
        file.write(json.dumps({"format_version": _FORMAT_VERSION, "ours": dict(ours)} | plan).encode())
    gc.collect()  # Windows moves no folder with an open file, and a recording closes its own only when collected
    draft.rename(folder / SWITCH)
    finish_switch(folder)


def finish_switch(folder: Path) -> None:
    """Take the remaining steps of a switch, in a folder that is held. Each step can be taken again after a kill."""
    if plan := _plan(folder):
        (old := folder / SWITCH / _OLD).mkdir(exist_ok=True)
        for name in plan["names"]:
            new, place = folder / SWITCH / name, folder / name
            if os.path.lexists(place) and (new.exists() or name in plan["gone"]):
                move(place, Path(tempfile.mkdtemp(dir=old)) / name)
            if new.exists():
                move(new, place)
        _clear_away(folder, sorted(old.iterdir()), plan)
        (folder / SWITCH / _PLAN).unlink()
    remove(folder / SWITCH)


def _clear_away(folder: Path, retired: list[Path], plan: dict[str, Any]) -> None:
    """Delete our old files, and save the others."""
    kept, saved = keeping_place(folder), []
    for old in retired:
        for name in [name for entry in old.iterdir() for name in files_in(old, entry.name)]:
            if (old / name).is_file() and plan["ours"].get(name) == digest(old / name):
                (old / name).unlink()
        for entry in (one for one in plan["shared"] if (old / one).is_dir() and (folder / one).is_dir()):
            for name in [f"{entry}/{child.name}" for child in (old / entry).iterdir()]:
                if any(files_in(old, name)) and not (folder / name).exists():
                    move(old / name, folder / name)
        for name in [name for entry in old.iterdir() for name in files_in(old, entry.name)]:
            kept = keeping_place(folder) if (kept / name).exists() else kept
            move(old / name, kept / name)
            saved.append(name)
    if saved:
        names = saved[0] + f" and {len(saved) - 1} more files" * (len(saved) > 1)
        warnings.warn(f"What si-mci4sc did not write was in the way, and is now in {kept}: {names}.", stacklevel=2)
