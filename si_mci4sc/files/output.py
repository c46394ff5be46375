"""An output folder that is ours to write, and CSV that a spreadsheet shows as it is."""

import gc
import json
import shutil
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from si_mci4sc.base.storage import check_version, writing

RECORD = "si-mci4sc.json"
_FORMAT_VERSION = 1


def read_record(folder: Path) -> dict[str, Any] | None:
    """What a command noted in a folder that it made, or None for any other folder."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        version = int(record["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_version(version, folder, _FORMAT_VERSION)
    return dict(record)


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    with writing(folder / RECORD) as file:
        file.write(json.dumps(record, indent=2).encode())


def check_output(folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path]) -> list[str]:
    """The entries of a folder that writing `names` replaces. They must be ours, and the user must have asked."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return []
    record = read_record(folder)
    if record is None:
        raise ValueError(
            f"{folder} exists and was not made by this command, so it is left alone. Give another --output."
        )
    if not overwrite:
        raise ValueError(f"{folder} holds an earlier result. Give another --output, or --overwrite to replace it.")
    ours = [entry.name for entry in folder.iterdir() if entry.name in record.get("entries", [])]
    if foreign := [name for name in names if name not in ours and (folder / name).exists()]:
        raise ValueError(f"{folder / foreign[0]} was not made by this command. Move it, or give another --output.")
    if used := [path for path in inputs for name in ours if path.resolve().is_relative_to((folder / name).resolve())]:
        raise ValueError(f"{used[0]} is an input, and would be replaced. Give another --output.")
    return ours


@contextmanager
def claimed(folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path]) -> Iterator[dict[str, Any]]:
    """Make room for `names`, and give the record to add to. An earlier result comes back if this one fails."""
    replaced = check_output(folder, names, overwrite, inputs)
    folder.mkdir(parents=True, exist_ok=True)
    earlier = Path(tempfile.mkdtemp(prefix="earlier-", dir=folder)) if replaced else None
    for name in [*replaced, RECORD] if earlier else []:
        (folder / name).rename(earlier / name)  # type: ignore[operator]
    record = {"format_version": _FORMAT_VERSION, "entries": list(names)}
    try:
        _write_record(folder, record)
        yield record
        _write_record(folder, record)
    except BaseException as error:
        if earlier:
            traceback.clear_frames(error.__traceback__)  # they hold files open, which Windows would then not remove
            gc.collect()
            for entry in (folder / name for name in [*names, RECORD]):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink(missing_ok=True)
            for entry in list(earlier.iterdir()):
                entry.rename(folder / entry.name)
            earlier.rmdir()
        raise
    if earlier:
        shutil.rmtree(earlier)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and (
            value[:1] in ("\t", "\r") or value.lstrip()[:1] in ("=", "+", "-", "@")
        )
        return f"'{value}" if is_formula else value

    safe = table.copy()
    for name in table:
        if not pd.api.types.is_numeric_dtype(table[name]):
            safe[name] = pd.Series([inert(value) for value in table[name]], table.index, object)
    with writing(path) as file:
        safe.rename(columns=inert).to_csv(file, index=False, encoding="utf-8")
