"""Read and write the files in which a Phy folder holds its clusters and their labels."""

import csv
import io
import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.storage import writing
from si_mci4sc.base.switching import digest, remove
from si_mci4sc.base.text import NoHeader, read_table

CLUSTERS, _INFO = "spike_clusters.npy", "cluster_info.tsv"
GROUP, VERSION, UNSORTED = "group", "mci4sc_version", "unsorted"  # two headings, and the group of no label
_CACHE, _LAYOUT = ".phy", "state.json"  # Phy's cache, and the one file in it that holds a person's settings
_NEXT, _PLAN = ".si-mci4sc", ".plan.json"  # where new files wait, and the digests of those and of the old ones
_MOVED = re.compile(r"Change metadata_group for clusters ([\d, ]+) to (\w+)\.")  # a line of phy.log
Column = dict[int, str]  # by cluster
Tables = dict[str, dict[str, Column]]  # by file, and by heading


def table_of(heading: str) -> str:
    """Return the name of the file in which Phy saves a column."""
    return f"cluster_{heading}.tsv"


def is_phys_own(name: str) -> bool:
    """Tell whether a table has a name that Phy saves under. We rewrite no other."""
    return bool(re.fullmatch(r"cluster_.*\.tsv", name))


def _read_table(path: Path) -> dict[str, Column]:
    is_of_clusters = path.name.startswith("cluster_")  # in any other file, an id may be a trial's
    try:
        table = read_table(
            path,
            {"cluster_id": ("clusterid", "cluster", *["id"] * is_of_clusters)},
            ["cluster_id"],
            (),
            may_be_empty=True,
        )
    except NoHeader:
        table = None
    if not (table and table.columns):
        if is_of_clusters and path.stat().st_size:
            raise ValueError(f"{path} has no heading cluster_id. Put one above the clusters' numbers.")
        return {}
    key, clusters = table.columns["cluster_id"], list[int]()
    rows: dict[int, list[str]] = {}
    for (line, row), cell in zip(table.rows, table.cells(key), strict=True):
        if not re.fullmatch(r"\d{1,9}([.,]0+)?", cell):
            raise table.fault(line, f"{cell[:40]!r} is no cluster's number. Correct it, or remove the row.")
        clusters.append(int(re.split("[.,]", cell)[0]))
        if rows.setdefault(clusters[-1], row) != row:
            raise table.fault(line, f"cluster {clusters[-1]} has another row, which differs. Remove one of them.")
    return {
        heading: {cluster: text for cluster, text in zip(clusters, table.cells(place), strict=True) if text}
        for place, heading in enumerate(table.headings)
        if place != key and heading
    }


def _version(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _versions(folder: Path) -> dict[str, tuple[int, int, int]]:
    """Return the files that a person's edits can be in, each with what changes when it is saved."""
    tables = [one for one in sorted(folder.iterdir()) if one.suffix.casefold() in (".csv", ".tsv")]
    return {one.name: _version(one) for one in (folder / CLUSTERS, *tables) if not one.name.startswith((".", "~$"))}


def _digests(folder: Path) -> dict[str, str]:
    return {name: digest(folder / name) for name in _versions(folder)}


@dataclass
class PhyFolder:
    """An exported folder as it was read. Arrays go by the spikes of the automatic result."""

    path: Path
    rows: Ints  # of the spikes in Phy's files
    exported: Ints  # the cluster that each was in at first
    clusters: Ints
    tables: Tables
    moves: Column  # the group to which Phy's log says that a person last moved each cluster
    digests: dict[str, str]  # of the files that edits can be in

    @classmethod
    def read(cls, path: Path, spikes: np.ndarray) -> "PhyFolder":
        """Read the folder that these spikes were exported to. Units with no spike got no cluster."""
        versions, exported = _versions(path), np.unique(spikes["unit_index"], return_inverse=True)[1]
        times, templates, clusters = (
            np.load(path / f"spike_{name}.npy").ravel() for name in ("times", "templates", "clusters")
        )
        ours, theirs = np.lexsort((exported, spikes["sample_index"])), np.lexsort((templates, times))
        if not all(
            np.array_equal(a[ours], b[theirs]) for a, b in ((spikes["sample_index"], times), (exported, templates))
        ):
            raise ValueError(
                f"{path} is of another sorting: its spikes differ. Give the folder that it was exported to."
            )
        if len(clusters) != len(times) or clusters.dtype.kind not in "iu" or clusters.min() < 0:
            raise ValueError(f"{path / CLUSTERS} does not give each spike a cluster. Save again in Phy.")
        tables = {
            name: _read_table(path / name)
            for name in versions
            if Path(name).stem != Path(_INFO).stem and name != CLUSTERS
        }
        said = (path / "phy.log").read_text("latin-1") if (path / "phy.log").is_file() else ""
        moves = {int(one): word for listed, word in _MOVED.findall(said) for one in listed.split(",")}
        digests = _digests(path)
        if _versions(path) != versions:
            raise ValueError(f"Phy is saving into {path} at this moment. Give the command again.")
        rows = theirs[np.argsort(ours)]
        return cls(path, rows, exported, clusters[rows].astype(np.int64), tables, moves, digests)

    @property
    def was_saved(self) -> bool:
        """Whether Phy has saved since the folder was last written by us."""
        return _INFO in self.digests

    def copy_to(self, target: Path) -> None:
        """Keep a copy of the files that hold edits."""
        target.mkdir(parents=True)
        for name in self.digests:
            shutil.copy2(self.path / name, target / name)

    def become(self, new: "PhyFolder") -> None:
        """Write the clusters and the tables of `new` aside, and then move them into place, unless Phy saves."""
        numbers, is_regrouped = np.unique(new.clusters), not np.array_equal(new.clusters, self.clusters)
        names = [
            one for one in new.tables if is_phys_own(one) and (is_regrouped or new.tables[one] != self.tables.get(one))
        ]
        remove(aside := self.path / _NEXT)
        aside.mkdir()
        for name in names:
            (aside / name).write_bytes(_as_text(new.tables[name], numbers))
        if is_regrouped:
            np.save(aside / CLUSTERS, new.clusters[np.argsort(self.rows)].astype(np.int32))
        with writing(aside / _PLAN) as file:
            digests = {one.name: digest(one) for one in aside.glob("[!.]*")}
            file.write(json.dumps({"old": self.digests, "new": digests}).encode())
        finish_rewriting(self.path)


def finish_rewriting(folder: Path) -> None:
    """Move what was written aside into place, even after a kill. If Phy has saved since, its files stay instead."""
    if (path := folder / _NEXT / _PLAN).exists():
        old, new = map(json.loads(path.read_bytes()).get, ("old", "new"))
        versions, found = _versions(folder), _digests(folder)
        if all(found.get(name) in (old.get(name), new.get(name)) for name in {*found, *old}):
            if CLUSTERS in new:
                _clear_cache(folder)
            # SpikeInterface reads Phy's summary in place of the tables. The version comes last.
            for name in [_INFO, *sorted(new, key=lambda name: (name == table_of(VERSION), name == CLUSTERS))]:
                if _versions(folder) != versions:
                    break
                if name == _INFO and versions.pop(name, None):
                    (folder / name).unlink()
                elif (aside := folder / _NEXT / name).exists():
                    versions[name] = _version(aside)
                    aside.replace(folder / name)
        path.unlink()
    remove(folder / _NEXT)


def _clear_cache(folder: Path) -> None:
    """Phy trusts its cache of each cluster's spikes over the clusters' own file."""
    cache = folder / _CACHE
    for entry in list(cache.iterdir()) if (cache / _LAYOUT).exists() else [cache]:
        if entry.name != _LAYOUT:
            remove(entry)


def _as_text(table: dict[str, Column], clusters: Ints) -> bytes:
    """Every cluster gets a row, since SpikeInterface leaves out one that any table lacks."""
    rows = [(cluster, *(column.get(cluster, "") for column in table.values())) for cluster in clusters.tolist()]
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows([("cluster_id", *table), *rows])
    return text.getvalue().encode()
