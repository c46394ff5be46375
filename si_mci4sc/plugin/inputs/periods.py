"""From the times that a user gives, on a recording's clock, to the samples that are masked."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import Floats
from si_mci4sc.sorter.traces.faults import EXCLUDED, FAULT, STIMULUS, join_faults

STIMULUS_MS = -0.5, 1.5  # around an artefact's time. What follows is slower, and is subtracted or weighed


def given_masks(
    recording: BaseRecording, artefact_times: list[Any] | None, exclude_periods: list[Any] | None
) -> np.ndarray:
    """As a table of faults. Each argument is one list, or a list for each segment."""
    tables, rate = [], recording.sampling_frequency
    for segment, times in enumerate(_by_segment(recording, artefact_times, "artefact_times", 1)):
        spans = samples_at(recording, segment, times) + np.round(np.array(STIMULUS_MS) * rate / 1000)
        tables.append(_table(recording, segment, spans, STIMULUS))
    excluded = join_faults(
        [
            _table(recording, segment, samples_at(recording, segment, periods), EXCLUDED)
            for segment, periods in enumerate(_by_segment(recording, exclude_periods, "exclude_periods", 2))
        ]
    )
    if len(excluded) and (excluded["stop"] - excluded["start"]).sum() >= recording.get_total_samples():
        raise ValueError("exclude_periods cover the whole recording. Give the periods to leave out, not those to keep.")
    return join_faults([*tables, excluded])


def within(
    whole: BaseRecording, part: BaseRecording, segments: np.ndarray, name: str, values: list[Any] | None
) -> list[Any] | None:
    """Those of a recording's `artefact_times` or `exclude_periods` that touch a part, cut from some `segments`."""
    width = 1 if name == "artefact_times" else 2
    if not (lists := _by_segment(whole, values, name, width)):
        return None
    inside = [_touching(lists[segment], *clock) for segment, clock in zip(segments, spans_of(part), strict=True)]
    return [(own[:, 0] if width == 1 else own).tolist() for own in inside]


def _touching(spans: Floats, start: float, end: float) -> Floats:
    return np.asarray(spans[(spans[:, -1] >= start) & (spans[:, 0] <= end)])


def spans_of(recording: BaseRecording) -> Floats:
    """(segments, 2): when each starts and ends."""
    segments = range(recording.get_num_segments())
    return np.array([(recording.get_start_time(s), recording.get_end_time(s)) for s in segments], float)


def outside(recording: BaseRecording, **given: list[Any] | None) -> tuple[str, ...]:
    """A warning for each of `artefact_times` and `exclude_periods` of which some lie outside the recording."""
    clocks, notes = spans_of(recording), []
    for name, values in given.items():
        lists, is_shared = _listed(recording, values, name, 1 if name == "artefact_times" else 2)
        touch = [(own[:, -1] >= start) & (own[:, 0] <= end) for own, (start, end) in zip(lists, clocks, strict=False)]
        if not (is_inside := np.any(touch, axis=0) if is_shared else np.concatenate([[], *touch])).all():
            notes.append(
                f"{(is_inside == 0).sum()} of the {len(is_inside)} {name} lie outside the recording, whose clock runs "
                f"from {clocks.min():.9g} to {clocks.max():.9g} s, and are passed over. Check their unit and clock."
            )
    return tuple(notes)


def _listed(recording: BaseRecording, values: list[Any] | None, name: str, width: int) -> tuple[list[Floats], bool]:
    """The (n, width) seconds that are given for each segment, and whether one list was given for all."""
    if not values:
        return [], False
    clocks, first = spans_of(recording), values[0]
    is_shared = not (isinstance(first, list) if width == 1 else not first or isinstance(first[0], list | tuple))
    if not is_shared and len(values) != len(clocks):
        raise ValueError(f"{name} has {len(values)} lists, and the recording {len(clocks)} segments. Give one each.")
    if is_shared and (clocks[1:, 0] < clocks[:-1, 1]).any():
        raise ValueError(
            f"The clocks of the recording's {len(clocks)} segments overlap, so {name} could mean any. "
            "Give a list for each segment, or in a file a column named segment."
        )
    lists = [values] * len(clocks) if is_shared else values
    return [np.reshape(own, (-1, width)).astype(float) for own in lists], is_shared


def _by_segment(recording: BaseRecording, values: list[Any] | None, name: str, width: int) -> list[Floats]:
    """For each segment, the (n, width) seconds that touch it."""
    clocks, given = spans_of(recording), _listed(recording, values, name, width)[0]
    inside = [_touching(own, *clock) for own, clock in zip(given, clocks, strict=False)]
    if any(map(len, given)) and not any(map(len, inside)):
        everything = np.concatenate(given)
        raise ValueError(
            f"{name} run from {everything.min():g} to {everything.max():g}, and the recording from {clocks.min():g} to "
            f"{clocks.max():g} s. Give them in seconds, on the recording's clock."
        )
    return inside


def samples_at(recording: BaseRecording, segment: int, seconds: Floats) -> Floats:
    """Of times on a segment's clock."""
    if recording.has_time_vector(segment):
        return np.asarray(np.searchsorted(recording.get_times(segment), seconds), float)
    return np.asarray(np.round((seconds - recording.get_start_time(segment)) * recording.sampling_frequency))


def _table(recording: BaseRecording, segment: int, spans: Floats, cause: str) -> np.ndarray:
    table = np.zeros(len(spans), FAULT)
    table["start"], table["stop"] = np.clip(spans, 0, recording.get_num_samples(segment)).T
    table["segment_index"], table["cause"], table["channels"] = segment, cause, recording.get_num_channels()
    return table[table["stop"] > table["start"]]
