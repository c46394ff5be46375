"""What the user is told of a chunk's noise."""

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, Chunk
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.faults import FAULT, NOISE
from si_mci4sc.sorter.traces.noise_bursts import BIN, NoiseBurst
from si_mci4sc.sorter.traces.source import Source


def noise_levels(whitener: Conditioner, residual: Floats) -> Floats:
    """(1, channels): the SD of what spikes leave of a chunk, in usual noise SDs. NaN where all is masked."""
    own = residual[:, MARGIN:-MARGIN]
    heard = np.count_nonzero(own, axis=1)
    power = np.einsum("cs,cs->c", own, own) / np.where(heard > BIN, heard, np.nan)
    return np.asarray(np.sqrt(power / (whitener.pass_band**2).mean()), np.float32)[None]


def weighed_stretches(bursts: list[NoiseBurst], ratio: float, source: Source, chunk: Chunk) -> np.ndarray:
    """The bursts of a chunk as a table of faults. A working sample is `ratio` of the recording's."""
    loud = [burst for burst in bursts if burst.variances.max() > 1]
    spans = np.clip(
        np.reshape([(one.samples.start, one.samples.stop) for one in loud], (-1, 2)), MARGIN, CHUNK - MARGIN
    )
    table = np.zeros(len(loud), FAULT)
    table["start"], table["stop"] = np.clip((chunk.start + spans.T) * ratio, 0, source.lengths[chunk.segment])
    table["segment_index"], table["cause"], table["channels"] = (
        chunk.segment,
        NOISE,
        [len(one.channels) for one in loud],
    )
    return table[table["stop"] > table["start"]]
