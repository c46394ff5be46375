"""Bring back a result that a killed run of folder format 1 or 2 has left in an `earlier-*` folder.

Those runs moved the result aside, with a copy of its record, and wrote the new one in its place.
"""

import shutil
import warnings
from pathlib import Path

from si_mci4sc.base.storage import writing
from si_mci4sc.base.switching import remove
from si_mci4sc.files.record import RECORD, is_unfinished, read_record
from si_mci4sc.sorter.engine.folders import EARLIER


def put_back(folder: Path) -> None:
    """Restore the result that is set aside in a folder that is held, unless a later run has finished there."""
    record = read_record(folder)
    found = sorted((one for one in folder.glob(EARLIER) if read_record(one)), key=lambda one: -one.stat().st_mtime)
    earlier = next((one for one in found if not record or is_unfinished(record) or record == read_record(one)), None)
    if not earlier:
        return
    if record != read_record(earlier):
        for name in (record or {}).get("replaces", (record or {}).get("entries", [])):
            for entry in (one for one in folder.iterdir() if one.name in (name, f"{name}.partial")):
                remove(entry)
        with writing(folder / RECORD) as file:
            file.write((earlier / RECORD).read_bytes())
    for entry in (one for one in list(earlier.iterdir()) if one.name != RECORD):
        entry.rename(folder / entry.name)
    shutil.rmtree(earlier)
    warnings.warn(f"A run into {folder} did not finish. The result before it is back in place.", stacklevel=2)
