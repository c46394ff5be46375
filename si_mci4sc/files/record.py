"""The record by which a command knows a folder that it has made, and the files in it."""

import json
from pathlib import Path
from typing import Any

from si_mci4sc.base.storage import check_version, writing

RECORD, UNFINISHED = "si-mci4sc.json", "unfinished"
_FORMAT_VERSION = 3


def read_record(folder: Path) -> dict[str, Any] | None:
    """Return what a command noted in a folder that it made, or None for any other folder."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        version = int(record["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_version(version, folder, _FORMAT_VERSION)
    return dict(record)


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Store a folder's record, stamped with the format version."""
    with writing(folder / RECORD) as file:
        file.write(json.dumps(record | {"format_version": _FORMAT_VERSION}, indent=2).encode())


def is_unfinished(record: dict[str, Any]) -> bool:
    """Tell whether the run of a record has not ended. In format 1, only a finished `sort` has a title."""
    return UNFINISHED in record or ("sorting" in record.get("entries", []) and "title" not in record)
