"""`LiveSorter`: check what a program hands in, and tell it what goes wrong with its stream."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.params import validated
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.folders import OUTPUT, automatic_folder, read_model

if TYPE_CHECKING:
    from si_mci4sc.sorter.live.sorting import Live


class LiveSorter:
    """Sort samples as they come, by the units of an earlier run. It is compiled and warm once it is made.

    Parameters
    ----------
    folder
        That of `run_sorter` with one of our sorters, or of `si-mci4sc sort`. If it has been curated, the curated
        units are used.
    n_jobs
        With more than 1, a second thread filters while the first matches. That helps with blocks of several ms on
        large probes, and changes no spike.

    Attributes
    ----------
    unit_ids, quality : (units,)
        As in the folder, where a person's label comes before the sorter's. `unit_index` indexes both.
    sampling_frequency, num_channels
        Of the stream, which are those of the recording that was sorted.
    gains : (channels,) or None
        The µV for one unit of that recording's samples.
    latency_ms
        The most from a spike's trough until it is returned, with blocks of 1 ms.
    """

    def __init__(self, folder: str | os.PathLike[str], n_jobs: int = 1) -> None:
        from si_mci4sc.plugin.inputs.edits import warn_of_waiting
        from si_mci4sc.sorter.cutouts.electrodes import CUTOUTS_FILE
        from si_mci4sc.sorter.live.sorting import Live, warm_up

        threads = validated(JobParams, {"n_jobs": n_jobs}, "LiveSorter").threads_and_progress()[0]
        model, results = None, None
        if not (automatic_folder(Path(folder)) / OUTPUT / CUTOUTS_FILE).exists():
            model, results = read_model(folder, lambda results: SORTERS[results.sorter_name].model_kind())
        if model is None or results is None:
            raise ValueError(
                f"{folder} holds no model of a trace: cut-outs and the published variant give none. "
                "Sort a stretch of the stream's own trace, and give that folder."
            )
        if not len(results.unit_ids):
            raise ValueError(f"{folder} has no units. Sort a longer stretch, or one in which cells fire.")
        warn_of_waiting(Path(folder))
        spikes = results.spikes
        self.unit_ids: Ints = results.unit_ids
        self.quality: np.ndarray = results.final_quality
        self.sampling_frequency: float = model.whitener.grid.recording_rate
        self.num_channels: int = len(model.positions)
        self.gains: Floats | None = None if np.isnan(model.gains).any() else model.gains

        usual = np.ones(len(self.unit_ids))
        for unit, rows in enumerate(rows_by_label(spikes["unit_index"], len(usual))):
            if len(rows) and "confidence" in (spikes.dtype.names or ()):
                usual[unit] = spikes["confidence"][rows].mean()
        warm_up(model, usual, threads)
        self._live, self._is_finished = Live(model, usual, threads), False
        self.latency_ms: float = 1000 * self._live.latency / self.sampling_frequency
        self._told, self._misfit = set[str](), ""

    @property
    def num_samples(self) -> int:
        """How many were pushed or skipped so far."""
        return self._live.samples

    @property
    def masked(self) -> np.ndarray:
        """The latest 10,000 stretches that were not sorted, with the fields of `Results.masked`."""
        masked = self._live.masks.table()
        masked["stop"] = np.minimum(masked["stop"], self.num_samples)
        return masked

    @property
    def misfit(self) -> str:
        """Why the model did not fit the last 20 s or so. It is empty while it fits."""
        return self._live.following.misfit

    def push(self, traces: ArrayLike) -> np.ndarray:
        """Sort the next block.

        Parameters
        ----------
        traces : (samples, channels)
            Of any length, unfiltered, and in the units of the recording that was sorted. NaN is masked.

        Returns
        -------
        structured array
            The spikes that have become final, in time order: `sample_index` from the first push, `unit_index` and
            `confidence`. They do not depend on how the samples are cut into blocks.
        """
        block = np.asarray(traces)
        if block.ndim != 2 or block.shape[1] != self.num_channels or block.dtype.kind not in "iuf":
            raise ValueError(
                f"A block is (samples, {self.num_channels}) numbers, as the model has {self.num_channels} channels. "
                f"This one is {block.shape} of {block.dtype}. Transpose it, or choose the model's channels."
            )
        return self._reported(self._running().push(block.astype(np.float32, copy=False)))

    def skip(self, samples: int) -> np.ndarray:
        """Tell of so many samples that were lost, so that the clock stays right. It returns spikes as `push` does."""
        if not isinstance(samples, int | np.integer) or samples < 0:
            raise ValueError(f"{samples!r} samples cannot be skipped. Give a whole number from 0.")
        return self._reported(self._running().skip(int(samples)))

    def finish(self) -> np.ndarray:
        """End the stream, and return the spikes of its last few ms."""
        live, self._is_finished = self._running(), True
        return live.finish()

    def _running(self) -> "Live":
        if self._is_finished:
            raise ValueError("This stream has been finished. Make a new LiveSorter for another.")
        return self._live

    def _reported(self, spikes: np.ndarray) -> np.ndarray:
        """Warn of the first mask of each cause, and whenever the model ceases to fit."""
        masks, seconds = self._live.masks, self.num_samples / self.sampling_frequency
        for cause in masks.causes - self._told:
            self._told.add(cause)
            note = f"The stream has its first {cause} by {seconds:.3f} s. Such stretches are masked, and listed."
            warnings.warn(note, stacklevel=3)
        if self.misfit and not self._misfit:
            warnings.warn(
                f"The model no longer fits at {seconds:.0f} s: {self.misfit}. Check the channels' order and gain, "
                "or learn the units anew.",
                stacklevel=3,
            )
        self._misfit = self.misfit
        return spikes
