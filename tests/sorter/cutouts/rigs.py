"""Files of cut-outs, laid out as the rigs' manuals describe them. Each takes whole numbers, seconds and clusters."""

import struct

import numpy as np
from scipy.io import savemat

from tests.more_rigs import _laid

RATE = 30_000


def axona(folder, waves, times, clusters):
    head = f"trial_date Monday, 8 Sep 2014\r\ntimebase 96000 hz\r\nsamples_per_spike {waves.shape[1]}\r\n"
    head += f"sample_rate {RATE} hz\r\nbytes_per_sample 1\r\nnum_spikes {len(waves)}   \r\ndata_start"
    records = np.zeros((len(waves), 4), [("time", ">u4"), ("wave", "i1", waves.shape[1])])
    records["time"], records["wave"] = np.round(times * 96_000)[:, None], waves.swapaxes(1, 2)
    (folder / "trial.2").write_bytes(head.encode() + records.tobytes() + b"\r\ndata_end\r\n")
    gains = "".join(f"gain_ch_{n} {6000 if n > 3 else 1}\n" for n in range(8))
    (folder / "trial.set").write_text(f"trial_date Monday\nADC_fullscale_mv 1536\n{gains}")
    (folder / "trial_2.cut").write_text(
        f"n_clusters: 5\nExact_cut_for: trial spikes: 9\n{' '.join(map(str, clusters))}"
    )
    return folder / "trial.2"


def neuralynx(folder, waves, times, clusters):
    head = f"######## Neuralynx Data File Header\r\n-SamplingFrequency {RATE}\r\n-ADBitVolts 2e-006 2e-6 2e-6 2e-6\r\n"
    records = np.zeros(
        len(waves), [("time", "<u8"), ("", "<u4"), ("cell", "<u4"), ("", "V32"), ("wave", "<i2", waves.shape[1:])]
    )
    records["time"], records["cell"], records["wave"] = np.round(times * 1e6), clusters, waves
    path = folder / f"TT1.{ {1: 'nse', 2: 'nst', 4: 'ntt'}[waves.shape[2]] }"
    path.write_bytes(head.encode().ljust(16384, b"\0") + records.tobytes())
    return path


def open_ephys(folder, waves, times, clusters):
    head, (_, samples, wires) = (
        f"header.version = 0.4;header.num_channels = {waves.shape[2]};\nheader.sampleRate = {RATE};",
        waves.shape,
    )
    records = [
        struct.pack("<B2q4H17x", 4, round(time * RATE), 0, 0, wires, samples, cluster)
        + (wave.T.astype(int) + 32768).astype("<u2").tobytes()
        + struct.pack(f"<{wires}f{wires + 1}H", *[500.0] * wires, *[0] * (wires + 1))
        for wave, time, cluster in zip(waves, times, clusters, strict=True)
    ]
    (folder / "TT0.spikes").write_bytes(head.encode().ljust(1024) + b"".join(records))
    return folder / "TT0.spikes"


def wave_clus(folder, waves, times, clusters):
    par = {"sr": RATE, "w_pre": 8, "w_post": waves.shape[1] - 8}
    savemat(
        folder / "wire_spikes.mat", {"spikes": np.hstack(waves.transpose(2, 0, 1)), "index": 1000 * times, "par": par}
    )
    savemat(folder / "times_wire.mat", {"cluster_class": np.column_stack([clusters, 1000 * times])[clusters > 0]})
    return folder / "wire_spikes.mat"


def plexon(folder, waves, times, clusters):
    """Each wire of a tetrode has blocks of its own."""
    _, samples, wires = waves.shape
    header = _laid(
        7504,
        (0, "4si", b"PLEX", 107),
        (136, "14i", RATE, wires, 0, 0, samples, 8, 2026, 1, 1, 12, 0, 0, 0, RATE),
        (200, "4B3H", wires, 1, 12, 12, 4096, 5000, 1000),
    )
    header += b"".join(_laid(1020, (0, "32s", b"SPK"), (64, "i", wire + 1), (80, "i", 1)) for wire in range(wires))
    blocks = [
        struct.pack("<2HI4H", 1, 0, round(time * RATE), wire + 1, cluster, 1, samples)
        + wave[:, wire].astype("<i2").tobytes()
        for wave, time, cluster in zip(waves, times, clusters, strict=True)
        for wire in range(wires)
    ]
    (folder / "data.plx").write_bytes(header + b"".join(blocks))
    return folder / "data.plx"


def tdt(folder, waves, times, clusters):
    snippets = (2e-6 * np.hstack(waves.transpose(2, 0, 1))).astype("<f4")
    events = [struct.pack("<2i4s2Hdqif", 10, kind, b"", 0, 0, 1.7e9, 0, 0, 0) for kind in (0, 0x8801)]
    events += [
        struct.pack(
            "<2i4s2Hdqif",
            10 + snippets.shape[1],
            0x8201,
            b"eTet",
            1,
            cluster,
            1.7e9 + time,
            n * snippets[0].nbytes,
            0,
            RATE,
        )
        for n, (time, cluster) in enumerate(zip(times, clusters, strict=True))
    ]
    (folder / "block.tsq").write_bytes(b"".join(events))
    (folder / "block.tev").write_bytes(snippets.tobytes())
    (folder / "block.Tbk").write_bytes(b"")
    return folder / "block.tsq"


WRITERS = {one.__name__: one for one in (axona, neuralynx, open_ephys, wave_clus, plexon, tdt)}
