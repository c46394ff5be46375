"""A sorted recording, as the commands that go on from it find it in its folder."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.sorters import read_sorter_folder

from si_mci4sc.curation.evidence import Evidence
from si_mci4sc.curation.history import Curation, automatic_folder, automatic_results, read_history, state_after
from si_mci4sc.curation.state import State
from si_mci4sc.cutouts.electrodes import CUTOUTS_FILE, Cutouts, load_electrodes
from si_mci4sc.cutouts.sorting import CutoutModel
from si_mci4sc.engine.model import Model
from si_mci4sc.engine.results import CURATED, Results, read_results
from si_mci4sc.files.output import finished_record
from si_mci4sc.files.recordings import ignore_readers_noise
from si_mci4sc.plugin.cluster_numbers import given_numbers
from si_mci4sc.plugin.cutouts import Traceless
from si_mci4sc.plugin.inputs.periods import given_masks
from si_mci4sc.plugin.inputs.recordings import as_sorting, as_source
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.traces.source import Source

SORTING, SPIKES = "sorting", "spikes.csv"


@dataclass
class Session:
    """A folder of `sort`, or of `run_sorter` with one of our sorters. Each part is read when it is first needed."""

    home: Path
    record: dict[str, Any]

    @classmethod
    def of(cls, home: Path) -> "Session":
        """Of a finished run."""
        if (
            home.name in (SORTING, CURATED)
            and (outer := finished_record(home.absolute().parent))
            and home.name in outer["entries"]
        ):
            home = home.absolute().parent
        kind = CutoutSession if (automatic_folder(home) / "sorter_output" / CUTOUTS_FILE).exists() else Session
        session = kind(home, finished_record(home) or {"entries": []})
        if not (automatic_folder(home) / "sorter_output" / "results.json").is_file():
            raise ValueError(
                f"{home} holds no finished run of our sorters. Give a folder that `sort` or run_sorter wrote."
            )
        return session

    @property
    def is_the_commands(self) -> bool:
        """Whether `sort` wrote it."""
        return SORTING in self.record["entries"]

    @cached_property
    def automatic(self) -> Results:
        """As the sorter left them."""
        return automatic_results(self.home)

    @cached_property
    def params(self) -> dict[str, Any]:
        """Of the sorter."""
        return dict(
            json.loads((automatic_folder(self.home) / "spikeinterface_params.json").read_bytes())["sorter_params"]
        )

    @cached_property
    def recording(self) -> BaseRecording:
        """That was sorted."""
        ignore_readers_noise()
        try:
            recording = SORTERS[self.automatic.sorter_name].load_recording_from_folder(automatic_folder(self.home))
        except Exception as error:  # whatever its reader raises
            recording, cause = None, f" ({' '.join(str(error).split())[:200]})"
        else:
            cause = ""
        if recording is None:
            raise ValueError(
                f"The recording of {self.home} cannot be opened{cause}. Put it back where it was when sorted."
            )
        return recording

    @cached_property
    def source(self) -> Source:
        """As the sorter saw it, with the faults that it found."""
        given = given_masks(self.recording, self.params.get("artefact_times"), self.params.get("exclude_periods"))
        source = as_source(self.recording, self.params.get("mask_artefacts", True), given, aligns=True)
        source.faults[-1, -1] = self.automatic.masked
        return source

    @cached_property
    def evidence(self) -> Evidence | None:
        """Of its spike table, if it has one and some spikes."""
        folder = automatic_folder(self.home) / "sorter_output"
        return (
            Evidence.of(self.model_kind(), folder, self.automatic, self.source) if len(self.automatic.spikes) else None
        )

    def model_kind(self) -> type[Model]:
        """Of its sorter."""
        return SORTERS[self.automatic.sorter_name].model_kind()

    def history(self) -> list[Curation]:
        """Of its curation."""
        return read_history(self.home)

    def state(self) -> State:
        """After all that."""
        return state_after(self.automatic, self.history())

    def results(self) -> Results:
        """The curated ones, if there are any."""
        return read_results(self.home) if (self.home / CURATED).is_dir() else self.automatic

    def sorting(self) -> BaseSorting:
        """The same."""
        return read_sorter_folder(
            self.home / CURATED if (self.home / CURATED).is_dir() else automatic_folder(self.home)
        )

    def complete_record(self) -> None:
        """A record of format 1 does not say which stretch was sorted. Its table of spikes does."""
        if "segments" in self.record:
            return
        spikes, count = self.automatic.spikes, self.recording.get_num_segments()
        segments, firsts = np.arange(count), np.zeros(count, np.int64)
        if (self.home / SPIKES).is_file() and len(table := pd.read_csv(self.home / SPIKES)) == len(spikes):
            segments[spikes["segment_index"]] = table["segment"]
            firsts[spikes["segment_index"]] = table["sample"] - spikes["sample_index"]
        self.record |= {"segments": segments.tolist(), "first_samples": firsts.tolist()}
        self.record |= {
            "start_s": firsts[0] / self.recording.sampling_frequency,
            "has_probe": self.recording.has_probe(),
        }


class CutoutSession(Session):
    """One of cut-outs, which its folder holds."""

    @cached_property
    def automatic(self) -> Results:
        """The sorter's results, with all cluster numbers given so far, which the next curation inherits."""
        return replace(automatic_results(self.home), cluster_numbers=given_numbers(self.source, self.results()))

    def results(self) -> Results:
        """Read the curated results, if there are any, or else the sorter's."""
        return read_results(self.home)

    @cached_property
    def source(self) -> Cutouts:
        """Of all electrodes."""
        return Cutouts(load_electrodes(automatic_folder(self.home) / "sorter_output" / CUTOUTS_FILE))

    @cached_property
    def recording(self) -> BaseRecording:
        """Their channels and their clock."""
        return Traceless(self.source)

    def model_kind(self) -> type[Model]:
        """That of cut-outs."""
        return CutoutModel

    def sorting(self) -> BaseSorting:
        """The curated one, if there is any."""
        return as_sorting(self.results(), self.recording)
