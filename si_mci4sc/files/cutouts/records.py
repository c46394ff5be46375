"""Files of one electrode, with a record for each cut-out: Axona's, Neuralynx's and Open Ephys's.

Neo gives no waveforms of the first without its settings, and fails on the older files of the other two.
"""

import re
import warnings
from pathlib import Path

import numpy as np

from si_mci4sc.files.cutouts.clusters import clusters_beside
from si_mci4sc.files.formats.detection import beside
from si_mci4sc.files.formats.streams import Reading, Refusal
from si_mci4sc.sorter.cutouts.electrodes import Electrode

_AXONA_HEAD, _AXONA_END, _AXONA_WIRES = 4096, 12, 4  # bytes, at most, before and after the records
_NEURALYNX_HEAD, _NEURALYNX_SAMPLES, _NEURALYNX_RATE = 16384, 32, 32_000.0
_NEURALYNX_WIRES = {".nse": 1, ".nst": 2, ".ntt": 4}
_OPEN_EPHYS_HEAD, _OPEN_EPHYS_ZERO = 1024, 32768


def damaged(file: Path, fault: str) -> Refusal:
    """The message for a file that is cut short, or contradicts itself."""
    return Refusal(f"{file} is truncated or inconsistent: {fault}. Copy it again, or restore it from a backup.")


def _head(file: Path, size: int) -> str:
    with file.open("rb") as opened:
        return opened.read(size).decode("latin-1")


def _numbers(header: str, name: str) -> list[float]:
    """Read the numbers that follow a name at the start of a line or a statement."""
    found = re.search(rf"(?:^|[\s;]){re.escape(name)}[ \t=]+((?:[-+]?[\d.]+(?:[eE][-+]?\d+)?[ \t]*)+)", header)
    return [float(one) for one in found[1].split()] if found else []


def stated_name(file: Path) -> str:
    """Read the electrode's name from a header of Neuralynx's or Open Ephys's. It is empty if there is none."""
    found = re.search(r"(?:-AcqEntName|header\.electrode *=)([^;\r\n\0]*)", _head(file, _NEURALYNX_HEAD))
    return found[1] if found else ""


def _records(file: Path, offset: int, record: np.dtype, spare: int = 0) -> np.ndarray:
    count, left = divmod(file.stat().st_size - offset, record.itemsize)
    if count < 0 or left > spare:
        raise damaged(file, "it ends within its header" if count < 0 else f"it ends within cut-out {count + 1}")
    return np.fromfile(file, record, count, offset=offset)


def axona(file: Path, _: Reading) -> list[Electrode]:
    """A tetrode's .1, .2 and so on. The gains are in the .set."""
    header, found, _rest = _head(file, _AXONA_HEAD).partition("data_start")
    names = "timebase", "samples_per_spike", "sample_rate", "num_spikes", "bytes_per_sample"
    if not (found and all(values := [_numbers(header, name) for name in names])):
        raise damaged(file, "its header is not whole")
    (timebase, samples, rate, count, width), number = (one[0] for one in values), int(file.suffix[1:])
    record = np.dtype([("wires", [("time", ">u4"), ("wave", f"<i{int(width)}", int(samples))], _AXONA_WIRES)])
    wires = _records(file, len(header + found), record, _AXONA_END)["wires"]
    if len(wires) != count:
        raise damaged(file, f"it holds {len(wires)} cut-outs, and its header says {count:.0f}")
    if (wires["time"] != wires["time"][:, :1]).any():
        raise damaged(file, "the wires of a cut-out differ in their times")
    settings = one.read_text("latin-1") if (one := beside(file, f"{file.stem}.set")) else ""
    scales = [_numbers(settings, f"gain_ch_{_AXONA_WIRES * (number - 1) + wire}") for wire in range(_AXONA_WIRES)]
    gains, full_scale = None, _numbers(settings, "ADC_fullscale_mv")
    if full_scale and all(own and own[0] for own in scales):
        gains = 1000 * full_scale[0] / np.array([own[0] for own in scales]) / 2 ** (8 * width - 1)
    cut = f"{file.stem}_{number}.cut"
    clusters, times = (
        clusters_beside(file, len(wires), cut, f"{file.stem}.clu.{number}"),
        wires["time"][:, 0] / timebase,
    )
    return [Electrode(wires["wave"].swapaxes(1, 2), times, rate, str(number), gains, clusters, saved_as=cut)]


def neuralynx(file: Path, reading: Reading) -> list[Electrode]:
    """An .nse, .nst or .ntt. Inverted inputs get their sign back."""
    header, wires = _head(file, _NEURALYNX_HEAD), _NEURALYNX_WIRES[file.suffix.casefold()]
    if "Neuralynx" not in header[:100]:
        raise damaged(file, "it has no Neuralynx header")
    samples = int([*_numbers(header, "-WaveformLength"), _NEURALYNX_SAMPLES][0])
    record = np.dtype(
        [("time", "<u8"), ("source", "<u4"), ("cell", "<u4"), ("features", "<i4", 8), ("wave", "<i2", (samples, wires))]
    )
    if _numbers(header, "-RecordSize")[:1] not in ([], [record.itemsize]):
        raise damaged(file, f"its records are not those of {file.suffix}")
    records, rates = _records(file, _NEURALYNX_HEAD, record), _numbers(header, "-SamplingFrequency")
    if not (rates or reading.rate):
        message = f"{file.name} states no sampling rate, so {_NEURALYNX_RATE:g} Hz is assumed. --rate gives another."
        warnings.warn(message, stacklevel=2)
    sign, volts = -1 if re.search(r"-InputInverted\s+True", header) else 1, _numbers(header, "-ADBitVolts")
    gains = sign * 1e6 * np.resize(volts, wires) if volts else None
    clusters = clusters_beside(file, len(records), None, clu := f"{file.stem}.clu.1")
    clusters = records["cell"].astype(np.int64) if clusters is None else clusters
    rate = [*rates, reading.rate or _NEURALYNX_RATE][0]
    return [Electrode(records["wave"], records["time"] / 1e6, rate, file.stem, gains, clusters, saved_as=clu)]


def open_ephys(file: Path, _: Reading) -> list[Electrode]:
    """A .spikes of any version."""
    header = _head(file, _OPEN_EPHYS_HEAD)
    if not all(values := [_numbers(header, f"header.{name}") for name in ("version", "sampleRate", "num_channels")]):
        raise damaged(file, "its header is not whole")
    (version, rate, wires), is_new = (one[0] for one in values), values[0][0] >= 0.4
    start: list[tuple[str, str]] = [
        ("kind", "u1"),
        ("time", "<i8"),
        *[("software_time", "<i8")] * is_new,
        ("source", "<u2"),
    ]
    start += [("wires", "<u2"), ("samples", "<u2")] + [("cluster", "<u2"), ("other", "V17")] * is_new
    first = np.fromfile(file, np.dtype(start), 1, offset=min(_OPEN_EPHYS_HEAD, file.stat().st_size))
    shape = int(wires), int(first["samples"][0]) if len(first) else 40
    rest = [("wave", "<u2", shape), ("gains", "<f4" if is_new else "<u2", shape[:1]), ("thresholds", "<u2", shape[:1])]
    records = _records(file, _OPEN_EPHYS_HEAD, np.dtype([*start, *rest, *[("recording", "<u2")] * (version >= 0.2)]))
    if (records["wires"] != shape[0]).any() or (records["samples"] != shape[1]).any():
        raise damaged(file, "its records differ in size")
    waveforms = (records["wave"].astype(np.int32) - _OPEN_EPHYS_ZERO).astype(np.int16).swapaxes(1, 2)
    gains = 1000 / records["gains"][0].astype(float) if len(records) and records["gains"][0].all() else None
    clusters = records["cluster"].astype(np.int64) if is_new else None
    return [
        Electrode(waveforms, records["time"] / rate, rate, file.stem, gains, clusters, saved_as=f"{file.stem}.clu.1")
    ]
