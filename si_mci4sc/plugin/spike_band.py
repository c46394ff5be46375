"""Traces as SpikeInterface's own tools expect them: signed, aligned and band-passed.

Our methods filter for themselves, and tell gaps and saturation from the traces as recorded, so they look beneath.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, get_chunk_with_margin
from spikeinterface.preprocessing import bandpass_filter, phase_shift, unsigned_to_signed
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

BAND = 300.0, 6000.0  # Hz: SpikeInterface's usual
_HIGHEST = 0.45  # of the sampling rate
_LAYERS = "mci4sc_spike_band"  # an annotation: how many steps lie between a recording and the one as recorded


class FiniteRecording(BasePreprocessor):  # type: ignore[misc]
    """As float32, with each channel's level in place of NaN, which a filter would spread."""

    def __init__(self, recording: BaseRecording, levels: list[float]) -> None:
        super().__init__(recording, dtype="float32")
        self._kwargs = {"recording": recording, "levels": levels}
        for segment in recording._recording_segments:
            self.add_recording_segment(_FiniteSegment(segment, np.array(levels, np.float32)))


class _FiniteSegment(BasePreprocessorSegment):  # type: ignore[misc]
    def __init__(self, parent: Any, levels: np.ndarray) -> None:
        super().__init__(parent)
        self._levels = levels

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        traces = self.parent_recording_segment.get_traces(start_frame, end_frame, channel_indices).astype(np.float32)
        return np.where(
            np.isfinite(traces), traces, self._levels[slice(None) if channel_indices is None else channel_indices]
        )


def spike_band(recording: BaseRecording, delays: np.ndarray | None, levels: np.ndarray | None) -> BaseRecording:
    """With `delays` undone, and `levels` in place of NaN. Only those levels need the plugin, to be opened again."""
    layers = [recording]
    if recording.get_dtype().kind == "u":
        layers.append(unsigned_to_signed(layers[-1]))
    if levels is not None:
        layers.append(FiniteRecording(layers[-1], levels.tolist()))
    high = min(BAND[1], _HIGHEST * recording.sampling_frequency)
    layers.append(bandpass_filter(layers[-1], freq_min=BAND[0], freq_max=high, dtype="float32"))
    if delays is not None:
        layers.append(phase_shift(layers[-1], inter_sample_shift=delays.tolist()))
    layers[-1].annotate(**{_LAYERS: len(layers) - 1})
    return layers[-1]


@contextmanager
def filtering_quickly(recording: BaseRecording) -> Iterator[None]:
    """Meanwhile, on this process's threads, the band-pass of `spike_band` is done by our kernel."""
    from si_mci4sc.sorter.traces.recursive import both_ways

    def band_passed(segment: Any, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        parent = segment.parent_recording_segment
        traces, left, right = get_chunk_with_margin(parent, start_frame, end_frame, channel_indices, segment.margin)
        return both_ways(segment.coeff, traces)[left : len(traces) - right]

    is_shifted = "inter_sample_shift" in recording._kwargs
    segments = (recording._kwargs["recording"] if is_shifted else recording)._recording_segments
    for segment in segments:
        segment.get_traces = partial(band_passed, segment)
    try:
        yield
    finally:
        for segment in segments:
            del segment.get_traces


def as_recorded(recording: BaseRecording) -> BaseRecording:
    """What `spike_band` was given, if it made this recording, and else the recording itself."""
    beneath = recording
    for _ in range(recording.get_annotation(_LAYERS) or 0):
        beneath = beneath._kwargs.get("recording")
        if beneath is None or beneath.get_annotation(_LAYERS):  # a copy, or a later step, inherits the annotation
            return recording
    return beneath
