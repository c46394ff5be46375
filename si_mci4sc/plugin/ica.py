"""The `ica` extension."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.methods.ica.params import IcaParams
from si_mci4sc.plugin.extension import Extension, can_read, contents

if TYPE_CHECKING:
    import pandas as pd


class ComputeIca(Extension):
    """The independent components of a recording, and what back-projection does to each unit's and channel's SNR.

    The parameters are those of `ica_backproject`.
    """

    extension_name = "ica"
    Params = IcaParams

    def _set_params(self, **params: Any) -> dict[str, Any]:
        return dict(self.checked(params).model_dump())

    def _run(self, **job_kwargs: Any) -> None:
        self.data = self._measure(self.sorting_analyzer, job_kwargs, {})

    def _measure(self, analyzer: SortingAnalyzer, job_kwargs: dict[str, Any], fitted: dict[str, Any]) -> dict[str, Any]:
        from si_mci4sc.methods.ica.fitting import Ica, fit_ica
        from si_mci4sc.methods.ica.peaks import filtered_sample
        from si_mci4sc.methods.ica.snr import measure_snr

        (source, spikes), params = contents(analyzer), self.checked(self.params)
        with self._workers(job_kwargs) as workers:
            sample, scale = filtered_sample(source, params, workers)
            ica = Ica.of(fitted) if fitted else fit_ica(sample, scale, params)
            snr = measure_snr(sample, scale, ica, spikes)
        return (
            vars(ica)
            | snr._asdict()
            | {"gains": source.gains, "about": self._stamp() | {"unit_ids": analyzer.unit_ids.tolist()}}
        )

    def _get_data(self) -> "dict[str, pd.DataFrame]":
        """Tables of the `mixing` matrix, the `sources`, the `units` and the `channels`."""
        import pandas as pd

        data = {name: np.asarray(value) for name, value in self.data.items() if name != "about"}
        channel_ids, both = self.data["about"]["channel_ids"], ["snr_before", "snr_after"]
        sources = {name: data[name] for name in ("kept", "skewness", "focus")}
        units = pd.DataFrame(data["unit_snr"], self.data["about"]["unit_ids"], both)
        return {
            "mixing": pd.DataFrame(data["mixing"] * data["gains"][:, None], channel_ids),
            "sources": pd.DataFrame(sources | dict(zip("xyz", data["positions"].T, strict=False))),
            "units": units.assign(best_source=data["best_source"]),
            "channels": pd.DataFrame(data["channel_snr"], channel_ids, both),
        }

    def _select_units_extension_data(self, unit_ids: Any, changed: Any = ()) -> dict[str, Any]:
        rows = self._rows_of(unit_ids, changed)
        snr = np.vstack([self.data["unit_snr"], [np.nan] * 2])[rows]
        about = self.data["about"] | {"unit_ids": np.asarray(unit_ids).tolist()}
        return dict(self.data) | {
            "about": about,
            "unit_snr": snr,
            "best_source": np.append(self.data["best_source"], -1)[rows],
        }

    def _after_curation(self, analyzer: SortingAnalyzer, changed: list[Any], jobs: dict[str, Any]) -> dict[str, Any]:
        """The fit stays, and the units are measured again."""
        if can_read(analyzer) and self.data["about"]["channel_ids"] == analyzer.channel_ids.tolist():
            return self._measure(analyzer, jobs, self.data)
        warnings.warn("ica cannot measure the new units without the recording that it was fitted on.", stacklevel=2)
        return self._select_units_extension_data(analyzer.unit_ids, changed)
