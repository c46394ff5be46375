"""Read the samples of a .cbin, which the IBL's mtscomp has compressed."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from si_mci4sc.base.storage import cut_short


class CompressedRecording(BaseRecording):  # type: ignore[misc]
    """This reads a .cbin by its .ch. SpikeInterface's own reader drops the clock, and knows only some probes.

    A dump names this class, so it must not move.
    """

    def __init__(
        self,
        file_path: str | Path,
        header_path: str | Path,
        sampling_frequency: float,
        t_start: float,
        channel_ids: list[str],
        gain_to_uV: list[float],
    ) -> None:
        file, header = Path(file_path).absolute(), Path(header_path).absolute()
        segment = _Chunks(file, header, sampling_frequency, t_start)
        super().__init__(sampling_frequency, channel_ids, segment.reader.dtype)
        self.add_recording_segment(segment)
        self.set_channel_gains(gain_to_uV)
        self.set_channel_offsets(0.0)
        self._kwargs = {
            "file_path": str(file),
            "header_path": str(header),
            "sampling_frequency": sampling_frequency,
            "t_start": t_start,
            "channel_ids": channel_ids,
            "gain_to_uV": gain_to_uV,
        }


class _Chunks(BaseRecordingSegment):  # type: ignore[misc]
    def __init__(self, file: Path, header: Path, rate: float, start: float) -> None:
        import mtscomp

        super().__init__(sampling_frequency=rate, t_start=start)
        self._file, self.reader = file, mtscomp.Reader()
        self.reader.open(file, header)
        self._check_size()

    def _check_size(self) -> None:
        if self._file.stat().st_size < self.reader.chunk_offsets[-1]:
            raise cut_short(self._file)

    def get_num_samples(self) -> int:
        return int(self.reader.n_samples)

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        self._check_size()
        traces: np.ndarray = self.reader[start_frame:end_frame]
        return traces if channel_indices is None else traces[:, channel_indices]
