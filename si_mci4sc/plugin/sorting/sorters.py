"""The sorters. Their numerical modules are imported when a sort starts."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from spikeinterface.core import BaseRecording

from si_mci4sc.methods.mci4sc.inversion import check_subset_count
from si_mci4sc.methods.mci4sc.params import Params as Mci4scParams
from si_mci4sc.methods.pouzat.params import EmParams
from si_mci4sc.methods.ubd.params import UbdParams
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.plugin.sorting.sorter import Sorter

if TYPE_CHECKING:
    from si_mci4sc.base.workers import Workers
    from si_mci4sc.sorter.engine.findings import Findings
    from si_mci4sc.sorter.engine.model import Model
    from si_mci4sc.sorter.traces.source import Source


class Mci4scSorter(Sorter):
    """Multi-Channel Inversion for Spike Classification."""

    sorter_name = "mci4sc"
    sorter_description = (
        "Multi-Channel Inversion for Spike Classification (Camarda), extended: it learns templates in "
        "whitened data and resolves collisions by inverting small subsets of them. CPU only."
    )

    class Params(JobParams, Mci4scParams):
        pass

    @classmethod
    def model_kind(cls) -> "type[Model]":
        from si_mci4sc.sorter.engine.model import Model

        return Model

    @classmethod
    def sort(cls, source: "Source", params: Any, workers: "Workers", folder: Path) -> "Findings":
        from si_mci4sc.methods.mci4sc.extended import sort_extended
        from si_mci4sc.methods.mci4sc.published import sort_published

        if params.variant == "published":
            return sort_published(source, params, workers)
        return sort_extended(source, params, workers, folder)

    @classmethod
    def learns_a_model(cls, params: Any) -> bool:
        return super().learns_a_model(params) and params.variant != "published"

    @classmethod
    def _check_params(cls, recording: BaseRecording, output_folder: Path, params: dict[str, Any]) -> dict[str, Any]:
        params = super()._check_params(recording, output_folder, params)
        if params["num_units"]:
            check_subset_count(params["num_units"], recording.get_num_channels())
        return params


class PouzatEmSorter(Sorter):
    """A Gaussian mixture in whitened noise."""

    sorter_name = "pouzat_em"
    sorter_description = (
        "Pouzat, Mazor and Laurent's method: a Gaussian mixture fitted by EM in whitened noise, and "
        "classification by chi-square into single spikes, superpositions of two, and outliers. CPU only."
    )

    class Params(JobParams, EmParams):
        pass

    @classmethod
    def model_kind(cls) -> "type[Model]":
        from si_mci4sc.methods.pouzat.sorter import EmModel

        return EmModel

    @classmethod
    def sort(cls, source: "Source", params: Any, workers: "Workers", folder: Path) -> "Findings":
        from si_mci4sc.methods.pouzat.sorter import sort_em

        return sort_em(source, params, workers, folder)


class UbdLiteSorter(Sorter):
    """Unsupervised Bayesian decomposition."""

    sorter_name = "ubd_lite"
    sorter_description = (
        "Unsupervised Bayesian decomposition (Nielsen, after Ge et al.): the most probable spike trains given "
        "the waveforms and each unit's firing law, by tabu search. CPU only."
    )

    class Params(JobParams, UbdParams):
        pass

    @classmethod
    def model_kind(cls) -> "type[Model]":
        from si_mci4sc.methods.ubd.sorter import UbdModel

        return UbdModel

    @classmethod
    def sort(cls, source: "Source", params: Any, workers: "Workers", folder: Path) -> "Findings":
        from si_mci4sc.methods.ubd.sorter import sort_ubd

        return sort_ubd(source, params, workers, folder)


SORTERS: dict[str, type[Sorter]] = {
    sorter.sorter_name: sorter for sorter in (Mci4scSorter, PouzatEmSorter, UbdLiteSorter)
}
