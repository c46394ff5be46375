"""Make one result, one model and one table of sections that were sorted apart, in which each cell is one unit."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from si_mci4sc.base.arrays import Bools, Ints, rows_by_label
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.groups import joined_model, joined_results
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MODEL_FILE, TABLE_FILE, Results, load_results
from si_mci4sc.sorter.engine.stored_table import StoredTable
from si_mci4sc.sorter.engine.tiling import table_in_the_whole
from si_mci4sc.sorter.learning.borders import kept_at_borders
from si_mci4sc.sorter.learning.tiles import Tile
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, ROW, SpikeTable, load_layout
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units
from si_mci4sc.sorter.units.parts import SURELY, TAIL, find_parts


def stitched(
    kind: type[Model], source: Source, sections: Sequence[Tile], folders: Sequence[Path], radius_um: float, folder: Path
) -> Results:
    """Join what lies in the sections' folders. The model and the table go into `folder`."""
    models = [kind.load(own / MODEL_FILE) for own in folders]
    results = joined_results(
        [_named(load_results(own), one) for own, one in zip(folders, sections, strict=True)], sections
    )
    model, order = joined_model(models, sections)
    counts, units = [len(one.templates) for one in models], len(results.unit_ids)
    origins = np.repeat(np.arange(len(sections)), counts)[order]

    # A unit goes with its own template, and a template of the background by itself.
    deciding = np.flatnonzero((np.arange(len(order)) < units) | (model.units == BACKGROUND))
    is_kept = np.zeros(len(order), bool)
    is_kept[deciding] = kept_at_borders(
        [model.templates[u] for u in deciding], origins[deciding], [one.core for one in sections]
    )
    is_kept = np.where(model.units == BACKGROUND, is_kept, is_kept[model.units])
    is_echo = _echoes(model, results, np.flatnonzero(is_kept[:units]), origins, source)

    mains = np.array(
        [u for u in np.argsort(results.final_quality != "good", kind="stable") if is_kept[u] & ~is_echo[u]], int
    )
    numbers = np.full(units + 1, BACKGROUND)  # the last is the background's
    numbers[mains] = np.arange(len(mains))
    is_part = np.append(is_echo, False)[model.units]
    model = replace(model, roles=np.where(is_part, TAIL, model.roles))
    model, again = model.with_units(Units(numbers[model.units], model.peak_lags, mains, model.is_good & ~is_part))
    model, order = model.select(np.flatnonzero(is_kept[again])), order[again][is_kept[again]]
    model.save(folder / MODEL_FILE)

    paths = [own / TABLE_FILE for own in folders]
    if all(path.exists() for path in paths) and len(order) <= np.iinfo(ROW["template"]).max:
        places = np.full(sum(counts), NO_TEMPLATE)
        places[order] = np.arange(len(order))
        layout, table = model.layout(source, radius_um), StoredTable(())
        for path, section, own in zip(paths, sections, np.split(places, np.cumsum(counts)[:-1]), strict=True):
            move = partial(_owned, section=section, places=own, old=load_layout(path), new=layout)
            table += StoredTable.of([path]).then(move)
        deque(table.saved(folder / TABLE_FILE, layout), maxlen=0)
    return results.of_units(mains)


def _named(results: Results, section: Tile) -> Results:
    where = f"On the {len(section.core)} channels from index {section.core[0]}: "
    return replace(results, warnings=tuple(where + note for note in results.warnings))


def _echoes(model: Model, results: Results, units: Ints, origins: Ints, source: Source) -> Bools:
    """Tell which of some units fire only at exact lags from larger ones of other sections: they are the same spikes."""
    times, by_unit = model.clock(results.spikes), rows_by_label(results.spikes["unit_index"], len(results.unit_ids))
    templates, trains = [model.templates[u] for u in units], [times[by_unit[u]] for u in units]
    is_echo, parts = (
        np.zeros(len(results.unit_ids), bool),
        find_parts(model.setting(source), templates, trains, Workers()),
    )
    is_echo[units] = (parts.odds > SURELY) & (origins[units] != origins[units[parts.leaders[:, 0]]])
    return is_echo


def _owned(table: SpikeTable, section: Tile, places: Ints, old: Layout, new: Layout) -> SpikeTable:
    """Keep the rows that a section owns, in the templates, the channels and the window of the whole."""
    is_peak = table.rows["template"] == NO_TEMPLATE
    is_owned = np.isin(section.channels, section.core)[table.rows["channel"]]
    table = table.select(
        np.where(is_peak, is_owned, np.append(places, NO_TEMPLATE)[table.rows["template"]] != NO_TEMPLATE)
    )
    return table_in_the_whole(table, section.channels, places, old, new)
