"""What the commands do, for a program. The work is imported when it starts, so that `import si_mci4sc` stays quick."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseSorting


def curate(
    folder: str | os.PathLike[str],
    curation: str | os.PathLike[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    undo: bool = False,
    redo: bool = False,
) -> BaseSorting:
    """Take a person's edits into a sorting, and judge the units that they change. The automatic result is kept.

    Parameters
    ----------
    folder
        One that `si-mci4sc sort` wrote, whose tables, analyzer, NWB file and report are written anew; or that of
        `run_sorter` with one of our sorters.
    curation
        In SpikeInterface's format: a JSON file, a dict, or a list of steps. None takes the edits that Phy and
        spikeinterface-gui have saved into the folder.
    undo, redo
        Take the last curation back instead, or make the one that was last undone again.

    Returns
    -------
    BaseSorting
        The curated one. A person's labels are properties such as `manual_quality`, beside our `quality`.
    """
    from si_mci4sc.commands.curate import Request, run_curate
    from si_mci4sc.commands.session import Session

    with Session.holding(Path(folder)) as session:
        run_curate(session, Request(curation, undo, redo))
        return session.stored_sorting()
