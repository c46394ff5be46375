"""A Phy folder, with the quality as its group and the verdicts as columns."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, SortingAnalyzer, create_sorting_analyzer, get_random_data_chunks
from spikeinterface.exporters import export_to_phy
from spikeinterface.preprocessing import highpass_filter
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

_COLUMNS = "pouzat_verdict", "pouzat_expected_accuracy"


class _Finite(BasePreprocessor):  # type: ignore[misc]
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


def write_phy(analyzer: SortingAnalyzer, folder: Path) -> None:
    """Phy shows traces as they are stored, so it gets a high-passed copy."""
    recording, tests = analyzer.recording, analyzer.get_extension("pouzat_tests").get_data()
    with warnings.catch_warnings(action="ignore"):
        some = get_random_data_chunks(
            recording, num_chunks_per_segment=10, chunk_size=min(1000, recording.get_num_samples() - 1), seed=0
        )
        filtered = highpass_filter(_Finite(recording, np.nan_to_num(np.nanmedian(some, axis=0)).tolist()))
        copy = create_sorting_analyzer(
            analyzer.sorting, filtered, sparse=analyzer.get_num_channels() > 16, return_in_uV=False
        )
        for column in _COLUMNS:
            copy.set_sorting_property(column, tests[column].tolist())
        copy.compute(["random_spikes", "waveforms", "templates"])
        copy.compute("principal_components", n_components=3, n_jobs=1)
        export_to_phy(copy, folder, additional_properties=list(_COLUMNS), use_relative_path=True, verbose=False)
    groups = pd.DataFrame({"cluster_id": range(len(tests)), "group": analyzer.sorting.get_property("quality")})
    groups.to_csv(folder / "cluster_group.tsv", sep="\t", index=False)
