"""Files with the cut-outs of many electrodes: Blackrock's, Plexon's and Spike2's through Neo, and TDT's."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.files.cutouts.records import damaged
from si_mci4sc.files.formats import tdt as tanks
from si_mci4sc.files.formats.detection import spelled
from si_mci4sc.files.formats.streams import Reading
from si_mci4sc.sorter.cutouts.electrodes import Electrode

_UV_IN = {"uv": 1.0, "µv": 1.0, "mv": 1e3, "v": 1e6, "volt": 1e6, "volts": 1e6}
_BLACKROCK_NOISE, _TDT_OUTLIER = 255, 31  # their clusters for what is no spike
_GLANCED, _SHORTEST = 2000, 16  # snippets, and samples of a wire
_SEAM = 0.6  # of the usual correlation of successive samples, below which another wire begins


def _by_electrode(reader: Any, where: Callable[[Any], str], uv: Callable[[Any], float | None]) -> dict[int, Electrode]:
    """Neo gives each cluster apart. `where` is a cluster's "ch<electrode>#<cluster>", and `uv` its gain."""
    parts: dict[int, list[tuple[np.ndarray, Floats, np.ndarray]]] = {}
    rows, segments = {}, range(reader.segment_count(0))
    starts, stops = (
        np.array([end(0, one) for one in segments]) for end in (reader.segment_t_start, reader.segment_t_stop)
    )
    offsets = np.cumsum(
        [0, *np.where(starts[1:] < stops[:-1], stops[:-1] - starts[1:], 0)]
    )  # where the clock was reset
    for index, row in enumerate(reader.header["spike_channels"]):
        number, cluster = map(int, re.findall(r"\d+", where(row)))
        for segment in segments:
            if len(stamps := reader.get_spike_timestamps(0, segment, index)):
                times = reader.rescale_spike_timestamp(stamps, "float64") + offsets[segment]
                waveforms, rows[number] = reader.get_spike_raw_waveforms(0, segment, index).swapaxes(1, 2), row
                parts.setdefault(number, []).append((waveforms, times, np.full(len(times), cluster)))
    found = {}
    for number, own in sorted(parts.items()):
        (waveforms, times, clusters), gain = map(np.concatenate, zip(*own, strict=True)), uv(rows[number])
        order, gains = np.argsort(times, kind="stable"), np.full(waveforms.shape[2], gain) if gain else None
        rate = float(rows[number]["wf_sampling_rate"])
        found[number] = Electrode(waveforms[order], times[order], rate, str(number), gains, clusters[order])
    return found


def _with_silent(found: dict[int, Electrode], numbers: list[int]) -> dict[int, Electrode]:
    """With every electrode that a header lists, so that the files of one implant have the same."""
    if not found:
        return found
    like = next(iter(found.values()))
    silent = like._replace(waveforms=like.waveforms[:0], times=like.times[:0], clusters=None)
    return {number: found.get(number, silent._replace(name=str(number))) for number in sorted({*found, *numbers})}


def _named(file: Path, found: dict[int, Electrode], store: str = "") -> list[Electrode]:
    """Successive wires that have the very same times are one stereotrode or tetrode."""
    joined: list[Electrode] = []
    for number, one in found.items():
        last = joined[-1] if joined else None
        if last and len(one.times) > 1 and np.array_equal(last.times, one.times):
            gains = None if one.gains is None or last.gains is None else np.append(last.gains, one.gains)
            joined[-1] = last._replace(waveforms=np.dstack([last.waveforms, one.waveforms]), gains=gains)
        else:
            stem = file.stem + re.sub(r"\W", "_", f"_{store}") * bool(store)
            joined.append(one._replace(name=f"{store} {number}".strip(), saved_as=f"{stem}.clu.{number}"))
    return joined


def blackrock(file: Path, _: Reading) -> list[Electrode]:
    """A .nev."""
    from neo.rawio import BlackrockRawIO

    head, packet = np.fromfile(file, "<u4", 2, offset=12).tolist()
    if not packet or file.stat().st_size < head or (file.stat().st_size - head) % packet:
        raise damaged(file, "it ends within a packet")
    reader = BlackrockRawIO(str(spelled(file, ".nev")), nsx_override=str(file / "none"))  # without the traces beside it
    reader.parse_header()
    found = _by_electrode(reader, lambda row: row["name"], lambda row: row["wf_gain"])
    for one in found.values():
        np.putmask(np.asarray(one.clusters), one.clusters == _BLACKROCK_NOISE, 0)
    listed = reader._nev_ext_header[b"NEUEVWAV"]["electrode_id"].tolist()
    return _named(file, _with_silent(found, listed))


def plexon(file: Path, _: Reading) -> list[Electrode]:
    """A .plx. Old ones state only the rate of their clock, which is that of their waveforms too."""
    from neo.rawio import PlexonRawIO

    (reader := PlexonRawIO(str(file), progress_bar=False)).parse_header()
    if any(
        (own["pos"] + own["size"]).max(initial=0) > file.stat().st_size
        for kind in reader._data_blocks.values()
        for own in kind.values()
    ):
        raise damaged(file, "it ends within a block")
    found = _by_electrode(reader, lambda row: row["id"], lambda row: 1000 * row["wf_gain"])
    found = {
        number: one._replace(rate=one.rate or float(reader._global_ssampling_rate)) for number, one in found.items()
    }
    listed = [int(number) for number in reader._data_blocks[1]]
    is_of_wires = len(_named(file, found)) == len(found)
    return _named(file, _with_silent(found, listed) if is_of_wires else found)


def spike2(file: Path, _: Reading) -> list[Electrode]:
    """The wavemarks of an .smr. Their traces are interleaved."""
    from neo.rawio import Spike2RawIO

    (reader := Spike2RawIO(str(file))).parse_header()
    found = _by_electrode(
        reader, lambda row: row["id"], lambda row: row["wf_gain"] * _UV_IN.get(row["wf_units"].strip().casefold(), 0)
    )
    for number, one in found.items():
        wires = max(int(reader._channel_infos[number].get("interleave", 1)), 1)
        gains = None if one.gains is None else np.resize(one.gains, wires)
        found[number] = one._replace(waveforms=one.waveforms.reshape(len(one.times), -1, wires), gains=gains)
    return _named(file, {number + 1: one for number, one in found.items()})  # as Spike2 counts


def tdt(block: Path, reading: Reading) -> list[Electrode]:
    """The snippets of each store, or of that of --stream. Neo takes a tetrode's for one long wire."""
    if spelled(block, ".tsq").stat().st_size % tanks.EVENT.itemsize:
        raise damaged(block.with_suffix(".tsq"), "it ends within an event")
    events, electrodes = tanks.events_of(block), []
    snippets, data = events[events["type"] & tanks.KIND == tanks.SNIPPET], spelled(block, ".tev")
    for store in np.unique(snippets["store"]):
        own, name, found = snippets[snippets["store"] == store], store.decode("latin-1"), {}
        if (reading.stream or "").casefold() not in name.casefold():
            continue
        size, dtype = tanks.bytes_of(own), np.dtype(tanks.DTYPES[own["format"][0]])
        if (
            (own["size"] != own["size"][0]).any()
            or own["offset"].min() < 0
            or own["offset"].max() + size > data.stat().st_size
        ):
            raise damaged(data, f"some snippets of {name} lie beyond its end, or differ in size")
        samples = np.lib.stride_tricks.sliding_window_view(np.memmap(data, np.uint8, "r"), size)[own["offset"]].view(
            dtype
        )
        waveforms = _by_wire(samples)
        gains = np.full(waveforms.shape[2], 1e6 if dtype.kind == "f" else 1.0)  # floats are in volts
        times, clusters = own["time"] - events["time"][1], np.where(own["cluster"] == _TDT_OUTLIER, 0, own["cluster"])
        for channel in np.unique(own["channel"]).tolist():
            rows = own["channel"] == channel
            found[channel] = Electrode(
                waveforms[rows], times[rows], float(own["rate"][0]), "", gains, clusters[rows].astype(int)
            )
        electrodes += _named(block, found, name)
    return electrodes


def _by_wire(samples: np.ndarray) -> np.ndarray:
    """(snippets, samples, wires) from wires that lie one after the other. At a seam, a sample says little of the next.

    Zeros may part the wires, and are then missing after the last.
    """
    some = np.nan_to_num(samples[:_GLANCED].astype(float), posinf=0, neginf=0)
    some -= some.mean(0)
    powers, length = (some**2).sum(0), samples.shape[1]
    links = (some[:, 1:] * some[:, :-1]).sum(0) / np.sqrt(powers[1:] * powers[:-1] + 1e-300)
    for wires in (4, 2):
        each = -(-length // wires)
        if each >= _SHORTEST and (links[each - 1 :: each] < _SEAM * np.median(links)).all():
            return np.pad(samples, ((0, 0), (0, wires * each - length))).reshape(-1, wires, each).swapaxes(1, 2)
    return samples[:, :, None]
