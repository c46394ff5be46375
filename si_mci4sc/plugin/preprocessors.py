"""Lazy preprocessors. Each keeps its fit among its arguments, so that no copy of it fits again."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.core.core_tools import define_function_handling_dict_from_class
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.params import validated
from si_mci4sc.base.storage import check_version
from si_mci4sc.methods.ica.params import IcaParams
from si_mci4sc.plugin.inputs.geometry import contact_positions
from si_mci4sc.plugin.inputs.recordings import SOURCE, as_spikes, check_recording, check_sorting
from si_mci4sc.plugin.jobs import global_workers

if TYPE_CHECKING:
    from si_mci4sc.methods.ica.fitting import Ica
    from si_mci4sc.sorter.traces.source import Source

_ICA_VERSION, _SUBTRACTION_VERSION = 1, 2  # of the formats of the fits
_Change = Callable[[Floats, int], Floats]


def _as_it_is(recording: BaseRecording) -> "Source":
    """A fit is of the very traces that it changes. `as_source` would look beneath the command's filter."""
    from si_mci4sc.sorter.traces.source import Source

    return Source(recording, contact_positions(recording), recording.get_channel_gains())


def _stored(fit: "Ica") -> dict[str, Any]:
    """As plain lists, which JSON and pickle both keep exactly."""
    return {name: array.tolist() for name, array in vars(fit).items()} | {"format_version": _ICA_VERSION}


def _ica(
    recording: BaseRecording, fit: dict[str, Any] | None, params: dict[str, Any], name: str
) -> "tuple[Ica, dict[str, Any]]":
    """The fit, made now unless it is given, and the arguments that keep it."""
    from si_mci4sc.methods.ica.fitting import Ica, fit_ica
    from si_mci4sc.methods.ica.peaks import filtered_sample

    checked = validated(IcaParams, params, name)
    if fit is None:
        check_recording(recording)
        with global_workers(name) as workers:
            fit = _stored(fit_ica(*filtered_sample(_as_it_is(recording), checked, workers), checked))
    check_version(fit["format_version"], f"The fit of {name}", _ICA_VERSION)
    if len(fit["offsets"]) != recording.get_num_channels():
        raise ValueError(f"The fit given to {name} is for {len(fit['offsets'])} channels. Leave it out to fit anew.")
    return Ica.of(fit), {"recording": recording, "fit": fit} | checked.model_dump()


class _Segment(BasePreprocessorSegment):  # type: ignore[misc]
    def __init__(self, parent: Any, change: _Change) -> None:
        super().__init__(parent)
        self._change = change

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> Floats:
        traces = np.array(self.parent_recording_segment.get_traces(start_frame, end_frame, slice(None)), np.float32)
        return self._change(traces, start_frame or 0)[:, slice(None) if channel_indices is None else channel_indices]


def _mixer(matrix: Floats, offsets: Floats, new_offsets: Floats) -> _Change:
    weights, before, after = (np.ascontiguousarray(part, np.float32) for part in (matrix.T, offsets, new_offsets))
    return lambda traces, _: (traces - before) @ weights + after


class IcaBackprojectRecording(BasePreprocessor):  # type: ignore[misc]
    """A recording rebuilt from those of its independent components that look like cells.

    The result is float32, with the channels, probe and gains of the input.

    Parameters
    ----------
    recording : BaseRecording
        Filtered or not. The fit is made on a band-passed copy.
    fit : dict or None
        Filled in by the first call.
    **params
        Of the fit, such as `peak_fraction`, `skewness_threshold` and `seed`. The manual lists them.
    """

    _precomputable_kwarg_names: ClassVar = ["fit"]

    def __init__(self, recording: BaseRecording, fit: dict[str, Any] | None = None, **params: Any) -> None:
        super().__init__(recording, dtype="float32")
        ica, self._kwargs = _ica(recording, fit, params, "ica_backproject")
        if fit is None and not ica.kept.any():
            warnings.warn(
                "No independent component looks like a cell, so the back-projection is flat. "
                "Check that the recording holds spikes, or lower skewness_threshold.",
                stacklevel=3,
            )
        for segment in recording._recording_segments:
            self.add_recording_segment(_Segment(segment, _mixer(ica.projection, ica.offsets, ica.offsets)))


class IcaSourcesRecording(BaseRecording):  # type: ignore[misc]
    """The independent components that look like cells, as channels at their centres of mass.

    Each is as large as on its largest channel, in µV if the gains are known.
    The parameters are those of `ica_backproject`.
    """

    _precomputable_kwarg_names: ClassVar = ["fit"]

    def __init__(self, recording: BaseRecording, fit: dict[str, Any] | None = None, **params: Any) -> None:
        ica, kwargs = _ica(recording, fit, params, "ica_sources")
        kept = np.flatnonzero(ica.kept)
        if not len(kept):
            raise ValueError(
                "No independent component looks like a cell. Check that the recording holds spikes, "
                "or lower skewness_threshold."
            )
        super().__init__(recording.sampling_frequency, [f"{SOURCE}{index}" for index in kept], "float32")
        self._kwargs, self._parent = kwargs, recording
        for segment in recording._recording_segments:
            self.add_recording_segment(_Segment(segment, _mixer(ica.unmixing[kept], ica.offsets, np.zeros(1))))
        self.annotate(is_filtered=recording.is_filtered())
        if recording.has_probe() or ica.positions.any():  # a probe allows no two contacts in one place
            positions = ica.positions[kept, :2] + 1e-3 * np.arange(len(kept))[:, None]
            self.set_dummy_probe_from_locations(positions)
        if recording.get_channel_gains() is not None:
            self.set_channel_gains(1.0)
            self.set_channel_offsets(0.0)


class SubtractTemplatesRecording(BasePreprocessor):  # type: ignore[misc]
    """A recording less the spikes of a sorting: each unit's mean waveform, scaled and aligned to each spike.

    The result is float32, with the channels, probe and gains of the input.

    Parameters
    ----------
    recording : BaseRecording
        Filtered or not.
    sorting : BaseSorting
        Of that recording.
    ms_before, ms_after : float, default: 2, 4
        The extent of a waveform around its spike time.
    fit : dict or None
        Filled in by the first call, and then used instead of the sorting. Any other recording refuses it.
    """

    def __init__(
        self,
        recording: BaseRecording,
        sorting: BaseSorting | None = None,
        ms_before: float = 2.0,
        ms_after: float = 4.0,
        fit: dict[str, Any] | None = None,
    ) -> None:
        from si_mci4sc.methods.ica.stored_subtraction import packed, unpacked
        from si_mci4sc.methods.ica.subtraction import fit_subtraction

        super().__init__(recording, dtype="float32")
        if fit is None:
            check_sorting(sorting, recording)
            if not (0.5 <= ms_before <= 20 and 0.5 <= ms_after <= 20):
                raise ValueError(f"ms_before={ms_before} and ms_after={ms_after} must each be from 0.5 to 20 ms.")
            with global_workers("subtract_templates") as workers:
                found = fit_subtraction(_as_it_is(recording), as_spikes(sorting), ms_before, ms_after, workers)
            fit = packed(found, recording) | {"format_version": _SUBTRACTION_VERSION}
        check_version(fit["format_version"], "The fit of subtract_templates", _SUBTRACTION_VERSION)
        self._kwargs = {"recording": recording, "ms_before": ms_before, "ms_after": ms_after, "fit": fit}
        model = unpacked(fit, recording)

        def subtractor(segment: int) -> _Change:
            def subtract(traces: Floats, first: int) -> Floats:
                model.subtract(traces, segment, first)
                return traces

            return subtract

        for index, segment in enumerate(recording._recording_segments):
            self.add_recording_segment(_Segment(segment, subtractor(index)))


ica_backproject = define_function_handling_dict_from_class(IcaBackprojectRecording, "ica_backproject")
ica_sources = define_function_handling_dict_from_class(IcaSourcesRecording, "ica_sources")
subtract_templates = define_function_handling_dict_from_class(SubtractTemplatesRecording, "subtract_templates")
PREPROCESSORS = {
    IcaBackprojectRecording: ica_backproject,
    IcaSourcesRecording: ica_sources,
    SubtractTemplatesRecording: subtract_templates,
}
