"""What our analyzer extensions have in common."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from spikeinterface.core import AnalyzerExtension, SortingAnalyzer

from si_mci4sc.core.params import Checked, validated
from si_mci4sc.core.results import check_version
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.plugin.recordings import as_source, check_recording

if TYPE_CHECKING:
    from si_mci4sc.core.source import Source
    from si_mci4sc.core.trains import Spikes
    from si_mci4sc.core.workers import Workers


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
        return validated(cls.Params, cls._set_params.__kwdefaults__ | params, cls.extension_name)

    @classmethod
    def get_required_dependencies(cls, **params: Any) -> list[str]:
        # SpikeInterface asks this before it clears the stored extension, which a slip should not cost.
        cls.checked({name: value for name, value in params.items() if name not in JobParams.model_fields})
        return list(cls.depend_on)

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
        from si_mci4sc.core.workers import start_workers

        jobs = JobParams(n_jobs=job_kwargs.get("n_jobs"), progress_bar=job_kwargs.get("progress_bar"))
        return start_workers(*jobs.threads_and_progress(), self.extension_name)


def can_read(analyzer: SortingAnalyzer) -> bool:
    """Whether an analyzer has its traces."""
    return bool(analyzer.has_recording() or analyzer.has_temporary_recording())


def contents(analyzer: SortingAnalyzer) -> "tuple[Source, Spikes]":
    """An analyzer's recording and sorting, as the methods take them."""
    from si_mci4sc.core.trains import Spikes

    check_recording(analyzer.recording)
    vector = analyzer.sorting.to_spike_vector()
    segments, samples, labels = (
        np.asarray(vector[f"{name}_index"], np.int64) for name in ("segment", "sample", "unit")
    )
    return as_source(analyzer.recording), Spikes(segments, samples, labels, len(analyzer.unit_ids))
