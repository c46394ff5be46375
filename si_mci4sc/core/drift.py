"""Find out whether, and how, a probe moves, with SpikeInterface's decentralised registration."""

import numpy as np
from spikeinterface.core import NumpyRecording
from spikeinterface.sortingcomponents.motion import estimate_motion

from si_mci4sc.core.arrays import Floats, spread
from si_mci4sc.core.chunks import MARGIN
from si_mci4sc.core.conditioning import Conditioner
from si_mci4sc.core.detection import BUMP, find_peaks
from si_mci4sc.core.motion import Motion
from si_mci4sc.core.sample import Sample
from si_mci4sc.core.source import Source
from si_mci4sc.core.workers import Workers

_LEAST_SPAN_UM, _WIDEST_PITCH_UM = 100.0, 50.0
_CHUNKS = 400  # looked at, at most
_THRESHOLD = 6.0  # noise SDs: smaller spikes are too hard to place
_LOCATED_ON = 12  # channels
_WINDOW_UM = 200.0  # between the depths that move independently
_SHARPER = 1.1  # what motion must gain over none to be believed, and non-rigid motion over rigid


def can_follow(source: Source) -> bool:
    """Whether contacts lie close enough, over a long enough stretch of y, to interpolate between."""
    steps = np.diff(np.unique(source.positions[:, 1].round()))
    return bool(steps.sum() >= _LEAST_SPAN_UM and np.median(steps) <= _WIDEST_PITCH_UM and source.channels >= 8)


def find_motion(source: Source, whitener: Conditioner, workers: Workers, sample: Sample | None = None) -> Motion | None:
    """The motion, if undoing it gathers the spikes clearly better. Chunks in `sample` are not read again."""
    chunks = whitener.grid.chunks(source)
    times = spread(len(chunks), _CHUNKS)
    if not can_follow(source) or len(times) < 8:
        return None
    loaded = dict(zip(sample.chunks, sample.traces, strict=True)) if sample else {}

    def locate_in(index: int) -> Floats:
        chunk = chunks[times[index]]
        return _locate(source, loaded[chunk] if chunk in loaded else whitener.apply(source, chunk), index)

    peaks = np.concatenate(workers.map(locate_in, range(len(times)), "mci4sc: looking for motion"))
    if len(peaks) < 10 * len(times):
        return None
    choices = [True, False] if np.ptp(source.positions[:, 1]) >= 2 * _WINDOW_UM else [True]
    # Motion is fitted on half the spikes, and judged on the rest.
    trials = workers.map(lambda rigid: _register(source, peaks[::2], len(times), rigid), choices)
    chosen, best = None, _sharpness(peaks[1::2], None)
    for rigid, trial in zip(choices, trials, strict=True):
        sharpness = _sharpness(peaks[1::2], trial)
        HOOK(rigid, sharpness / best)
        if sharpness > _SHARPER * best:
            chosen, best = rigid, sharpness
    if chosen is None:
        return None
    motion = _register(source, peaks, len(times), chosen)
    return Motion(np.interp(motion.times, np.arange(len(times)), times), motion.depths, motion.shifts)


HOOK = lambda *a: None


def _locate(source: Source, traces: Floats, index: int) -> Floats:
    """(spikes, 4): the index of the chunk, and each spike's x, y and size, by centre of mass."""
    found = find_peaks(source, traces, BUMP, _THRESHOLD)
    found = found[(found[:, 0] >= MARGIN) & (found[:, 0] < traces.shape[1] - MARGIN)]
    channels = source.nearest(_LOCATED_ON)[found[:, 1].astype(int)]
    cuts = traces[channels[:, :, None], found[:, :1, None].astype(int) + np.arange(-8, 13)]
    sizes = np.abs(np.einsum("ncs,ns->nc", cuts, cuts[:, 0] / np.linalg.norm(cuts[:, 0], axis=1, keepdims=True)))
    # Weights vanish at the rim, so that a centre does not jump when the largest channel changes.
    weights = np.maximum(sizes - 0.3 * sizes.max(1, keepdims=True), 0)
    centres = np.einsum("nc,ncd->nd", weights, source.positions[channels, :2]) / weights.sum(1, keepdims=True)
    return np.column_stack([np.full(len(found), index), centres, np.linalg.norm(sizes, axis=1)])


def _register(source: Source, peaks: Floats, count: int, rigid: bool) -> Motion:
    """Motion over `count` chunks, which SpikeInterface is given as one second each."""
    stand_in = NumpyRecording(np.zeros((10 * count, source.channels), np.int8), 10.0)
    stand_in.set_dummy_probe_from_locations(np.column_stack([np.arange(source.channels), source.positions[:, 1]]))
    table = np.zeros(len(peaks), [("sample_index", np.int64), ("segment_index", np.int64), ("amplitude", float)])
    table["sample_index"], table["amplitude"] = 10 * peaks[:, 0] + 5, peaks[:, 3]
    motion = estimate_motion(
        stand_in,
        table,
        np.rec.fromarrays([peaks[:, 1], peaks[:, 2]], names="x,y"),
        method="decentralized",
        conv_engine="numpy",
        rigid=rigid,
        win_step_um=_WINDOW_UM,
        win_scale_um=_WINDOW_UM,
        win_margin_um=0.0,
        bin_s=2.0,
        bin_um=2.0,
        histogram_depth_smooth_um=2.0,
        max_displacement_um=min(100.0, np.ptp(source.positions[:, 1]) / 3),
    )
    return Motion(motion.temporal_bins_s[0] - 0.5, motion.spatial_bins_um, motion.displacement[0])


def _sharpness(peaks: Floats, motion: Motion | None) -> float:
    """The number of pairs of spikes that agree in place and size, once the motion is undone."""
    depths = peaks[:, 2].copy()
    for index in np.unique(peaks[:, 0]) if motion else ():
        rows = peaks[:, 0] == index
        depths[rows] -= motion.at(index, depths[rows])
    cells = np.column_stack([peaks[:, 1] / 10, depths / 5, np.log(peaks[:, 3]) / 0.3])
    counts = [np.unique(np.floor(cells + offset) @ [2.0**40, 2.0**20, 1], return_counts=True)[1] for offset in (0, 1 / 3, 2 / 3)]
    return float(sum(count @ (count - 1) for count in counts)) + 1
