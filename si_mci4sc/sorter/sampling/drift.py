"""Find out whether, and how, a probe moves, with SpikeInterface's iterative template registration."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree
from spikeinterface.core import NumpyRecording
from spikeinterface.sortingcomponents.motion import estimate_motion

from si_mci4sc.base.arrays import Floats, rows_by_label, spread, sweeps_at
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.sampling.detection import BUMP, find_peaks
from si_mci4sc.sorter.sampling.holding import Held
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.traces.chunks import MARGIN, Chunk
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.faults import runs
from si_mci4sc.sorter.traces.motion import Motion
from si_mci4sc.sorter.traces.source import Source

_LEAST_SPAN_UM, _WIDEST_PITCH_UM = 100.0, 50.0
_CHUNKS = 400  # looked at, at most
_THRESHOLD = 6.0  # noise SDs: smaller spikes are too hard to place
_LOCATED_ON = 12  # channels
_WINDOW_UM = 200.0  # between the depths that move independently
_BIN_UM, _FARTHEST_UM = 3.0, 100.0
_LEAST_CHANNELS, _LEAST_CHUNKS = 8, 8
_LEAST_PEAKS, _LEAST_IN_WINDOW = 10, 3  # in a chunk, on average: fewer cannot be registered
_BEFORE, _LENGTH = 8, 21  # samples that hold a spike's main phase
_RIM = 0.3  # of the largest channel: weights vanish here, so that a centre does not jump when that channel changes
_SAME_SPIKE = 10.0, 5.0, 0.3  # µm in x and y, and log size, within which spikes agree
_JUMP_UM, _JUMP_STEPS = 12.0, 21  # between two estimates, from which motion is a jump; and shifts that are tried in it
_SHARPER = 1.1  # what motion must gain over none to be believed, and non-rigid motion over rigid


def can_follow(source: Source) -> bool:
    """Whether contacts lie close enough, over a long enough stretch of y, to interpolate between."""
    steps = np.diff(np.unique(source.positions[:, 1].round()))
    return bool(
        steps.sum() >= _LEAST_SPAN_UM and np.median(steps) <= _WIDEST_PITCH_UM and source.channels >= _LEAST_CHANNELS
    )


def held_still(
    source: Source, whitener: Conditioner, chunks: list[Chunk], held: Held, workers: Workers, follows_motion: bool
) -> Reader:
    """Whiten some chunks into `held`, undo any motion that they show, and return a reader that draws on them."""
    workers.map(lambda chunk: held.put(chunk, whitener.apply(source, chunk)), chunks, "filtering")
    read = Reader(source, whitener, None, held)
    if motion := find_motion(read, workers) if follows_motion else None:
        workers.map(lambda chunk: held.put(chunk, motion.undo(read(chunk), source.positions, chunk.number)), chunks)
    return Reader(source, whitener, motion, held)


def find_motion(read: Reader, workers: Workers) -> Motion | None:
    """Return the motion that a reader's chunks show, if undoing it gathers their spikes clearly better."""
    source = read.source
    chunks = read.whitener.grid.chunks(source)
    times = spread(len(chunks), _CHUNKS)
    if not can_follow(source) or len(times) < _LEAST_CHUNKS:
        return None

    def locate_in(number: int) -> Floats:
        return _locate(source, read(chunks[number]), number)

    peaks = np.concatenate(workers.map(locate_in, list(times), "looking for motion"))
    peaks[:, 0] = np.searchsorted(times, peaks[:, 0])
    if len(peaks) < _LEAST_PEAKS * len(times):
        return None
    still = _sharpness(peaks[1::2], None)

    def gain(method: Callable[[Source, Floats, int], Motion]) -> float:
        """Motion is fitted on half the spikes, and judged on the rest."""
        return _sharpness(peaks[1::2], method(source, peaks[::2], len(times))) / still

    gains = {_rigid: gain(_rigid)}
    if np.ptp(source.positions[:, 1]) >= 2 * _WINDOW_UM:
        gains[_windowed] = gain(_windowed) / _SHARPER
        if gains[_rigid] > np.sqrt(_SHARPER):
            gains[_blockwise] = gain(_blockwise) / _SHARPER
    best = max(gains, key=gains.__getitem__)
    if gains[best] < _SHARPER:
        return None
    motion = best(source, peaks, len(times))
    usual = _undone(peaks, motion)
    motion = Motion(np.interp(motion.times, np.arange(len(times)), times), motion.depths, motion.shifts)
    return _with_sharp_jumps(motion, usual, lambda numbers: workers.map(locate_in, numbers))


def _with_sharp_jumps(motion: Motion, usual: Floats, locate: Callable[[list[int]], list[Floats]]) -> Motion:
    """Registration needs seconds of spikes, and blurs a jump. So each chunk near one is placed by itself.

    It takes the shift, between those before and after, at which its spikes agree best with the `usual` ones.
    """
    is_fast = np.abs(np.diff(motion.shifts, axis=0)).max(1) > _JUMP_UM
    knots, known, budget = dict(zip(motion.times, motion.shifts, strict=True)), cKDTree(_cells(usual)), _CHUNKS
    for first, last in runs(is_fast):
        first, last = max(first - 1, 0), min(last + 1, len(motion.times) - 1)
        numbers = list(range(int(motion.times[first]) + 1, int(np.ceil(motion.times[last]))))
        if (budget := budget - len(numbers)) < 0:
            break
        options = np.linspace(motion.shifts[first], motion.shifts[last], _JUMP_STEPS)
        knots = {time: shift for time, shift in knots.items() if not motion.times[first] < time < motion.times[last]}
        for number, peaks in zip(numbers, locate(numbers), strict=True):
            moved = [_undone(peaks, Motion(np.zeros(1), motion.depths, shift[None])) for shift in options]
            fits = [
                np.log1p(known.query_ball_point(_cells(one), 0.5, np.inf, return_length=True)).sum() for one in moved
            ]
            knots[number] = options[np.argmax(fits)] if np.ptp(fits) else motion.at(number, motion.depths)
    times = sorted(knots)
    return Motion(np.array(times, float), motion.depths, np.array([knots[time] for time in times]))


def _locate(source: Source, traces: Floats, index: int) -> Floats:
    """(spikes, 4): the index of the chunk, and each spike's x, y and size, by centre of mass."""
    found = find_peaks(source, traces, BUMP, _THRESHOLD)
    found = found[(found[:, 0] >= MARGIN) & (found[:, 0] < traces.shape[1] - MARGIN)]
    channels = source.nearest(_LOCATED_ON)[found[:, 1].astype(int)]
    cuts = sweeps_at(traces, channels, found[:, 0].astype(int) - _BEFORE, _LENGTH)
    sizes = np.abs(np.einsum("ncs,ns->nc", cuts, cuts[:, 0] / np.linalg.norm(cuts[:, 0], axis=1, keepdims=True)))
    weights = np.maximum(sizes - _RIM * sizes.max(1, keepdims=True), 0)
    centres = np.einsum("nc,ncd->nd", weights, source.positions[channels, :2]) / weights.sum(1, keepdims=True)
    peaks = np.column_stack([np.full(len(found), index), centres, np.linalg.norm(sizes, axis=1)])
    # A cell beyond the end of the probe seems to stand still at the last contact.
    ends = source.positions[:, 1].min(), source.positions[:, 1].max()
    return np.asarray(peaks[np.abs(peaks[:, 2, None] - ends).min(1) > _BIN_UM])


def _rigid(source: Source, peaks: Floats, count: int) -> Motion:
    return _register(source.positions[:, 1], peaks, count, rigid=True)


def _blockwise(source: Source, peaks: Floats, count: int) -> Motion:
    """Rigid motion, and small departures from it at each depth."""
    return _register(source.positions[:, 1], peaks, count, rigid=False)


def _windowed(source: Source, peaks: Floats, count: int) -> Motion:
    """Each depth on its own, for tissue whose parts have little motion in common."""
    low, high = source.positions[:, 1].min() + _WINDOW_UM / 3, source.positions[:, 1].max() - _WINDOW_UM / 3
    parts = {}
    for depth in np.linspace(low, high, 1 + round(2 * (high - low) / _WINDOW_UM)):
        inside = peaks[np.abs(peaks[:, 2] - depth) < _WINDOW_UM / 2]
        if len(inside) >= _LEAST_IN_WINDOW * count:
            parts[depth] = _register(depth + _WINDOW_UM * np.array([-0.5, 0.5]), inside, count, rigid=True)
    if not parts:
        return _rigid(source, peaks, count)
    times = next(iter(parts.values())).times
    return Motion(times, np.array(list(parts)), np.hstack([part.shifts for part in parts.values()]))


def _register(depths: Floats, peaks: Floats, count: int, rigid: bool) -> Motion:
    """Motion over `count` chunks, which SpikeInterface is given as one second each."""
    stand_in = NumpyRecording(np.zeros((10 * count, len(depths)), np.int8), 10.0)
    stand_in.set_dummy_probe_from_locations(np.column_stack([np.arange(len(depths)), depths]))
    table = np.zeros(len(peaks), [("sample_index", np.int64), ("segment_index", np.int64), ("amplitude", float)])
    table["sample_index"], table["amplitude"] = 10 * peaks[:, 0] + 5, peaks[:, 3]
    motion = estimate_motion(
        stand_in,
        table,
        np.ascontiguousarray(peaks[:, 1:3]).view([("x", float), ("y", float)])[:, 0],
        method="iterative_template",
        rigid=rigid,
        win_step_um=_WINDOW_UM,
        win_scale_um=_WINDOW_UM,
        win_margin_um=0.0,
        bin_s=2.0,
        bin_um=_BIN_UM,
        num_amp_bins=10,
        num_shifts_global=round(min(_FARTHEST_UM, float(np.ptp(depths)) / 3) / _BIN_UM),
        num_shifts_block=round(_FARTHEST_UM / 4 / _BIN_UM),
    )
    shifts = motion.displacement[0]
    return Motion(motion.temporal_bins_s[0] - 0.5, motion.spatial_bins_um, shifts - np.median(shifts, axis=0))


def _undone(peaks: Floats, motion: Motion) -> Floats:
    peaks = peaks.copy()
    for rows in rows_by_label(peaks[:, 0].astype(np.int64), 0):
        peaks[rows, 2] -= motion.at(peaks[rows[0], 0], peaks[rows, 2]) if len(rows) else 0
    return peaks


def _cells(peaks: Floats) -> Floats:
    """Their places and sizes, in steps within which spikes agree."""
    return np.asarray(np.column_stack([peaks[:, 1:3], np.log(peaks[:, 3])]) / _SAME_SPIKE)


def _sharpness(peaks: Floats, motion: Motion | None) -> float:
    """The number of pairs of spikes that agree in place and size, once the motion is undone."""
    cells = _cells(_undone(peaks, motion) if motion else peaks)
    grids = [np.floor(cells + offset) @ [2.0**40, 2.0**20, 1] for offset in (0, 1 / 3, 2 / 3)]
    counts = [np.unique(grid, return_counts=True)[1] for grid in grids]
    return float(sum(count @ (count - 1) for count in counts)) + 1
