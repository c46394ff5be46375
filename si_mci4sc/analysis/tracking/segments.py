"""Sort a recording epoch by epoch if its cells change between segments, and link the epochs as days are."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.analysis.tracking.cells import Tracker
from si_mci4sc.analysis.tracking.days import Day
from si_mci4sc.analysis.tracking.epochs import find_epochs
from si_mci4sc.analysis.tracking.joining import Epoch, in_order, joined, last_model, renumbered
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MODEL_FILE, PARTS_FOLDER
from si_mci4sc.sorter.traces.source import Source

_COMPARING_COST = 0.05  # of the whole run, for the time left


def sort_in_epochs(
    sort: Callable[[Source, Any, Workers, Path], Findings],
    kind: type[Model],
    source: Source,
    params: SharedParams,
    workers: Workers,
    folder: Path,
) -> Findings:
    """Just `sort`, if the cells never change. Otherwise the model in `folder` is that of the last epoch."""
    workers.progress.plan({"comparing segments": _COMPARING_COST, "the rest": 1 - _COMPARING_COST})
    with workers.progress.stage("comparing segments"):
        runs = find_epochs(source, params, workers)
    source.faults.clear()  # the sorter finds them again, and the result must not depend on what was compared
    if len(runs) == 1:
        return sort(source, params, workers, folder)

    names = [f"segment {run[0]}" if len(run) == 1 else f"segments {run[0]} to {run[-1]}" for run in runs]
    workers.progress.plan({name: sum(source.lengths[i] for i in run) for name, run in zip(names, runs, strict=True)})
    tracker, epochs = Tracker(source.positions), []
    for run, name in zip(runs, names, strict=True):
        part, own = source.part(run), folder / PARTS_FOLDER / f"from-{run[0]}"
        own.mkdir(parents=True, exist_ok=True)
        with workers.progress.stage(name):
            found = sort(part, params, workers, own)
        source.faults |= {(run[0], i): renumbered(table, run) for i, table in enumerate(part.faults.values())}

        day = Day.of_results(source.positions, found.results(part, kind.sorter_name), np.array(part.lengths))
        known, links = tracker.cells, tracker.add(day)
        counts = np.array([len(train) for train in day.trains], np.int64)
        probabilities = np.where(links.cells < known, links.probabilities, 1)
        epochs.append(Epoch(run, found, own / MODEL_FILE, counts, links.cells, probabilities, links.shifts))

    epochs, is_good = in_order(epochs, tracker.cells)
    last_model(kind, epochs, is_good).save(folder / MODEL_FILE)
    lone = int((np.bincount(np.concatenate([one.cells for one in epochs])) == 1).sum())
    note = (
        f"The cells change between segments, so these were sorted apart and then linked: {', '.join(names)}. "
        f"Of {tracker.cells} units, {lone} lie in just one of those, and may be cells that were not known again. "
        "Set track_segments=False to sort all together."
    )
    return joined(source, epochs, is_good)._replace(notes=(note,))
