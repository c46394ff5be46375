"""A sorted recording, as the commands that go on from it find it in its folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.sorters import read_sorter_folder

from si_mci4sc.analysis.curation.evidence import Evidence
from si_mci4sc.analysis.curation.log import Log
from si_mci4sc.files.output import held, recover, whole_record
from si_mci4sc.files.record import read_record
from si_mci4sc.files.recordings import ignore_readers_noise
from si_mci4sc.plugin.cluster_numbers import given_numbers
from si_mci4sc.plugin.cutouts import Traceless
from si_mci4sc.plugin.inputs.link import RecordingLost, find_recording
from si_mci4sc.plugin.inputs.periods import given_masks
from si_mci4sc.plugin.inputs.recordings import as_sorting, as_source, sorting_of
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.cutouts.electrodes import CUTOUTS_FILE, Cutouts, load_electrodes
from si_mci4sc.sorter.cutouts.sorting import CutoutModel
from si_mci4sc.sorter.engine.folders import (
    ATTRIBUTES,
    CURATED,
    OUTPUT,
    SORTING,
    automatic_folder,
    automatic_results,
    groups_in,
    output_folder,
    read_results,
)
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MANIFEST, Results
from si_mci4sc.sorter.traces.source import Source

SPIKES, UNITS = "spikes.csv", "units.csv"
SHOWS = "shows"  # in a folder's record: the state that its tables and its analyzer are of


def _home_of(folder: Path) -> Path:
    """Return the folder of `sort` if one of its sorter's folders is given, and refuse what holds no run."""
    for inner in (folder.absolute(), folder.resolve()):
        if inner.name in (SORTING, CURATED) and inner.name in (read_record(inner.parent) or {}).get("entries", []):
            return inner.parent
    if groups := groups_in(folder):
        raise ValueError(f"{folder} holds a sorting of each channel group. Give one, such as {groups[0].folder}.")
    if not (read_record(folder) or (output_folder(folder) / MANIFEST).is_file()):
        raise _no_run(folder)
    return folder


def _no_run(folder: Path) -> ValueError:
    return ValueError(f"{folder} holds no finished run of our sorters. Give a folder that `sort` or run_sorter wrote.")


@dataclass
class Session:
    """A folder of `sort`, or of `run_sorter` with one of our sorters. Each part is read when it is first needed.

    A command that changes the units sets `log` and `results`, and then writes what follows from them.
    """

    home: Path
    record: dict[str, Any]

    @staticmethod
    def of(folder: Path) -> "Session":
        """Open a finished run, to read it."""
        recover(home := _home_of(folder))
        return Session._at(home)

    @staticmethod
    @contextmanager
    def holding(folder: Path) -> Iterator["Session"]:
        """Open a finished run, and keep other runs out of its folder."""
        with held(home := _home_of(folder)):
            yield Session._at(home)

    @staticmethod
    def _at(home: Path) -> "Session":
        record, output = whole_record(home) or {"entries": []}, automatic_folder(home) / OUTPUT
        if not (output / MANIFEST).is_file():
            raise _no_run(home)
        return (CutoutSession if (output / CUTOUTS_FILE).exists() else Session)(home, record)

    @property
    def is_the_commands(self) -> bool:
        """Whether `sort` wrote the folder."""
        return SORTING in self.record["entries"]

    @cached_property
    def automatic(self) -> Results:
        """The results as the sorter left them."""
        return automatic_results(self.home)

    @cached_property
    def log(self) -> Log:
        """The edits that a person has made."""
        return Log.read(self.home, self.automatic)

    @cached_property
    def results(self) -> Results:
        """The present results: the curated ones, if there are any."""
        return read_results(self.home)

    @property
    def is_in_step(self) -> bool:
        """Whether the tables and the analyzer are of the log's units. They are not if the edits were moved away."""
        if SHOWS in self.record:
            return bool(self.record[SHOWS] == self.log.stamp)
        is_curated = CURATED in self.record["entries"] and (self.home / UNITS).is_file()  # before folder format 3
        return not is_curated or set(pd.read_csv(self.home / UNITS).get("unit", [])) == set(self.log.state.units)

    def check_in_step(self) -> None:
        """Refuse a folder of `sort` whose tables and analyzer are of other units than its edits give."""
        if self.is_the_commands and not self.is_in_step:
            raise ValueError(f"The tables of {self.home} are not of its edits. Run: si-mci4sc curate {self.home}")

    @cached_property
    def params(self) -> dict[str, Any]:
        """The sorter's parameters."""
        return dict(
            json.loads((automatic_folder(self.home) / "spikeinterface_params.json").read_bytes())["sorter_params"]
        )

    @cached_property
    def recording(self) -> BaseRecording:
        """The recording that was sorted. It is an error if that is missing, or has changed."""
        ignore_readers_noise()
        return find_recording(automatic_folder(self.home))

    @cached_property
    def has_recording(self) -> bool:
        """Whether the recording is still there as it was sorted."""
        try:
            return self.recording is not None
        except RecordingLost:
            return False

    @cached_property
    def source(self) -> Source:
        """The recording as the sorter saw it, with the faults that it found."""
        given = given_masks(self.recording, self.params.get("artefact_times"), self.params.get("exclude_periods"))
        source = as_source(self.recording, self.params.get("mask_artefacts", True), given, aligns=True)
        source.faults[-1, -1] = self.automatic.masked
        return source

    @cached_property
    def evidence(self) -> Evidence | None:
        """What the spike table says, if the folder has one and some spikes."""
        folder = automatic_folder(self.home) / OUTPUT
        return (
            Evidence.of(self.model_kind(), folder, self.automatic, self.source) if len(self.automatic.spikes) else None
        )

    def model_kind(self) -> type[Model]:
        """Return the class of the sorter's models."""
        return SORTERS[self.automatic.sorter_name].model_kind()

    def to_be_curated(self, results: Results, present: Results) -> Results:
        """Add to some results what their curation has to inherit from the `present` ones."""
        return results

    def sorting(self) -> BaseSorting:
        """Make the present sorting, in memory and with no need of the recording."""
        if not (path := automatic_folder(self.home) / ATTRIBUTES).exists():
            return as_sorting(self.results, self.recording)
        attributes = json.loads(path.read_bytes())
        return sorting_of(self.results, np.array(attributes["channel_ids"]), len(attributes["num_samples"]))

    def stored_sorting(self) -> BaseSorting:
        """Read the present sorting from its folder, with its recording if that is found."""
        return read_sorter_folder(output_folder(self.home).parent)

    def complete_record(self) -> None:
        """Note which stretch was sorted. A record of format 1 does not say, and its table of spikes does."""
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
    """A session of cut-outs, of which its folder holds a copy."""

    @cached_property
    def source(self) -> Cutouts:
        """The cut-outs of all electrodes."""
        return Cutouts(load_electrodes(automatic_folder(self.home) / OUTPUT / CUTOUTS_FILE))

    @cached_property
    def recording(self) -> BaseRecording:
        """The channels and the clock of the cut-outs."""
        return Traceless(self.source)

    def model_kind(self) -> type[Model]:
        """Return the class of a model of cut-outs."""
        return CutoutModel

    def to_be_curated(self, results: Results, present: Results) -> Results:
        """Add all cluster numbers that have been given so far."""
        return replace(results, cluster_numbers=given_numbers(self.source, present))

    def sorting(self) -> BaseSorting:
        """Make the present sorting, in memory."""
        return as_sorting(self.results, self.recording)

    stored_sorting = sorting
