"""What a check found, as it is kept in a folder."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import rows_by_label
from si_mci4sc.base.storage import check_version, writing
from si_mci4sc.sorter.engine.results import Results

CHECK, _FORMAT_VERSION = "check.json", 1


class Check(NamedTuple):
    """Units go by a digest of their spikes, so that those which curation leaves alone keep their scores."""

    sorters: list[str]  # ours first
    seconds: float
    rounds: int
    scores: dict[str, dict[str, float]]  # by column, and by unit
    failures: list[str]

    def columns(self, results: Results) -> dict[str, list[float]]:
        """For a table of units."""
        keys = unit_keys(results)
        return {name: [own.get(key, np.nan) for key in keys] for name, own in self.scores.items()}

    def save(self, folder: Path) -> None:
        """Into the command's folder."""
        with writing(folder / CHECK) as file:
            file.write(json.dumps({"format_version": _FORMAT_VERSION} | self._asdict(), indent=1).encode())

    @classmethod
    def load(cls, folder: Path) -> "Check | None":
        """If there is one."""
        if not (folder / CHECK).exists():
            return None
        stored = json.loads((folder / CHECK).read_bytes())
        check_version(stored.pop("format_version"), folder / CHECK, _FORMAT_VERSION)
        return cls(**stored)


def unit_keys(results: Results) -> list[str]:
    """Of each unit."""
    samples = results.spikes["sample_index"].astype("<i8")
    by_unit = rows_by_label(results.spikes["unit_index"], len(results.unit_ids))
    return [hashlib.sha256(samples[rows].tobytes()).hexdigest()[:16] for rows in by_unit]
