"""Enter the plugin in SpikeInterface's registries, which have no entry point and must be changed in place."""

from typing import Any

from spikeinterface.core import sortinganalyzer
from spikeinterface.preprocessing import pipeline, preprocessing_classes
from spikeinterface.sorters import launcher, runsorter, sorterlist

from si_mci4sc.plugin.ica import ComputeIca
from si_mci4sc.plugin.noise_model import ComputeNoiseModel
from si_mci4sc.plugin.pouzat_tests import ComputePouzatTests
from si_mci4sc.plugin.preprocessors import PREPROCESSORS
from si_mci4sc.plugin.sorters import SORTERS

# What a job runs in a process that may never have imported the plugin, or may not have it.
_IN_ANOTHER_PROCESS = (
    "__import__('importlib.util').util.find_spec('si_mci4sc') and __import__('si_mci4sc') and False"
    " or __import__('spikeinterface.sorters.launcher').sorters.launcher.run_sorter"
)


class _RunSorter:
    """`run_sorter` for `run_sorter_jobs`: a worker that unpickles it registers the plugin first."""

    __name__ = "run_sorter"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return runsorter.run_sorter(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return eval, (_IN_ANOTHER_PROCESS, {})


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
    launcher.run_sorter = _RunSorter()
