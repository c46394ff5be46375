"""Write (samples, channels) int16 traces as the rigs of tetrode, human and array labs do."""

import json
import struct

import h5py
import numpy as np
import pytest

from tests.rigs import RATE, neuropixels


def _laid(size, *fields):
    """A header of zeros but for these (offset, format, values...)."""
    header = bytearray(size)
    for offset, form, *values in fields:
        struct.pack_into(f"<{form}", header, offset, *values)
    return bytes(header)


def ncs(path, trace, channel, rate=RATE, volts=1e-7, start=5.0, pause=0.0):
    """Records of 512 samples, stamped in µs. Half way, there is a `pause` of so many seconds."""
    entries = {"FileType": "NCS", "FileVersion": "3.4", "ApplicationName": 'Cheetah "6.4.1"'}
    entries |= {"TimeCreated": "2026/01/01 12:00:00", "HardwareSubSystemType": "DigitalLynxSX", "RecordSize": 1044}
    entries |= {"AcqEntName": path.stem.split("_")[0], "ADChannel": channel, "SamplingFrequency": rate}
    entries |= {"ADBitVolts": f"{volts:.12f}", "InputRange": round(volts * 32767e6), "InputInverted": True}
    header = "######## Neuralynx Data File Header\r\n" + "".join(
        f"-{key} {value}\r\n" for key, value in entries.items()
    )
    parts = -trace.reshape(-1, 512)
    times = start + np.arange(len(parts)) * 512 / rate + pause * (np.arange(len(parts)) >= len(parts) / 2)
    records = [
        struct.pack("<Q3I", round(time * 1e6), channel, rate, 512) + part.tobytes()
        for time, part in zip(times, parts, strict=True)
    ]
    path.write_bytes(header.encode().ljust(16_384, b"\0") + b"".join(records))


def neuralynx(folder, traces, ending="", **options):
    for n, trace in enumerate(traces.T):
        ncs(folder / f"CSC{n + 1}{ending}.ncs", trace, n, **options)
    (folder / "TT1.ntt").write_bytes(bytes(16_384))
    return folder


def nsx(path, traces, step=1, inputs=()):
    """Version 2.3. The last channels are the analog `inputs`, by these names."""
    count = traces.shape[1]
    header = struct.pack("<8s2BI16s256s2I", b"NEURALCD", 2, 3, 314 + 66 * count, b"", b"", step, 30_000)
    header += struct.pack("<8HI", 2026, 1, 4, 1, 12, 0, 0, 0, count)
    channels = [(n + 1, f"elec{n + 1}", 8191, b"uV") for n in range(count - len(inputs))]
    for number, label, reach, unit in channels + [(129 + n, name, 5000, b"mV") for n, name in enumerate(inputs)]:
        header += struct.pack(
            "<2sH16s2B4h16s20x", b"CC", number, label.encode(), 1, 1, -32764, 32764, -reach, reach, unit
        )
    path.write_bytes(header + struct.pack("<B2I", 1, 0, len(traces[::step])) + traces[::step].tobytes())
    return path


def ptp(path, traces, seconds):
    """Version 3.0 of Gemini systems, in which each sample has its own time, in ns since 1970."""
    header = bytearray(nsx(path, traces).read_bytes()[: 314 + 66 * traces.shape[1]])
    struct.pack_into("<8s2B", header, 0, b"BRSMPGRP", 3, 0)
    struct.pack_into("<I", header, 290, 10**9)
    packets = np.ones(
        len(traces), [("flag", "u1"), ("time", "<u8"), ("count", "<u4"), ("samples", "<i2", traces.shape[1])]
    )
    packets["time"], packets["samples"] = 1_700_000_000 * 10**9 + np.rint(1e9 * seconds).astype(np.int64), traces
    path.write_bytes(bytes(header) + packets.tobytes())
    return path


def blackrock(folder, traces):
    (folder / "data.nev").write_bytes(b"NEURALEV")
    nsx(folder / "data.ns2", traces, 30)
    return nsx(folder / "data.ns5", traces)


def plexon(folder, traces, kinds=(("WB", 1), ("SPKC", 1), ("FP", 30), ("AI", 1))):
    """Version 107, with one cut-out, and continuous blocks of unequal length."""
    channels = [(f"{kind}{n + 1:02}", step, traces[::step, n]) for kind, step in kinds for n in range(traces.shape[1])]
    header = _laid(
        7504,
        (0, "4si", b"PLEX", 107),
        (136, "14i", RATE, 1, 0, len(channels), 32, 8, 2026, 1, 1, 12, 0, 0, 0, RATE),
        (200, "4B3H", 1, 1, 16, 16, 5000, 5000, 1000),
    )
    header += _laid(1020, (0, "32s", b"SPK01"), (64, "i", 1), (80, "i", 1))
    blocks = [struct.pack("<2HI4H", 1, 0, 10, 1, 0, 1, 32) + bytes(64)]
    for number, (name, step, trace) in enumerate(channels):
        header += _laid(296, (0, "32s5i", name.encode(), number, RATE // step, 2, 1, 500))
        for part in np.split(np.arange(len(trace)), [len(trace) // 7, len(trace) // 2]):
            samples = trace[part] // (1 + name.startswith("SPKC"))
            blocks.append(struct.pack("<2HI4H", 5, 0, part[0] * step, number, 0, 1, len(part)) + samples.tobytes())
    (folder / "data.plx").write_bytes(header + b"".join(blocks))
    return folder / "data.plx"


def spikegadgets(folder, traces, first=0):
    """Packets of a sync byte, an analog input, a counter and the wires. Every second wire is of one nTrode."""
    count = traces.shape[1]
    trodes = "".join(
        f'<SpikeNTrode id="{trode + 1}" spikeScalingToUv="0.195">'
        + "".join(f'<SpikeChannel hwChan="{n}"/>' for n in range(trode, count, 2))
        + "</SpikeNTrode>"
        for trode in range(2)
    )
    header = (
        f'<Configuration><GlobalConfiguration/><HardwareConfiguration samplingRate="{RATE}" numChannels="{count}">'
        '<Device name="ECU" numBytes="2"><Channel id="ECU_Ain1" dataType="analog" startByte="0"/></Device>'
        f'</HardwareConfiguration><SpikeConfiguration chanPerChip="{count}">{trodes}</SpikeConfiguration>\n'
        "</Configuration>\n"
    )
    packets = np.zeros(len(traces), [("sync", "u1"), ("input", "<i2"), ("time", "<u4"), ("wires", "<i2", count)])
    packets["sync"], packets["time"], packets["wires"] = 0x55, first + np.arange(len(traces)), traces
    (folder / "data.rec").write_bytes(header.encode() + packets.tobytes())
    return folder / "data.rec"


def tdt(folder, traces, block="Block-1"):
    """A tank's block with one store of floats, in volts: the .tsq indexes the chunks of the .tev."""
    home, count, start = folder / "tank" / block, traces.shape[1], 1.7e9
    home.mkdir(parents=True)
    store = {"StoreName": "Wav1", "HeadName": "Wav1", "Enabled": 1, "CircType": 0, "NumChan": count, "StrobeMode": 0}
    store |= {"TankEvType": 0x8101, "NumPoints": 256, "DataFormat": 0, "SampleFreq": RATE}
    notes = "".join(f"NAME={name};TYPE=T;VALUE={value};\n" for name, value in store.items())
    event = struct.Struct("<2i4s2Hdqif").pack
    index, chunks = [event(10, 0, b"", 0, 0, 0, 0, 0, 0), event(10, 0x8801, b"\1", 0, 0, start, 0, 0, 0)], []
    for first in range(0, len(traces), 256):
        for n in range(count):
            index.append(event(266, 0x8101, b"Wav1", n + 1, 0, start + first / RATE, 1024 * len(chunks), 0, RATE))
            chunks.append((traces[first : first + 256, n] * 1e-6).astype("<f4").tobytes())
    index.append(event(10, 0x8801, b"\2", 0, 0, start + len(traces) / RATE, 0, 0, 0))
    files = {"Tbk": f"{notes}[STOREHDRITEM][USERNOTEDELIMITER]".encode(), "Tdx": b""}
    for ending, content in (files | {"tsq": b"".join(index), "tev": b"".join(chunks)}).items():
        (home / f"tank_{block}.{ending}").write_bytes(content)
    return home


def axona(folder, traces, tetrodes=(2,), gains=(6000,) * 64):
    """Packets of three samples of 64 channels, which lie in the order of the hardware."""
    lines = ["trial_date Thursday, 1 Jan 2026", "trial_time 12:00:00", "ADC_fullscale_mv 1500", f"rawRate {RATE}"]
    lines += [f"gain_ch_{n} {gain}" for n, gain in enumerate(gains)]
    lines += [f"collectMask_{n} {int(n in tetrodes)}" for n in range(1, 17)]
    (folder / "data.set").write_text("\n".join([*lines, "lastfileext set", ""]))
    slots = np.arange(64).reshape(8, 8)[[4, 0, 5, 1, 6, 2, 7, 3]].reshape(16, 4)
    samples = np.zeros((len(traces), 64), np.int16)
    samples[:, slots[np.array(tetrodes) - 1].ravel()] = traces
    packets = [b"ADU1".ljust(32, b"\0") + three.tobytes() + bytes(16) for three in samples.reshape(-1, 192)]
    (folder / "data.bin").write_bytes(b"".join(packets))
    return folder / "data.set"


def spike2(folder, traces, scales=None):
    """A SON file of version 6, with one block for each channel. A scale is mV for 6553.6 steps."""
    count, size = traces.shape[1], 20 + 2 * len(traces)
    first = 512 + 140 * count
    parts = [_laid(512, (0, "h10s", 6, b"(C) CED 87"), (20, "3hi2h", 1, 1, 0, first, count, 140), (44, "d", 1 / RATE))]
    for n, scale in enumerate(scales or [2.0] * count):
        place, title = first + n * size, f"Wire {n + 1}".encode()
        fields = (6, "2ih", place, place, 1), (102, "ih10pfB", 1, n, title, RATE, 1), (124, "2f6ph", scale, 0, b"mV", 1)
        parts.append(_laid(140, *fields))
    for n, trace in enumerate(traces.T):
        parts.append(struct.pack("<4i2h", -1, -1, 0, len(trace) - 1, n + 1, len(trace)) + trace.tobytes())
    (folder / "data.smr").write_bytes(b"".join(parts))
    return folder / "data.smr"


def alpha_omega(folder, traces):
    """An MPX file of version 4: a header, then the channels' definitions, then their blocks."""
    blocks = [_laid(60, (0, "Hc", 60, b"h"), (14, "2BH", 1, 1, 2026), (20, "2d", 0, len(traces) / RATE), (40, "B", 4))]
    channels = [(f"{kind} {n + 1:02}", traces[:, n] // by) for kind, by in (("RAW", 1), ("SPK", 2)) for n in range(4)]
    for number, (name, _) in enumerate(channels):
        fields = (8, "3h", 1, 1, number), (18, "h2f", 0, 38.147, RATE / 1000), (36, "h10s", 2000, name.encode())
        blocks.append(_laid(48, (0, "Hc", 48, b"2"), *fields))
    for number, (_, trace) in enumerate(channels):
        blocks.append(struct.pack("<HcBh", 10 + trace.nbytes, b"5", 0, number) + trace.tobytes() + bytes(4))
    (folder / "data.mpx").write_bytes(b"".join(blocks) + b"\xff\xff\0")
    return folder / "data.mpx"


def neuroscope(folder, traces, groups=((0, 1), (2, 3))):
    system = {
        "nBits": 16,
        "nChannels": traces.shape[1],
        "samplingRate": RATE,
        "voltageRange": 20,
        "amplification": 1000,
    }
    listed = "".join(
        "<group>" + "".join(f'<channel skip="0">{n}</channel>' for n in group) + "</group>" for group in groups
    )
    (folder / "data.xml").write_text(
        f"<parameters><acquisitionSystem>{''.join(f'<{key}>{value}</{key}>' for key, value in system.items())}"
        "</acquisitionSystem><fieldPotentials><lfpSamplingRate>1250</lfpSamplingRate></fieldPotentials>"
        f"<anatomicalDescription><channelGroups>{listed}</channelGroups></anatomicalDescription></parameters>"
    )
    traces.tofile(folder / "data.dat")
    traces[::24].tofile(folder / "data.lfp")
    return folder / "data.dat"


def mda(folder, traces):
    (folder / "raw.mda").write_bytes(struct.pack("<5i", -4, 2, 2, *traces.shape[::-1]) + traces.tobytes())
    (folder / "params.json").write_text(json.dumps({"samplerate": RATE}))
    (folder / "geom.csv").write_text("".join(f"0,{25 * n}\n" for n in range(traces.shape[1])))
    return folder


def abf(folder, traces, units=("mV",) * 4):
    """Version 1.83, gap-free."""
    count = traces.shape[1]
    header = _laid(
        6144,
        (0, "4sfhi", b"ABF ", 1.83, 3, traces.size),
        (40, "i", 12),
        (120, "hf", count, 1e6 / RATE / count),
        (244, "f4xi", 10, 32768),
        (378, "32h", *range(16), *range(count), *[-1] * (16 - count)),
        *[(442 + 10 * n, "10s", f"IN {n}".encode().ljust(10)) for n in range(count)],
        *[(602 + 8 * n, "8s", unit.encode().ljust(8)) for n, unit in enumerate(units)],
        *[(offset, "16f", *[gain] * 16) for offset, gain in ((730, 1), (922, 0.5), (1050, 1))],
    )
    (folder / "data.abf").write_bytes(header + traces.tobytes())
    return folder / "data.abf"


def _unsigned(traces, zero):
    return (traces.astype(int) + zero).astype("<u2")


def mcs_raw(folder, traces, others=()):
    names = [f"El_{n + 12}" for n in range(traces.shape[1] - len(others))]
    lines = ["MC_DataTool binary conversion", "Version 2.6.15", f"Sample rate = {RATE}", "ADC zero = 32768"]
    lines += ["El = 0.1µV/AD", f"Streams = {';'.join([*names, *others])}", "EOH", ""]
    (folder / "data.raw").write_bytes("\r\n".join(lines).encode("cp1252") + _unsigned(traces, 32768).tobytes())
    return folder / "data.raw"


def mcs_h5(folder, traces):
    """At 25 kHz, since its tick is whole µs."""
    columns = [(name, "<i4") for name in ("ChannelID", "Exponent", "ADZero", "Tick", "ConversionFactor")]
    rows = [(n, -12, 1000, 40, 59_605, str(n + 12), "V") for n in range(traces.shape[1])]
    with h5py.File(folder / "data.h5", "w") as file:
        file.attrs["McsHdf5ProtocolType"] = np.bytes_("RawData")
        for number, kind in enumerate(("Auxiliary", "Electrode")):
            stream = file.create_group(f"Data/Recording_0/AnalogStream/Stream_{number}")
            stream.attrs["DataSubType"] = np.bytes_(kind)
            stream["ChannelData"] = number * traces.T.astype("<i4") + 1000
            stream["ChannelDataTimeStamps"] = [[0, 0, len(traces) - 1]]
            stream["InfoChannel"] = np.array(rows, [*columns, ("Label", "S8"), ("Unit", "S2")])
    return folder / "data.h5"


def maxwell(folder, traces, recordings=1):
    """Unsigned samples, whose zero the file does not say. Each later recording is one sample shorter."""
    columns = [("channel", "<i4"), ("electrode", "<i4"), ("x", "<f8"), ("y", "<f8")]
    with h5py.File(folder / "data.raw.h5", "w") as file:
        file["version"] = [b"20190530"]
        for number in range(recordings):
            well = file.create_group(f"wells/well000/rec{number:04}")
            well["settings/sampling"], well["settings/lsb"] = [float(RATE)], [6.3e-6]
            well["settings/mapping"] = np.array([(n, n + 9, 17.5 * n, 0) for n in range(traces.shape[1])], columns)
            well["groups/routed/raw"] = _unsigned(traces[number:].T, 512)
    return folder / "data.raw.h5"


def biocam(folder, traces):
    """BRW version 3."""
    settings = {"BitDepth": 12, "MaxVolt": 4125.0, "MinVolt": -4125.0, "NRecFrames": len(traces)}
    with h5py.File(folder / "data.brw", "w") as file:
        for name, value in (settings | {"SamplingRate": float(RATE), "SignalInversion": 1}).items():
            file[f"3BRecInfo/3BRecVars/{name}"] = [value]
        places = [(1 + n // 2, 1 + n % 2) for n in range(traces.shape[1])]
        file["3BRecInfo/3BMeaStreams/Raw/Chs"] = np.array(places, [("Row", "<i2"), ("Col", "<i2")])
        file["3BData/Raw"] = _unsigned(traces, 2048).ravel()
        file["3BData"].attrs["Version"] = 102
    return folder / "data.brw"


def cbin(folder, traces):
    return compressed(neuropixels(folder, traces), traces.shape[1] + 1)


def compressed(plain, channels):
    """Put a .cbin and its .ch in place of a .bin."""
    mtscomp = pytest.importorskip("mtscomp")
    packed, layout = plain.with_suffix(".cbin"), {"n_channels": channels, "dtype": np.int16}
    mtscomp.compress(plain, packed, plain.with_suffix(".ch"), RATE, **layout, n_threads=1, check_after_compress=False)
    plain.unlink()
    return packed


def wav24(folder, traces, width=3):
    """Extensible PCM, whose 24 bits are the upper ones of `width` bytes, with a list chunk after the samples."""
    count = traces.shape[1]
    samples = (traces.astype("<i4") << 8).view("u1").reshape(-1, 4)[:, -width:].tobytes()
    form = struct.pack("<2H2I4HI", 0xFFFE, count, RATE, RATE * count * width, count * width, 8 * width, 22, 24, 0)
    chunks = {b"fmt ": form + bytes.fromhex("0100000000001000800000aa00389b71"), b"data": samples, b"LIST": bytes(40)}
    body = b"WAVE" + b"".join(name + struct.pack("<I", len(chunk)) + chunk for name, chunk in chunks.items())
    (folder / "data.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return folder / "data.wav"
