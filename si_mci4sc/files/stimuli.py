"""Times and periods from a text file, on a recording's clock."""

import warnings
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.text import NoHeader, Table, read_table
from si_mci4sc.files.time_units import SAMPLES, UNITS, seconds_in
from si_mci4sc.plugin.inputs.periods import samples_at, spans_of

CLOCK, START = "clock", "start"  # what the times in a file may count from
_WORDS = (
    "time",
    "times",
    "t",
    "onset",
    "onsets",
    "timestamp",
    "timestamps",
    "seconds",
    "start",
    "starttime",
    "onsettime",
)
_NAMES = {
    "time": [kind + word for kind in ("", "stim", "stimulus", "event", "artefact", "artifact") for word in _WORDS]
}
_KINDS = {  # the first of these columns that a table has
    name: [name, f"event{name}", f"trial{name}"]
    for name in ("kind", "type", "event", "condition", "stimulus", "stim", "label", "name", "code")
}
_MOST_KINDS = 16
_SEGMENT = {"segment": ["segment", "segmentindex"]}
_ENDS = {
    "start": [word + end for word in ("start", "begin", "onset", "from", "tstart") for end in ("", "time", "s")],
    "stop": [word + end for word in ("stop", "end", "offset", "to", "tstop", "tend") for end in ("", "time", "s")],
    "duration": ["duration", "length"],
}


class _EndsLikeATime:
    """Any such heading, as `pulse time`, for a table in which none is a plain one."""

    def __contains__(self, heading: object) -> bool:
        return str(heading).endswith(("time", "times", "onset", "onsets", "timestamp", "sample", "samples", "ttl"))


class Clock(NamedTuple):
    """A recording, and what the user has said that times count from: its CLOCK, its START, or nothing."""

    recording: BaseRecording
    origin: str | None = None
    skipped_s: float = 0.0  # from the START to the recording's first sample, if it is a stretch of a longer one

    def placed(self, table: Table, values: Floats, in_samples: bool) -> list[tuple[Ints, Floats]] | None:
        """For each segment, the rows of (n, 1 or 2) seconds that are its own, and their times on its clock.

        None if they are on the clock already, and name no segment.
        """
        count, origin = self.recording.get_num_segments(), self.origin or self._assumed(table, values, in_samples)
        lengths = np.array([self.recording.get_num_samples(segment) for segment in range(count)])
        samples, placed = values * self.recording.sampling_frequency, list[tuple[Ints, Floats]]()
        if "segment" in table.columns:
            segments = table.numbers([table.columns["segment"]])[:, 0]
            if len(wrong := np.flatnonzero(~np.isin(segments, range(count)))):
                raise table.fault(table.rows[wrong[0]][0], f"there is no such segment. Give one from 0 to {count - 1}.")
            owned = [np.flatnonzero(segments == segment) for segment in range(count)]
            return [
                (rows, values[rows] if origin == CLOCK else self._times(segment, samples[rows]))
                for segment, rows in enumerate(owned)
            ]
        firsts = lengths.cumsum() - lengths + round(self.skipped_s * self.recording.sampling_frequency)
        for segment, own in enumerate(samples - firsts[:, None, None] if origin == START else []):
            first, last = 0 if segment else -np.inf, lengths[segment] if segment < count - 1 else np.inf
            rows = np.flatnonzero((own[:, 0] < last) & ((own[:, 0] >= first) | (own[:, -1] > first)))
            placed.append((rows, self._times(segment, np.clip(own[rows], first, last))))
        return placed or None

    def _times(self, segment: int, samples: Floats) -> Floats:
        nearest = np.clip(np.round(samples), 0, self.recording.get_num_samples(segment) - 1).astype(np.int64)
        beyond = (samples - nearest) / self.recording.sampling_frequency
        return np.asarray(self.recording.sample_index_to_time(nearest, segment) + beyond)

    def _assumed(self, table: Table, values: Floats, in_samples: bool) -> str:
        """The clock. Where the first sample would do as well, that is not assumed in silence."""
        spans, rate = spans_of(self.recording), self.recording.sampling_frequency
        if abs(start := spans[0, 0] - self.skipped_s) < 1 / rate:
            return START if in_samples else CLOCK
        choice = (
            "Give --times-from start if they count from the first sample, as CatGT's do, or else --times-from clock."
        )
        if in_samples:
            raise ValueError(f"{table.path} is in samples, and the recording's clock starts at {start:.9g} s. {choice}")
        on_clock = ((values[:, -1, None] >= spans[:, 0]) & (values[:, :1] <= spans[:, 1])).any(1).sum()
        from_start = (
            (values[:, -1] >= 0) & (values[:, 0] <= self.skipped_s + self.recording.get_total_samples() / rate)
        ).sum()
        doubt = f"The times in {table.path.name} are taken on the recording's clock, which starts at {start:.9g} s"
        if from_start and not on_clock:
            raise ValueError(f"{doubt}, and none lies within it. {choice}")
        if from_start >= max(on_clock, 1):
            warnings.warn(f"{doubt}. {choice}", stacklevel=2)
        return CLOCK


def _seconds(table: Table, names: list[str], clock: Clock) -> tuple[Floats, bool]:
    """(rows, columns), and whether any was in samples."""
    units = np.array([seconds_in(table, name) for name in names])
    values = table.numbers([table.columns.get(name, place) for place, name in enumerate(names)])
    return values * np.where(units == SAMPLES, 1 / clock.recording.sampling_frequency, units), SAMPLES in units


def _table_of_times(path: Path, others: Mapping[str, Container[str]]) -> Table:
    for names in (_NAMES, {"time": _EndsLikeATime()}):
        try:
            table = read_table(path, {**others, **names}, ["time"], list(UNITS))
        except NoHeader as error:
            failure = error
            continue
        if not table.columns and len(table.rows[0][1]) > 1:
            raise table.fault(
                table.rows[0][0],
                "it is unclear which number is the time. Put a header above, with a column named time.",
            )
        return table
    raise failure


def read_stimuli(path: Path, clock: Clock) -> Floats:
    """In seconds on a segment's clock, from one column of numbers or from a table's column named time."""
    table = _table_of_times(path, {})
    values, in_samples = _seconds(table, ["time"], clock)
    if not clock.origin:
        clock.placed(table, values, in_samples)  # for what it has to say
    return values[:, 0]


def read_artefact_times(path: Path, clock: Clock) -> list[Any]:
    """For the parameter `artefact_times`: one list, or a list for each segment."""
    values, in_samples = _seconds(table := _table_of_times(path, _SEGMENT), ["time"], clock)
    placed = clock.placed(table, values, in_samples)
    return [own[:, 0].tolist() for _, own in placed] if placed else list(values[:, 0].tolist())


def read_periods(path: Path, clock: Clock) -> list[Any]:
    """For `exclude_periods`: from two columns of numbers, or from those named start and either stop or duration."""
    table = read_table(path, _ENDS | _SEGMENT, ["start"], list(UNITS))
    end = "duration" if "duration" in table.columns and "stop" not in table.columns else "stop"
    if end not in table.columns if table.columns else len(table.rows[0][1]) != 2:
        raise table.fault(table.rows[0][0], "a period needs two numbers. Give two columns, named start and stop.")
    units = [table.units.get(name, "") for name in ("start", "stop") if end == "stop"]
    if "" in units and any(UNITS.get(unit, 1) != 1 for unit in units):
        raise ValueError(f"{path} gives the unit of only one of start and stop. Give it in both headings.")
    periods, in_samples = _seconds(table, ["start", end], clock)
    periods[:, 1] += periods[:, 0] * (end == "duration")
    if len(wrong := np.flatnonzero(periods[:, 1] <= periods[:, 0])):
        raise table.fault(table.rows[wrong[0]][0], "the period must stop after it starts. Correct it.")
    placed = clock.placed(table, periods, in_samples)
    return [own.tolist() for _, own in placed] if placed else list(periods.tolist())


class Events(NamedTuple):
    """What happened during a recording."""

    kinds: list[str]
    segments: list[int]
    samples: list[int]


def read_events(path: Path, clock: Clock) -> Events:
    """Times as for `read_artefact_times`, and their kinds from a column such as kind, event, label or condition."""
    values, in_samples = _seconds(table := _table_of_times(path, _SEGMENT | _KINDS), ["time"], clock)
    column = next((table.columns[name] for name in _KINDS if name in table.columns), None)
    kinds = np.array(["event"] * len(values) if column is None else [cell or "event" for cell in table.cells(column)])
    if len(set(kinds)) > _MOST_KINDS:
        raise ValueError(f"{path} has {len(set(kinds))} kinds of event, and a report shows {_MOST_KINDS}. Give fewer.")
    recording, spans = clock.recording, spans_of(clock.recording)
    if not (placed := clock.placed(table, values, in_samples)) and (spans[1:, 0] < spans[:-1, 1]).any():
        raise ValueError(f"The segments' clocks overlap, so the times in {path} could mean any. Add a column segment.")
    events = Events([], [], [])
    for segment, (rows, times) in enumerate(placed or [(np.arange(len(values)), values)] * len(spans)):
        is_inside = (times[:, 0] >= spans[segment, 0]) & (times[:, 0] <= spans[segment, 1])
        events.kinds.extend(kinds[rows[is_inside]].tolist())
        events.segments.extend([segment] * int(is_inside.sum()))
        events.samples.extend(samples_at(recording, segment, times[is_inside, 0]).astype(np.int64).tolist())
    if outside := len(values) - len(events.kinds):
        message = f"{outside} of the {len(values)} events in {path.name} lie outside what was sorted, which runs from "
        message += f"{spans.min():.9g} to {spans.max():.9g} s on its clock. Check their unit and clock."
        if not events.kinds:
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
    return events
