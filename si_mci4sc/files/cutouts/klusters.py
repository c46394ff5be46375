"""The files that Klusters needs to open an electrode: .clu, .res, .spk, .fet, .par.N and their common .par."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.storage import writing
from si_mci4sc.sorter.cutouts.electrodes import Electrode
from si_mci4sc.sorter.learning.score import principal_axes

_COMPONENTS = 3  # of each wire
_SURVEYED, _BLOCK = 5000, 20_000  # cut-outs
_BITS, _LARGEST = 16, 2**13  # of a .spk, and what its largest sample is scaled to


def write_lines(path: Path, lines: Sequence[object]) -> None:
    """Write a text file with one item on each line."""
    with writing(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def _blocks(electrode: Electrode) -> Iterator[Floats]:
    """Yield all cut-outs as (n, wires, samples). Damaged ones are flat, since they would swamp every plot."""
    is_intact = electrode.are_intact()
    for rows in np.array_split(np.arange(len(is_intact)), len(is_intact) // _BLOCK + 1):
        block = np.zeros((len(rows), *electrode.waveforms.shape[:0:-1]), np.float32)
        block[is_intact[rows]] = electrode.voltages(rows[is_intact[rows]])
        yield block


def features_of(electrode: Electrode) -> Floats:
    """Compute the first principal components of each wire, as (cut-outs, wires * components)."""
    share = _SURVEYED / len(electrode.times)
    some = np.concatenate([block[spread(len(block), int(share * len(block)) + 1)] for block in _blocks(electrode)])
    mean, axes = some.mean(0), np.zeros((some.shape[1], _COMPONENTS, some.shape[2]))
    for own, wire in zip(axes, (some - mean).swapaxes(0, 1), strict=True):
        own[: len(wire)] = principal_axes(wire.astype(float), _COMPONENTS)[1]
    features = np.concatenate([np.einsum("nws,wks->nwk", block - mean, axes) for block in _blocks(electrode)])
    return features.reshape(len(features), -1)


def peak_sample(electrode: Electrode) -> int:
    """Find the sample at which most cut-outs are largest, counting from 1."""
    some = np.nan_to_num(electrode.waveforms[spread(len(electrode.times), _SURVEYED)].astype(float))
    return int(np.median(np.abs(some).max(2), axis=0).argmax()) + 1


def write_klusters(folder: Path, base: str, groups: dict[str, tuple[Electrode, Ints]]) -> None:
    """Write the electrodes whose files share a name, each under its number and with its cut-outs' clusters.

    In a .clu the clusters are one higher, since its 1 is for the rest.
    """
    rate = max(one.rate for one, _ in groups.values())
    firsts = np.cumsum([0, *(one.waveforms.shape[2] for one, _ in groups.values())]).tolist()
    common: list[object] = [f"{firsts[-1]} {_BITS}", f"{1e6 / rate:.10g} 0", len(groups)]
    for first, (number, (electrode, clusters)) in zip(firsts, groups.items(), strict=False):
        (_, samples, wires), peak = electrode.waveforms.shape, peak_sample(electrode)
        channels, seconds = " ".join(map(str, range(first, first + wires))), electrode.times + electrode.start_s
        common.append(f"{wires} {channels}")
        write_lines(folder / f"{base}.clu.{number}", [len(np.unique(clusters)), *(clusters + 1).tolist()])
        write_lines(folder / f"{base}.res.{number}", np.round(seconds * electrode.rate).astype(np.int64).tolist())

        scale = _LARGEST / (max(float(np.abs(block).max()) for block in _blocks(electrode)) or 1)
        with writing(folder / f"{base}.spk.{number}") as file:
            for block in _blocks(electrode):
                file.write(np.round(scale * block).astype("<i2").swapaxes(1, 2).tobytes())
        features = np.round(np.column_stack([scale * features_of(electrode), seconds * rate]))
        with writing(folder / f"{base}.fet.{number}") as file:
            np.savetxt(file, features, "%d", header=str(features.shape[1]), comments="")

        # Klusters wants just these nine lines. The zeros are settings for detecting spikes in a trace.
        lines = [f"{firsts[-1]} {wires} {1e6 / rate:.10g}", channels, "0 0", "0", *[f"{samples} {peak}"] * 2]
        lines += [f"{peak - 1} {samples - peak}", f"{_COMPONENTS} {samples}", "0"]
        write_lines(folder / f"{base}.par.{number}", lines)
    write_lines(folder / f"{base}.par", common)
