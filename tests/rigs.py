"""Write (samples, channels) int16 traces as rigs do."""

import datetime
import json
import struct

import numpy as np
from scipy.io import wavfile

RATE = 30_000


def raw(folder, traces):
    traces.tofile(folder / "data.bin")
    return folder / "data.bin"


def npy(folder, traces):
    np.save(folder / "data.npy", traces)
    return folder / "data.npy"


def wav(folder, traces):
    wavfile.write(folder / "data.WAV", RATE, traces)
    return folder / "data.WAV"


def open_ephys(folder, traces, streams=(("ProbeA-AP", 1), ("ProbeA-LFP", 12))):
    home, described = folder / "session" / "Record Node 101" / "experiment1" / "recording1", []
    for name, step in streams:
        part = home / "continuous" / f"Rig-100.{name}"
        part.mkdir(parents=True)
        traces[::step].tofile(part / "continuous.dat")
        samples = np.arange(len(traces[::step]))
        np.save(part / "sample_numbers.npy", samples)
        np.save(part / "timestamps.npy", samples * step / RATE)
        channels = [{"channel_name": f"CH{n + 1}", "bit_volts": 0.195, "units": "uV"} for n in range(traces.shape[1])]
        stream = {"folder_name": f"{part.name}/", "sample_rate": RATE / step, "stream_name": name}
        described.append(stream | {"num_channels": len(channels), "channels": channels})
    (home / "structure.oebin").write_text(json.dumps({"GUI version": "0.6.7", "continuous": described, "events": []}))
    return folder / "session"


def nwb(folder, traces):
    import pynwb

    file = pynwb.NWBFile("a test", "test", datetime.datetime(2026, 1, 1, tzinfo=datetime.UTC))
    group = file.create_electrode_group("tetrode", "four wires", "cortex", file.create_device("rig"))
    for channel in range(traces.shape[1]):
        file.add_electrode(group=group, location="cortex", rel_x=20.0 * (channel % 2), rel_y=20.0 * (channel // 2))
    for name, step in (("wide", 1), ("slow", 30)):
        electrodes = file.create_electrode_table_region(list(range(traces.shape[1])), "all")
        series = pynwb.ecephys.ElectricalSeries(
            name=name, data=traces[::step], electrodes=electrodes, rate=RATE / step, conversion=1.95e-7
        )
        file.add_acquisition(series)
    with pynwb.NWBHDF5IO(folder / "data.nwb", "w") as writer:
        writer.write(file)
    return folder / "data.nwb"


def intan(folder, traces):
    """An RHD file of version 1.0, whose samples are unsigned and come in blocks of 60."""

    def text(words):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    count = traces.shape[1]
    header = struct.pack("<Ihhfh6fh2f", 0xC6912702, 1, 0, RATE, 0, 1, 1, 7500, 1, 1, 7500, 0, 1000, 1000) + 3 * text("")
    header += struct.pack("<h", 1) + text("Port A") + text("A") + struct.pack("<3h", 1, count, count)
    for n in range(count):
        header += 2 * text(f"A-{n:03}") + struct.pack("<10h2f", n, n, 0, 1, n, 0, 0, 0, 0, 0, 0, 0)
    blocks = np.zeros(len(traces) // 60, [("time", "<u4", 60), ("samples", "<u2", (count, 60))])
    blocks["time"] = np.arange(len(traces)).reshape(-1, 60)
    blocks["samples"] = (traces.astype(np.int32) + 32768).reshape(-1, 60, count).swapaxes(1, 2)
    (folder / "data.rhd").write_bytes(header + blocks.tobytes())
    return folder / "data.rhd"


def spikeglx(folder, traces):
    """What it writes through a National Instruments card, as for tetrodes."""
    home, count = folder / "run_g0", traces.shape[1]
    home.mkdir()
    traces.tofile(home / "run_g0_t0.nidq.bin")
    meta = {
        "typeThis": "nidq",
        "fileName": "run_g0/run_g0_t0.nidq.bin",
        "fileSizeBytes": traces.nbytes,
        "firstSample": 0,
    }
    meta |= {
        "nSavedChans": count,
        "niSampRate": RATE,
        "niAiRangeMax": 5,
        "niAiRangeMin": -5,
        "niMNGain": 200,
        "niMAGain": 1,
    }
    meta |= {
        "snsMnMaXaDw": f"{count},0,0,0",
        "snsSaveChanSubset": "all",
        "niXDChans1": "",
        "fileTimeSecs": len(traces) / RATE,
    }
    meta["~snsChanMap"] = f"({count},0,1,0,0)" + "".join(f"(MN0C{n};{n}:{n})" for n in range(count))
    (home / "run_g0_t0.nidq.meta").write_text("".join(f"{name}={value}\n" for name, value in meta.items()))
    return home
