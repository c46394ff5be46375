"""Read a recording once on behalf of its many electrodes, each of which is then sorted as a recording of its own.

A file interleaves its channels, so each electrode gets a copy of its own samples. And a few wires cannot tell an
artefact from a spike, so those that the whole recording shows are passed on to each.
"""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.traces.faults import ARTEFACT, join_faults
from si_mci4sc.sorter.traces.source import Copy, Source

_BLOCK_VALUES, _LEAST_BLOCK_S, _MARGIN_S = 2**22, 1.0, 0.03
_SHARE_OF_DISK = 0.4  # of the free space, which the copies may take


def parted(source: Source, electrodes: Sequence[Ints], folder: Path, workers: Workers) -> list[Source]:
    """Return a source for each set of channels. Their copies lie in a folder, if there is room for them."""
    dtype, margin = source.as_recorded(0, 0, 1).dtype, round(_MARGIN_S * source.rate)
    folder.mkdir(parents=True, exist_ok=True)
    paths, needed = [folder / str(own[0]) for own in electrodes], source.origins[-1] * source.channels * dtype.itemsize
    for path in paths:
        path.unlink(missing_ok=True)
    for path in paths if needed < _SHARE_OF_DISK * shutil.disk_usage(folder).free else ():
        path.touch()

    def read(block: tuple[int, int]) -> np.ndarray:
        (segment, start), length = block, source.lengths[block[0]]
        first, stop = max(start - margin, 0), min(start + step, length)
        raw = source.as_recorded(segment, first, min(stop + margin, length))
        for path, own in zip(paths, electrodes, strict=True):
            _write(path, raw[start - first : stop - first, own], int(source.origins[segment]) + start)
        faults = source.mend(source.at_one_gain(raw, segment, first), segment, first)
        return np.asarray(faults[(faults["cause"] == ARTEFACT) & (faults["start"] < stop) & (faults["stop"] > start)])

    step = max(_BLOCK_VALUES // source.channels, round(_LEAST_BLOCK_S * source.rate))
    blocks = [(segment, start) for segment, length in enumerate(source.lengths) for start in range(0, length, step)]
    artefacts = join_faults(workers.map(read, blocks, "parting the electrodes"))
    copies = [Copy(path.absolute(), dtype, source.origins) for path in paths]
    return [source.of_channels(own, copy, artefacts) for own, copy in zip(electrodes, copies, strict=True)]


def _write(path: Path, samples: np.ndarray, first: int) -> None:
    """Put some samples in their place. If the disk is full the copy goes, and the recording itself will be read."""
    try:
        with path.open("r+b") as file:
            file.seek(first * samples[0].nbytes)
            file.write(samples.tobytes())
    except OSError:
        with suppress(FileNotFoundError):
            path.unlink()
