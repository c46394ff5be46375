"""What our analyzer extensions have in common."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from spikeinterface.core import AnalyzerExtension, SortingAnalyzer

from si_mci4sc.base.params import Checked, validated
from si_mci4sc.base.storage import check_version
from si_mci4sc.plugin.inputs.recordings import as_source, as_spikes, check_recording, given_to
from si_mci4sc.plugin.jobs import JobParams

if TYPE_CHECKING:
    from si_mci4sc.base.trains import Spikes
    from si_mci4sc.base.workers import Workers
    from si_mci4sc.sorter.traces.source import Source


class Extension(AnalyzerExtension):  # type: ignore[misc]
    """Checked parameters and a stamped format. A subclass gives its defaults in `_set_params`."""

    Params: ClassVar[type[Checked]]
    format_version: ClassVar[int] = 1
    need_recording = True
    need_job_kwargs = True
    need_backward_compatibility_on_load = True

    @classmethod
    def checked(cls, params: dict[str, Any]) -> Any:
        """The parameters over their defaults, or an error that names each fault."""
        return validated(cls.Params, (cls._set_params.__kwdefaults__ or {}) | params, cls.extension_name)

    @classmethod
    def get_required_dependencies(cls, **params: Any) -> list[str]:
        """None, since SpikeInterface deletes what requires an extension before it even checks the parameters.

        `safely` holds to `depend_on` instead. This is asked before any of a list is computed, so slips are found here.
        """
        cls.checked({name: value for name, value in params.items() if name not in JobParams.model_fields})
        return []

    @classmethod
    def get_optional_dependencies(cls, **params: Any) -> list[str]:
        """What is computed, copied and merged first."""
        return list(cls.depend_on)

    def load_data(self, lazy: bool = False) -> None:
        """Always whole, since it is small. SpikeInterface leaves lazy arrays out of a copy, or closes them under it."""
        super().load_data(lazy=False)

    def _checked_call(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return dict(self.checked({name: arguments[name] for name in self.Params.model_fields}).model_dump())

    def _stamp(self) -> dict[str, Any]:
        """What is stored as "about". Ids are kept here, since JSON keeps their type and CSV does not."""
        analyzer = self.sorting_analyzer
        return {"format_version": self.format_version, "channel_ids": analyzer.channel_ids.tolist()}

    def _handle_backward_compatibility_on_load(self) -> None:
        if "about" in self.data:
            what = f"The extension {self.extension_name}"
            check_version(self.data["about"]["format_version"], what, self.format_version)

    def _workers(self, job_kwargs: dict[str, Any]) -> "AbstractContextManager[Workers]":
        return JobParams(n_jobs=job_kwargs.get("n_jobs"), progress_bar=job_kwargs.get("progress_bar")).workers(
            self.extension_name
        )

    def _rows_of(self, unit_ids: Any, changed: Any) -> np.ndarray:
        """Where units are in the stored data, or -1 for those that are new or `changed`."""
        rows = {unit: row for row, unit in enumerate(self.sorting_analyzer.unit_ids) if unit not in changed}
        return np.array([rows.get(unit, -1) for unit in unit_ids], np.int64)

    def _merge_extension_data(
        self, merge_unit_groups: Any, new_unit_ids: Any, new_sorting_analyzer: SortingAnalyzer, *_: Any, **jobs: Any
    ) -> dict[str, Any]:
        return self._after_curation(new_sorting_analyzer, list(new_unit_ids), jobs)

    def _split_extension_data(
        self, split_units: Any, new_unit_ids: Any, new_sorting_analyzer: SortingAnalyzer, *_: Any, **jobs: Any
    ) -> dict[str, Any]:
        return self._after_curation(new_sorting_analyzer, [unit for parts in new_unit_ids for unit in parts], jobs)

    def _after_curation(self, analyzer: SortingAnalyzer, changed: list[Any], jobs: dict[str, Any]) -> dict[str, Any]:
        """The data for an analyzer in which some units are new."""
        raise NotImplementedError


def safely(compute: Callable[..., Any], ours: dict[str, type[Extension]]) -> Callable[..., Any]:
    """`SortingAnalyzer.compute_one_extension`, such that one of ours replaces a result only once it has its own.

    SpikeInterface's way is to delete first, so that any error or interruption costs the old result.
    """

    @wraps(compute)
    def compute_one_extension(
        self: SortingAnalyzer, extension_name: str, save: bool = True, verbose: bool = False, **kwargs: Any
    ) -> Any:
        if extension_name not in ours:
            return compute(self, extension_name, save=save, verbose=verbose, **kwargs)
        for parent in ours[extension_name].depend_on:
            if self.get_extension(parent) is None:  # the error is SpikeInterface's own
                raise AssertionError(f"Extension {extension_name} requires {parent} to be computed first")
        extension = compute(self, extension_name, save=False, verbose=verbose, **kwargs)
        is_kept = self.format == "memory" or (save and not self.is_read_only())
        for child in (name for name, kind in ours.items() if extension_name in kind.depend_on):
            if is_kept:
                self.delete_extension(child)
            else:
                self.extensions.pop(child, None)
        if is_kept:
            extension.save()
        return extension

    return compute_one_extension


def can_read(analyzer: SortingAnalyzer) -> bool:
    """Whether an analyzer has its traces."""
    return bool(analyzer.has_recording() or analyzer.has_temporary_recording())


def contents(analyzer: SortingAnalyzer) -> "tuple[Source, Spikes]":
    """An analyzer's recording and sorting, as the methods take them."""
    check_recording(analyzer.recording)
    return as_source(analyzer.recording, given=given_to(analyzer.sorting, analyzer.recording)), as_spikes(
        analyzer.sorting
    )
