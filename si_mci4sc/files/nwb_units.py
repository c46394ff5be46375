"""Units as an NWB file."""

import uuid
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.storage import disk_space

_COLUMNS = {  # the name in the file: that in the table of units, and what it means
    "quality": ("quality", "good for a single cell, mua for other activity."),
    "expected_accuracy": ("pouzat_expected_accuracy", "Hits / (hits + misses + false spikes), by the noise model."),
    "verdict": ("pouzat_verdict", "Of Pouzat's tests: single, mixed, split, truncated, noise or too_few_spikes."),
    "main_channel_id": ("main_channel_id", "The recording's channel on which the unit is largest."),
}


def check_can_write() -> None:
    """Before the sorting, so that no work is wasted."""
    if not find_spec("pynwb"):
        raise ValueError('--nwb needs pynwb. Install it with: pip install "si-mci4sc[nwb]"')


def _clock_start(source: Path) -> tuple[datetime, str]:
    """The date of time 0, and how it is known."""
    if source.is_file() and source.suffix.casefold() == ".nwb":
        import h5py

        with h5py.File(source, "r") as file:
            name = "timestamps_reference_time" if "timestamps_reference_time" in file else "session_start_time"
            return datetime.fromisoformat(file[name].asstr()[()]), "The start time is that of its clock."
    changed = datetime.fromtimestamp(source.stat().st_mtime, UTC)
    return changed, "The start time is when that was last changed, and not when it was recorded."


def _offsets(spans: Floats, rate: float) -> Floats:
    """What each segment's clock is put forward by, so that it starts after the one before: NWB has one clock."""
    return np.cumsum([0, *np.where(spans[1:, 0] < spans[:-1, 1], spans[:-1, 1] + 1 / rate - spans[1:, 0], 0)])


def write_units(sorting: BaseSorting, recording: BaseRecording, table: pd.DataFrame, source: Path, path: Path) -> None:
    """`table` has a row for each unit, and `source` is the file or folder that was sorted."""
    import pynwb
    from hdmf.common import VectorData, VectorIndex

    segments = range(recording.get_num_segments())
    spans = np.array([(recording.get_start_time(s), recording.get_end_time(s)) for s in segments], float)
    offsets = _offsets(spans, recording.sampling_frequency)
    spikes = sorting.to_spike_vector(concatenated=False)
    times = np.concatenate(
        [recording.sample_index_to_time(spikes[s]["sample_index"], s) + offsets[s] for s in segments]
    )
    labels, count = np.concatenate([one["unit_index"] for one in spikes]), len(sorting.unit_ids)

    def ragged(name: str, meaning: str, values: Floats, lengths: np.ndarray) -> list[VectorData]:
        data = VectorData(name=name, description=meaning, data=values)
        return [data, VectorIndex(name=f"{name}_index", data=np.cumsum(lengths, dtype=np.uint64), target=data)]

    by_unit, counts = times[np.argsort(labels, kind="stable")], np.bincount(labels, minlength=count)
    columns = ragged("spike_times", "In seconds, on the recording's clock.", by_unit, counts)
    sorted_spans = np.tile(spans + offsets[:, None], (count, 1))
    columns += ragged("obs_intervals", "What was sorted.", sorted_spans, np.full(count, len(spans)))
    table = table.assign(main_channel_id=[str(one) for one in sorting.get_property("main_channel_id")] if count else [])
    for name, (column, meaning) in _COLUMNS.items() if count else ():
        values = table[column].tolist() if name == "expected_accuracy" else [f"{one}" for one in table[column]]
        columns.append(VectorData(name=name, description=meaning, data=values))
    start, how_known = _clock_start(source)
    maker = f"si-mci4sc {version('si-mci4sc')}"
    file = pynwb.NWBFile(f"Units sorted from {source.name}. {how_known}", str(uuid.uuid4()), start)
    file.units = pynwb.misc.Units(
        name="units",
        description=f"Sorted by {maker}.",
        id=np.asarray(sorting.unit_ids, np.int64),
        columns=columns,
        resolution=1 / recording.sampling_frequency,
    )
    with disk_space(path), pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
