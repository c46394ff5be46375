"""A spike sorter for SpikeInterface that resolves collisions, on a CPU.

Importing the package registers it: `spikeinterface.sorters.run_sorter("mci4sc", recording)`.
"""

from importlib.metadata import version as _version

from si_mci4sc.core.results import Results, read_results
from si_mci4sc.plugin.preprocessors import ica_backproject, ica_sources, subtract_templates
from si_mci4sc.plugin.recovery import recover_units
from si_mci4sc.plugin.registration import register as _register
from si_mci4sc.plugin.resuming import resume

__all__ = ["Results", "ica_backproject", "ica_sources", "read_results", "recover_units", "resume", "subtract_templates"]
__version__ = _version("si-mci4sc")

_register()
