"""Write sorted units as an NWB file."""

import io
import uuid
from contextlib import nullcontext
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, SortingAnalyzer

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.storage import disk_space
from si_mci4sc.files.formats.detection import main_files
from si_mci4sc.files.nwb_labels import MEANING
from si_mci4sc.plugin.inputs.geometry import channel_groups
from si_mci4sc.plugin.inputs.periods import spans_of
from si_mci4sc.plugin.inputs.recordings import MANUAL
from si_mci4sc.sorter.traces.faults import observed

_CALENDAR_S = 1e9  # a clock that starts later, as PTP does, counts from 1970: no rig runs for 30 years
_PAUSE_S, _AT_ONCE = 1e-3, 2**20  # between samples, which was not observed; and samples that are looked at
_WAVEFORM_CHANNELS = 16  # the nearest to a unit's largest
_RENAMED = {"pouzat_expected_accuracy": "expected_accuracy", "pouzat_verdict": "verdict"}
_COLUMNS = {  # of the table of units, and what each means
    "quality": "The sorter's label: good for a single cell, mua for other activity.",
    "sorter_label": "The same, with noise for an artefact.",
    "pouzat_expected_accuracy": "Hits / (hits + misses + false spikes), by the noise model.",
    "expected_accuracy": "Hits / (hits + misses + false spikes), by its confidences and its refractory period.",
    "below_threshold": "The estimated share of its cell's spikes that never crossed the rig's threshold.",
    "pouzat_verdict": "Of Pouzat's tests: single, mixed, split, truncated, noise or too_few_spikes.",
    "main_channel_id": "The recording's channel on which the unit is largest.",
    "belongs_with": "The unit of whose cell this is probably a piece, or -1.",
    "hybrid_accuracy": "Hits / (hits + misses + false spikes) of a moved copy that was added to the recording.",
    "isi_violations_ratio": "SpikeInterface's: the rate of intervals under 1.5 ms, over that by chance.",
    "isi_violations_count": "SpikeInterface's: the intervals under 1.5 ms.",
    "presence_ratio": "SpikeInterface's: the share of the minutes in which it fired.",
    "amplitude_cutoff": "SpikeInterface's: the share of its spikes that were too small to find.",
    "snr": "SpikeInterface's: the mean's extreme, over the noise of its channel.",
    "peak_to_trough_duration": "Seconds from the mean's trough to its next peak.",
    "trough_half_width": "The width of that trough at half its depth, in seconds.",
}


def check_can_write() -> None:
    """Refuse before the sorting if pynwb is missing, or so old that it would call any waveform's unit volts."""
    if not find_spec("pynwb") or tuple(map(int, version("pynwb").split(".")[:2])) < (4, 2):
        raise ValueError('--nwb needs pynwb 4.2 or later. Install it with: pip install "si-mci4sc[nwb]"')


class Origin(NamedTuple):
    """An NWB file's times count from a date, which is at `clock_s` on the recording's clock."""

    date: str
    how_known: str
    clock_s: float


def origin_of(path: Path, format: str, recording: BaseRecording) -> Origin:
    """Find the origin of NWB's times for the file or folder that is sorted."""
    try:
        files = main_files(path, format)
    except ValueError:  # a folder that is itself the recording
        files = [path]
    if (start := float(recording.get_start_time(0))) > _CALENDAR_S:
        how_known = (
            f"Times count from the first sample, at {start:.6f} s of the rig's clock, read as seconds since 1970."
        )
        return Origin(datetime.fromtimestamp(start, UTC).isoformat(), how_known, start)
    if format == "nwb":
        import h5py
        import zarr

        opened: Any = h5py.File(files[0], "r") if files[0].is_file() else nullcontext(zarr.open(files[0], mode="r"))
        with opened as file:
            name = "timestamps_reference_time" if "timestamps_reference_time" in file else "session_start_time"
            date = np.ravel(file[name][...])[0]
        return Origin(
            date.decode() if isinstance(date, bytes) else str(date), "The start time is that of its clock.", 0.0
        )
    changed = datetime.fromtimestamp(min(one.stat().st_mtime for one in files), UTC).isoformat()
    return Origin(changed, "The start time is when that was last changed, and not when it was recorded.", 0.0)


def _unbroken(recording: BaseRecording, spans: Ints) -> Ints:
    """Cut (n, 3) segments, starts and stops wherever the clock jumps."""
    cuts = {}
    for segment in (one for one in range(recording.get_num_segments()) if recording.has_time_vector(one)):
        times = recording.get_times(segment)
        steps = ((at, np.diff(times[at : at + _AT_ONCE + 1])) for at in range(0, len(times), _AT_ONCE))
        cuts[segment] = np.concatenate([at + 1 + np.flatnonzero(own > _PAUSE_S) for at, own in steps])
    parts = []
    for segment, start, stop in spans.tolist():
        own = cuts.get(segment, np.zeros(0, int))
        parts += [(segment, *ends) for ends in pairwise([start, *own[(own > start) & (own < stop)], stop])]
    return np.reshape(parts, (-1, 3)).astype(np.int64)


def _offsets(spans: Floats, rate: float) -> Floats:
    """Return how far each segment's clock is put forward to start after the one before, since NWB has one clock."""
    return np.cumsum([0, *np.where(spans[1:, 0] < spans[:-1, 1], spans[:-1, 1] + 1 / rate - spans[1:, 0], 0)])


def _new_file(title: str, origin: Origin, metadata: dict[str, Any]) -> Any:
    import pynwb

    session = {name: value for name, value in metadata.get("session", {}).items() if name not in ("location", "device")}
    how_known = "" if "session_start_time" in session else origin.how_known
    session["session_start_time"] = datetime.fromisoformat(session.get("session_start_time", origin.date))
    session.setdefault("session_description", f"Units sorted from {title}. {how_known}".strip())
    subject = pynwb.file.Subject(**metadata["subject"]) if "subject" in metadata else None
    return pynwb.NWBFile(identifier=str(uuid.uuid4()), subject=subject, **session)


def _add_electrodes(file: Any, session: dict[str, Any], names: Any, labels: Ints, places: Floats | None) -> None:
    device, location = file.create_device(session.get("device", "probe")), session.get("location", "unknown")
    groups = [
        file.create_electrode_group(f"group{number}", "Channels of one shank or bundle.", location, device)
        for number in range(labels.max() + 1)
    ]
    file.add_electrode_column("channel_name", "The id of the recording's channel.")
    for channel, (name, label) in enumerate(zip(names, labels, strict=True)):
        place = {} if places is None else {"rel_x": float(places[channel, 0]), "rel_y": float(places[channel, 1])}
        file.add_electrode(group=groups[label], location=location, channel_name=str(name), **place)


def try_metadata(metadata: dict[str, Any]) -> None:
    """Write a file that has only this metadata and one electrode, in memory. Raise whatever pynwb does."""
    import h5py
    import pynwb

    file = _new_file("a trial", Origin(datetime.now(UTC).isoformat(), "", 0.0), metadata)
    _add_electrodes(file, metadata.get("session", {}), ["0"], np.zeros(1, np.int64), None)
    with h5py.File(io.BytesIO(), "w") as memory, pynwb.NWBHDF5IO(file=memory, mode="w") as writer:
        writer.write(file, cache_spec=False)


def _waveforms(analyzer: SortingAnalyzer) -> tuple[Ints, Floats, str]:
    """Return the (units, c) channels around each unit's largest, its (units, samples, c) mean there, and a caption."""
    places, means = analyzer.get_channel_locations(), analyzer.get_extension("templates").get_data()
    main = analyzer.recording.ids_to_indices(analyzer.sorting.get_property("main_channel_id"))
    nearest = np.argsort(np.linalg.norm(places[main, None] - places, axis=2), axis=1, kind="stable")
    most = min(_WAVEFORM_CHANNELS, np.bincount(channel_groups(analyzer.recording)).max())
    channels, in_volts = np.sort(nearest[:, :most]), analyzer.recording.has_scaleable_traces()
    meaning = "Band-passed, on the unit's electrodes, " + (
        "in volts." if in_volts else "in raw units: the gain is unknown."
    )
    return channels, np.take_along_axis(means, channels[:, None], 2) * np.float32(1e-6 if in_volts else 1), meaning


def write_units(
    analyzer: SortingAnalyzer, table: pd.DataFrame, masked: np.ndarray, record: dict[str, Any], path: Path
) -> None:
    """Write the NWB file. `table` has a row for each unit, and `masked` one for each stretch that was not sorted.

    The `record` of the folder has its title, its `Origin`, whether there was a probe, and perhaps the metadata.
    """
    import pynwb
    from hdmf.common import DynamicTableRegion, VectorData, VectorIndex

    sorting, recording, origin = analyzer.sorting, analyzer.recording, Origin(*record["origin"])
    segments, rate = range(recording.get_num_segments()), recording.sampling_frequency
    offsets = _offsets(spans_of(recording), rate) - origin.clock_s

    def seconds(owners: Ints, samples: Ints) -> Floats:
        times = np.zeros(len(samples))
        for segment in np.unique(owners).tolist():
            own = owners == segment
            times[own] = recording.sample_index_to_time(samples[own], segment) + offsets[segment]
        return times

    def intervals(owners: Ints, starts: Ints, stops: Ints) -> Floats:
        return np.column_stack([seconds(owners, starts), seconds(owners, stops - 1) + 1 / rate])

    spikes = sorting.to_spike_vector()
    times, lengths = (
        seconds(spikes["segment_index"], spikes["sample_index"]),
        list(map(recording.get_num_samples, segments)),
    )
    masked = masked[masked["channels"] >= recording.get_num_channels()]
    spans = intervals(*_unbroken(recording, observed(masked, lengths, recording.get_num_channels())).T)
    labels, count = spikes["unit_index"], len(sorting.unit_ids)

    def ragged(name: str, meaning: str, values: Floats, lengths: np.ndarray) -> list[VectorData]:
        data = VectorData(name=name, description=meaning, data=values)
        return [data, VectorIndex(name=f"{name}_index", data=np.cumsum(lengths, dtype=np.uint64), target=data)]

    by_unit, counts = times[np.argsort(labels, kind="stable")], np.bincount(labels, minlength=count)
    columns = ragged("spike_times", "In seconds from the session's start.", by_unit, counts)
    columns += ragged("obs_intervals", "What was sorted.", np.tile(spans, (count, 1)), np.full(count, len(spans)))
    file = _new_file(record["title"], origin, record.get("metadata", {}))
    session = record.get("metadata", {}).get("session", {})
    places = analyzer.get_channel_locations() if record["has_probe"] else None
    _add_electrodes(file, session, analyzer.channel_ids, channel_groups(recording), places)
    if count:
        table = table.assign(main_channel_id=[str(one) for one in sorting.get_property("main_channel_id")])
        table = table.assign(belongs_with=sorting.get_property("belongs_with")) if "belongs_with" in table else table
        meanings = _COLUMNS | {name: MEANING for name in table if name.startswith(MANUAL)}
        for name, meaning in ((name, meaning) for name, meaning in meanings.items() if name in table):
            values = (
                table[name].tolist()
                if pd.api.types.is_numeric_dtype(table[name])
                else [f"{one}" for one in table[name]]
            )
            columns.append(VectorData(name=_RENAMED.get(name, name), description=meaning, data=values))
    if count and analyzer.has_extension("templates"):
        channels, means, meaning = _waveforms(analyzer)
        region = DynamicTableRegion(
            name="electrodes", data=channels.ravel(), description="Of the mean.", table=file.electrodes
        )
        ends = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(channels.shape[1])
        columns += [region, VectorIndex(name="electrodes_index", data=ends, target=region)]
        columns.append(VectorData(name="waveform_mean", description=meaning, data=means))
    if len(masked):
        starts, stops = intervals(masked["segment_index"], masked["start"], masked["stop"]).T
        parts = {"start_time": starts, "stop_time": stops, "cause": masked["cause"].tolist()}
        file.invalid_times = pynwb.epoch.TimeIntervals(
            name="invalid_times",
            description="What was excluded or masked, and holds no spikes for that reason.",
            columns=[
                VectorData(name=name, description=name.replace("_", " "), data=own) for name, own in parts.items()
            ],
        )
    file.units = pynwb.misc.Units(
        name="units",
        description=f"Sorted by si-mci4sc {version('si-mci4sc')}.",
        id=np.asarray(sorting.unit_ids, np.int64),
        columns=columns,
        resolution=1 / rate,
        waveform_rate=float(rate),
        waveform_unit="volts" if recording.has_scaleable_traces() else "a.u.",
    )
    with disk_space(path), pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
