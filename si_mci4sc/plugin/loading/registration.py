"""Enter the plugin in SpikeInterface's registries, which have no entry point and must be changed in place."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import UnitsAggregationSorting, sortinganalyzer
from spikeinterface.preprocessing import pipeline, preprocessing_classes
from spikeinterface.sorters import launcher, runsorter, sorterlist

from si_mci4sc.plugin.extension import Extension, safely
from si_mci4sc.plugin.ica import ComputeIca
from si_mci4sc.plugin.noise_model import ComputeNoiseModel
from si_mci4sc.plugin.pouzat_tests import ComputePouzatTests
from si_mci4sc.plugin.preprocessors import PREPROCESSORS
from si_mci4sc.plugin.sorting.sorters import SORTERS

_EXTENSIONS: dict[str, type[Extension]] = {
    kind.extension_name: kind for kind in (ComputeNoiseModel, ComputePouzatTests, ComputeIca)
}
_COMPUTE = safely(sortinganalyzer.SortingAnalyzer.compute_one_extension, _EXTENSIONS)


class _Import(NamedTuple):
    """Unpickles as a module, or as None where that is not installed."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        from pydoc import safeimport

        return safeimport, (self.name,)


class _RunSorter:
    """`run_sorter` for job engines, which send their workers nothing else that could register a sorter there."""

    __name__ = "run_sorter"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return runsorter.run_sorter(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        """The worker's own `run_sorter`. The default is never used, but unpickling it imports the plugin."""
        return getattr, (_Import(launcher.__name__), "run_sorter", _Import("si_mci4sc"))


def _with_partners(aggregate: Callable[..., None]) -> Callable[..., None]:
    """Have `aggregate_units`, which gives units new ids, put those into `belongs_with` too."""

    @wraps(aggregate)
    def __init__(self: UnitsAggregationSorting, *args: Any, **kwargs: Any) -> None:
        aggregate(self, *args, **kwargs)
        if "belongs_with" in self.get_property_keys():
            ids, partners = iter(self.unit_ids.tolist()), []
            for part in self.sortings:
                names, own = {unit: next(ids) for unit in part.unit_ids.tolist()}, part.get_property("belongs_with")
                partners += [names.get(one, -1) for one in ([-1] * len(names) if own is None else own.tolist())]
            self.set_property("belongs_with", np.array(partners))

    return __init__


_AGGREGATE = _with_partners(UnitsAggregationSorting.__init__)


def register() -> None:
    """Make the sorters, the preprocessors and the extensions known. Calling this again changes nothing."""
    others = [other for other in sorterlist.sorter_full_list if other.sorter_name not in SORTERS]
    sorterlist.sorter_full_list[:] = [*others, *SORTERS.values()]
    sorterlist.sorter_dict.update(SORTERS)
    for kind, function in PREPROCESSORS.items():
        preprocessing_classes.preprocessor_dict[kind.__name__] = function
        pipeline.pp_names_to_functions[function.__name__] = function
    for name, extension in _EXTENSIONS.items():
        sortinganalyzer.register_result_extension(extension)
        sortinganalyzer._builtin_extensions[name] = "si_mci4sc"
    sortinganalyzer.SortingAnalyzer.compute_one_extension = _COMPUTE
    UnitsAggregationSorting.__init__ = _AGGREGATE
    launcher.run_sorter = _RunSorter()
