"""The recordings with known spikes: each is built once from its name and a seed, and then read from the cache."""

import fnmatch
import gc
import os
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording, NumpySorting, load
from spikeinterface.core.generate import InjectTemplatesRecording

from benchmarks import tissue, troubles
from benchmarks.libraries import DRIFTING, TETRODE, as_wire, largest_channels, library_path
from benchmarks.replicas import STUDIES, replica
from si_mci4sc.base.arrays import Floats, robust_sd
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.plugin.jobs import IN_LARGE_CHUNKS
from si_mci4sc.simulation import poisson_train, simulate, tetrode_cells

Pair = tuple[BaseRecording, BaseSorting]
RATE = 32_000.0  # of MEArec's cell models
_UV_PER_BIT = 0.195
_WIRE = "monotrode"
_HYBRID_DEPTHS = 7, 9, 11, 13  # noise SDs


@dataclass(frozen=True)
class Simulation:
    """MEArec's settings. A fifth of the cells are inhibitory, and fire at the second of `rates`."""

    probe: str
    cells: int
    seconds: float
    noise: float = 10
    rates: tuple[float, float] = (5, 15)
    options: dict[str, Any] = field(default_factory=dict)


_wire, _tetrode = Simulation(_WIRE, 3, 60, rates=(10, 20)), Simulation(TETRODE, 10, 120)
_probe32 = Simulation("Neuronexus-32", 16, 60)
_WHITE = {"noise_mode": "uncorrelated", "noise_color": False, "filter": True}
# At a larger amplitude MEArec's index of positions wraps round, and every cell leaps to the far end of its path.
_DRIFT = {"drifting": True, "slow_drift_velocity": 40, "slow_drift_amplitude": 27}
_SIMULATIONS = {
    "wire": _wire,
    "tetrode": _tetrode,
    "tetrode-white": replace(_tetrode, options=_WHITE),
    "tetrode-noisy": replace(_tetrode, noise=20, options={"filter": True}),
    "tetrode-bursts": replace(_tetrode, options={"bursting": True, "shape_mod": True}),
    "tetrode-collisions": replace(_tetrode, seconds=60, rates=(20, 40)),
    "probe32-5uv": replace(_probe32, noise=5),
    "probe32": _probe32,
    "probe32-noisy": replace(_probe32, noise=20),
    "probe32-30uv": replace(_probe32, noise=30),
    "probe32-drifting": replace(_probe32, probe=_probe32.probe + DRIFTING, options=_DRIFT),
    "mea100": Simulation("SqMEA-10-15", 50, 60),
    "neuropixels128": Simulation("Neuropixels-128", 64, 60),
}
_HC1, FAINT, FAINT_PROBE, CROWDED = "hc1", "tetrode-faint-cells", "probe32-faint-cells", "neuropixels128-crowded"
_TISSUES = {FAINT: tissue.among_faint_cells, FAINT_PROBE: tissue.along_a_probe, CROWDED: tissue.crowded}
_AWAKE = {f"awake-{layout}-{name}": (name, layout) for layout in troubles.LAYOUTS for name in troubles.TROUBLES}
USUAL = [*_SIMULATIONS, *_TISSUES, _HC1]
CASES = [*USUAL, *_AWAKE, *STUDIES]
TINY = "tiny"  # ten seconds of point sources, which need no MEArec
_MEAREC, _HYBRID = "mearec-", "hybrid-"


def default_cache() -> Path:
    """Where libraries and recordings are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "si-mci4sc"


def usual() -> list[str]:
    """The cases that are run if none is named: `hc1` only if its file is there."""
    return [name for name in USUAL if name != _HC1 or tissue.hc1_path()]


def chosen(patterns: Sequence[str]) -> list[str]:
    """The cases that names or shell patterns mean. `NAME@20` is a case at another noise level, in µV."""
    names = []
    for pattern in patterns:
        stem, at, noise = pattern.partition("@")
        found = [TINY] if pattern == TINY else [name + at + noise for name in fnmatch.filter(CASES, stem)]
        if _HC1 in found and not tissue.hc1_path():
            if pattern == _HC1:
                raise ValueError(f"hc1 needs an outside file. Set {tissue.HC1_VARIABLE} to the path of d533101.mat.")
            found.remove(_HC1)
        found = [name for name in found if not at or name.partition("@")[0] in _SIMULATIONS]
        if not found or (at and not noise.replace(".", "", 1).isdecimal()):
            raise ValueError(
                f"No case is called {pattern}. Choose from {', '.join(USUAL)}, awake-* or spikeforest-*, "
                "with @µV for other noise."
            )
        names += found
    return list(dict.fromkeys(names))


def is_exhaustive(name: str) -> bool:
    """Whether a case's truth holds every cell in it."""
    return not name.startswith((_HYBRID, _HC1, FAINT, FAINT_PROBE))


@dataclass
class Cases:
    """The cache, a folder of ready libraries, and the user's own files by the names of their cases."""

    cache: Path
    templates: Path | None = None
    files: dict[str, Path] = field(default_factory=dict)

    def add(self, path: Path, hybrid: bool) -> str:
        """Make a case of a MEArec file, or of a recording to add cells to, and return its name."""
        if not path.exists():
            raise ValueError(f"There is no {path}. Check the path.")
        mark = zlib.crc32(f"{path.resolve()} {path.stat().st_mtime_ns}".encode()) % 16**4
        name = f"{_HYBRID if hybrid else _MEAREC}{''.join(c if c.isalnum() else '-' for c in path.stem)}-{mark:04x}"
        self.files[name] = path
        return name

    def seeds(self, name: str, seeds: Sequence[int]) -> Sequence[int]:
        """Those that give different recordings."""
        return seeds[:1] if name.startswith(_MEAREC) else seeds

    def library(self, name: str) -> Path:
        """The file of a probe's waveforms."""
        return library_path(name, self.cache, self.templates)

    def load(self, name: str, seed: int) -> Pair:
        """The recording and its truth."""
        folder = self.cache / "recordings" / f"{name}-{seed}"
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            print(f"Building {name}, seed {seed}", flush=True)
            with scratch_folder(folder.parent) as scratch, warnings.catch_warnings(action="ignore"):
                write(self._build(name, seed), scratch / "case").rename(folder)
        return load(folder / "recording"), load(folder / "truth")

    def _build(self, name: str, seed: int) -> Pair:
        if name == TINY:
            return simulate(tetrode_cells(15), seconds=10, seed=seed)
        if name in _AWAKE:
            return troubles.troubled(*_AWAKE[name], seed=seed)
        if name in STUDIES:
            return digitised(*replica(STUDIES[name], self.library(STUDIES[name].probe), self.library(TETRODE), seed))
        if name == _HC1:
            return tissue.hc1(str(tissue.hc1_path()), seed)
        if name in _TISSUES:
            return _TISSUES[name](seed)
        if name.startswith(_MEAREC):
            from spikeinterface.extractors import read_mearec

            recording, truth = read_mearec(self.files[name])
            return recording, truth
        if name.startswith(_HYBRID):
            return _hybrid(load(self.files[name]), self.library(TETRODE), seed)
        stem, _, noise = name.partition("@")
        case = replace(_SIMULATIONS[stem], noise=float(noise)) if noise else _SIMULATIONS[stem]
        return _simulate(
            case, as_wire(self.library(TETRODE)) if case.probe == _WIRE else self.library(case.probe), seed
        )


def write(case: Pair, folder: Path) -> Path:
    """Save a recording and its truth under `folder`."""
    with warnings.catch_warnings(action="ignore"):
        case[0].save(folder=folder / "recording", **IN_LARGE_CHUNKS)
        case[1].save(folder=folder / "truth")
    gc.collect()  # closes the saved copies, since Windows moves no folder whose files are open
    return folder


def digitised(traces: Floats, rate: float, positions: Floats, trains: Sequence[Floats]) -> Pair:
    """(samples, channels) µV as an amplifier would store them, with spike trains given in samples."""
    recording = NumpyRecording(np.rint(traces / _UV_PER_BIT).astype(np.int16), rate)
    recording.set_dummy_probe_from_locations(positions)
    recording.set_channel_gains(_UV_PER_BIT)
    recording.set_channel_offsets(0)
    whole = [np.sort(np.rint(train).astype(np.int64)) for train in trains]
    units = {unit: train[(train >= 0) & (train < len(traces))] for unit, train in enumerate(whole)}
    return recording, NumpySorting.from_unit_dict(units, rate)


def _simulate(case: Simulation, library: Any, seed: int) -> Pair:
    import MEArec

    inhibitory = round(case.cells / 5)
    coloured = {"noise_mode": "distance-correlated", "noise_color": True, "filter": False}
    changes = {
        "spiketrains": {"duration": case.seconds, "n_exc": case.cells - inhibitory, "n_inh": inhibitory}
        | dict(zip(("f_exc", "f_inh"), case.rates, strict=True)),
        "templates": {"min_amp": 40, "min_dist": 15},
        "recordings": coloured | {"noise_level": case.noise} | case.options,
    }
    params = {part: values | changes.get(part, {}) for part, values in MEArec.get_default_recordings_params().items()}
    params["seeds"] = dict(zip(params["seeds"], range(10 * seed, 10 * seed + 10), strict=False))
    np.random.seed(seed)  # noqa: NPY002  MEArec draws from the global generator too
    source = {"templates" if isinstance(library, Path) else "tempgen": library}
    made = MEArec.gen_recordings(params=params, verbose=False, n_jobs=1, **source)
    # MEArec stamps the peak at the soma, and sorters the trough outside it.
    soma = round((2 + params["templates"]["pad_len"][0]) * RATE / 1000)
    means = [np.mean(np.reshape(unit, (-1, *unit.shape[-2:])), axis=0) for unit in np.asarray(made.templates)]
    trains = [
        np.rint(train.rescale("s").magnitude * RATE) + mean.min(0).argmin() - soma
        for train, mean in zip(made.spiketrains, means, strict=True)
    ]
    return digitised(np.asarray(made.recordings), RATE, np.asarray(made.channel_positions)[:, 1:], trains)


def _hybrid(recording: BaseRecording, library: Path, seed: int) -> Pair:
    """Four cells for each 16 channels, at 8 Hz: waveforms from a library, fading with distance from random places."""
    from spikeinterface.preprocessing import bandpass_filter

    if not isinstance(recording, BaseRecording) or not recording.has_probe() or recording.get_num_segments() > 1:
        raise ValueError("A hybrid needs a saved SpikeInterface recording with a probe and one segment.")
    rng, rate, positions = np.random.default_rng(seed), recording.sampling_frequency, recording.get_channel_locations()
    recording = recording.astype("float32")
    excerpt = bandpass_filter(recording, 300, min(6000, 0.45 * rate)).get_traces(
        end_frame=min(round(5 * rate), recording.get_num_samples())
    )
    shapes = largest_channels(library)
    shapes = shapes[-shapes.min(1) > 1.5 * shapes.max(1)]
    templates, trains = [], {}
    for unit, depth in enumerate(_HYBRID_DEPTHS * -(-len(positions) // 16)):
        shape = shapes[rng.integers(len(shapes))]
        shape = np.roll(shape - shape[0], 64 - shape.argmin()) * signal.windows.tukey(len(shape), 0.3)
        shape = signal.resample(shape, round(len(shape) * rate / RATE))
        centre = positions[rng.integers(len(positions))] + rng.uniform(-15, 15, 2)
        fading = 1 / (1 + (np.linalg.norm(positions - centre, axis=1) / 25) ** 2)
        scale = depth * robust_sd(excerpt[:, fading.argmax()]) / fading.max()
        templates.append(np.outer(shape / -shape.min(), scale * fading))
        trains[unit] = np.rint(poisson_train(8, recording.get_total_duration(), rng) * rate).astype(np.int64)
    truth = NumpySorting.from_unit_dict(trains, rate)
    sizes = rng.normal(1, 0.05, truth.count_total_num_spikes())
    mixed = InjectTemplatesRecording(truth, np.array(templates, np.float32), round(0.002 * rate), sizes, recording)
    return mixed, truth
