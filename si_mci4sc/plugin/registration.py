"""Enter the plugin in SpikeInterface's registries, which have no entry point and must be changed in place."""

from functools import partial
from typing import Any

from spikeinterface.core import sortinganalyzer
from spikeinterface.preprocessing import pipeline, preprocessing_classes
from spikeinterface.sorters import launcher, runsorter, sorterlist

from si_mci4sc.plugin.ica import ComputeIca
from si_mci4sc.plugin.noise_model import ComputeNoiseModel
from si_mci4sc.plugin.pouzat_tests import ComputePouzatTests
from si_mci4sc.plugin.preprocessors import PREPROCESSORS
from si_mci4sc.plugin.sorters import SORTERS


class _Plugin:
    """Stands for this package in a pickle. Unpickling imports it, or gives None where it is not installed."""

    def __reduce__(self) -> tuple[Any, ...]:
        from pydoc import safeimport

        return safeimport, ("si_mci4sc",)


def register() -> None:
    """Make the sorters, the preprocessors and the extensions known. Calling this again changes nothing."""
    others = [other for other in sorterlist.sorter_full_list if other.sorter_name not in SORTERS]
    sorterlist.sorter_full_list[:] = [*others, *SORTERS.values()]
    sorterlist.sorter_dict.update(SORTERS)
    for kind, function in PREPROCESSORS.items():
        preprocessing_classes.preprocessor_dict[kind.__name__] = function
        pipeline.pp_names_to_functions[function.__name__] = function
    for extension in (ComputeNoiseModel, ComputePouzatTests, ComputeIca):
        sortinganalyzer.register_result_extension(extension)
        sortinganalyzer._builtin_extensions[extension.extension_name] = "si_mci4sc"
    # Job engines send their workers this function and the job, and nothing else that could register a sorter there.
    launcher.run_sorter = partial(runsorter.run_sorter)
    vars(launcher.run_sorter).update(__name__="run_sorter", plugin=_Plugin())
