"""Sort an array section by section, each as a recording of its own, so that neither time nor memory outgrows it.

A section is an island, such as a shank or a tetrode. One that is too large is halved as a probe is into tiles, and its
sections then have halos. A section learns by tiles, and has its own motion, table and judgement.
"""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.classification import CHANNEL_SECONDS
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.pipeline import FIRST_MODEL
from si_mci4sc.sorter.engine.results import MANIFEST, MODEL_FILE, PARTS_FOLDER, Results, write_results
from si_mci4sc.sorter.engine.stitching import stitched
from si_mci4sc.sorter.learning.tiles import LARGEST_CORE, Tile, halved
from si_mci4sc.sorter.table.features import MOST_SLOTS
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.islands import islands_of
from si_mci4sc.sorter.traces.noise import NEIGHBOURS
from si_mci4sc.sorter.traces.parting import parted
from si_mci4sc.sorter.traces.source import Source

Sort = Callable[[Source, Workers, Path], Findings]
_LARGEST_SECTION = 512  # channels of its core
_SECTIONS = "sections"  # their folder, among the unfinished parts
_FEW = 4  # sections that may each read the whole file
_PASSES, _SPARE_CHANNELS, _IN_PYTHON = 3, 4, 0.6  # a small section's work: see `Workers.wants_processes`
_PARTING_COST = 0.1  # against sorting


def sections_of(source: Source, params: SharedParams, workers: Workers) -> list[Tile]:
    """Divide a recording's channels. Every channel is in one core."""
    sections = []
    for island in islands_of(source, params.band, params.radius_um, workers):
        if len(island) <= _LARGEST_SECTION:
            sections.append(Tile(island, island))
            continue
        positions = source.positions[island]
        nearest = KDTree(positions).query(positions, MOST_SLOTS, distance_upper_bound=2 * params.radius_um)[1]
        halves = halved(positions, np.where(nearest < len(island), nearest, -1), _LARGEST_SECTION)
        sections += [Tile(island[core], island[channels]) for core, channels in halves]
    return sections


def sort_in_sections(
    sort: Sort, kind: type[Model], source: Source, params: SharedParams, workers: Workers, folder: Path
) -> Results:
    """Sort each section that an earlier attempt has not finished, and leave one model and one table in the folder."""
    home = folder / PARTS_FOLDER / _SECTIONS
    is_begun_whole = not home.exists() and any(
        path.exists() for path in (folder / MODEL_FILE, folder / PARTS_FOLDER / FIRST_MODEL)
    )
    if is_begun_whole or len(sections := sections_of(source, params, workers)) == 1:
        return sort(source, workers, folder).results(source, kind.sorter_name)
    folders = [home / f"{one.core[0]}+{len(one.core)}" for one in sections]
    missing = [index for index, own in enumerate(folders) if not (own / MANIFEST).exists()]
    small = [index for index in missing if len(sections[index].channels) <= LARGEST_CORE]
    large = {f"section {index + 1} of {len(sections)}": index for index in missing if index not in small}
    sizes = np.array([len(one.channels) for one in sections])
    is_parted = bool(small) and (sizes.min() < NEIGHBOURS or (sizes <= LARGEST_CORE).sum() > _FEW)
    costs = {"parting the electrodes": _PARTING_COST * sizes.sum() * is_parted, "sorting": sizes[small].sum()}
    workers.progress.plan(costs | {label: sizes[index] for label, index in large.items()})

    task, channels = partial(_sort_section, sort, kind.sorter_name), [sections[index].channels for index in small]
    if small:
        sources = parted(source, channels, home / "copies", workers) if is_parted else map(source.of_channels, channels)
        seconds = (
            _PASSES * CHANNEL_SECONDS * (sizes[small] + _SPARE_CHANNELS).sum() * len(Grid(source.rate).chunks(source))
        )
        items = [(part, folders[index]) for part, index in zip(sources, small, strict=True)]
        workers.gather(workers.apart(task, items, workers.wants_processes(seconds, _IN_PYTHON)), len(small), "sorting")
        shutil.rmtree(home / "copies", ignore_errors=True)
    for label, index in large.items():
        with workers.progress.stage(label):
            task((source.of_channels(sections[index].channels), folders[index]), workers)
    return stitched(kind, source, sections, folders, params.radius_um, folder)


def _sort_section(sort: Sort, sorter_name: str, section: tuple[Source, Path], workers: Workers) -> None:
    source, folder = section
    folder.mkdir(parents=True, exist_ok=True)
    write_results(folder, sort(source, workers, folder).results(source, sorter_name))
    shutil.rmtree(folder / PARTS_FOLDER, ignore_errors=True)
