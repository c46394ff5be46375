"""A spike sorter for SpikeInterface that resolves collisions, on a CPU.

Importing the package registers it: `spikeinterface.sorters.run_sorter("mci4sc", recording)`.
"""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from types import ModuleType as _ModuleType

from si_mci4sc.commands.library import curate
from si_mci4sc.plugin.cutouts import SortedCutouts, sort_cutouts
from si_mci4sc.plugin.live import LiveSorter
from si_mci4sc.plugin.loading.registration import register as _register
from si_mci4sc.plugin.motion import get_motion
from si_mci4sc.plugin.preprocessors import ica_backproject, ica_sources, subtract_templates
from si_mci4sc.plugin.sorting.recovery import recover_units
from si_mci4sc.plugin.sorting.resuming import resume
from si_mci4sc.plugin.tracks import Tracks, track_units
from si_mci4sc.sorter.engine.folders import read_results
from si_mci4sc.sorter.engine.results import Results

__all__ = [
    "LiveSorter",
    "Results",
    "SortedCutouts",
    "Tracks",
    "curate",
    "get_motion",
    "ica_backproject",
    "ica_sources",
    "read_results",
    "recover_units",
    "resume",
    "sort_cutouts",
    "subtract_templates",
    "track_units",
]
__version__ = _version("si-mci4sc")

_register()


def __getattr__(name: str) -> _ModuleType:
    """`lfp` and `widgets` are slow to import, so that waits until they are used."""
    if name in ("lfp", "widgets"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
