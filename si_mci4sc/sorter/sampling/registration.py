"""The first guess at a shank's motion, which registers its spikes to a map of where they usually lie.

The map counts spikes by their x, their size and their y. It is first built chunk by chunk, each placed by those
before it. Then the course and the map are fitted in turn, as in EM. A chunk is never placed by its own spikes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.kernels import add_scaled, kernel
from si_mci4sc.sorter.sampling.paths import SPEEDS, Chain
from si_mci4sc.sorter.traces.motion import KNOTS, Landmarks, Motion, knots_of

_CELL = np.array([5.0, 0.16, 1.0])  # of the map: µm in x, log size, and µm in y
_BLUR = np.einsum("i,j,k->ijk", *2 * [[0.4, 1, 0.4]], np.exp(-((np.arange(-5, 6) / 2) ** 2) / 2)).astype(np.float32)
_ALONG_Y = np.array([0, 0, 1])
_TRUST = 0.5  # in each spike's evidence, since a burst tells the same several times
_END_UM = 3.0  # a cell beyond the end of a shank seems to stand still this near the last contact
_BLOCK = 40, 150  # spikes that are placed together as the map is built, at least and at most
_REMEMBERED = 12  # such blocks. Older spikes may be more like those of other cells than like their own
_FARTHEST_UM, _LEEWAY_UM = 120, 30  # that such a block may move, and that any knot may lie beyond all others
_STAYS = 0.1  # nats against each µm by which a block moves
_LOOSENED, _LOOSE_SPEED = 2, 12.0  # first rounds, and their speed: a blurred map hardly shows that a fast one is due
_ROUNDS, _SETTLED_UM = 8, 0.3
_WINDOW_UM = 200.0  # of the depths that may depart from the shank's common motion
_STRAIN_UM = 15.0  # the SD by which one of them departs from the next, since tissue holds together
_STILL_UM = 1.5  # the SD of a motion that is not worth undoing


class _Course(NamedTuple):
    shifts: Floats  # at each knot
    speed: float


class _Map(NamedTuple):
    counts: Floats
    corner: Floats

    @classmethod
    def empty(cls, places: np.ndarray, reach: float) -> "_Map":
        """Make one that holds some spikes, moved by up to so many µm."""
        points, margin = _points(places), _CELL * _BLUR.shape + [0, 0, reach]
        corner = points.min(0) - margin
        return cls(np.zeros(np.ceil((points.max(0) + margin - corner) / _CELL).astype(int), np.float32), corner)

    def cells(self, places: np.ndarray, shifts: Floats | float = 0.0) -> Ints:
        """Return the (n, 3) cells of some spikes once their shifts are undone."""
        points = _points(places)
        points[:, 2] -= shifts
        return np.asarray(np.rint((points - self.corner) / _CELL), np.int64)


def _points(places: np.ndarray) -> Floats:
    return np.column_stack([places["x"], places["size"], places["y"]]).astype(float)


def _knots(places: np.ndarray, times: Floats) -> Ints:
    return np.minimum(np.searchsorted(times + 0.5 / KNOTS, places["time"]), len(times) - 1)


def _within_ends(places: np.ndarray, heights: Floats) -> np.ndarray:
    return places.compress((places["y"] > heights.min() + _END_UM) & (places["y"] < heights.max() - _END_UM))


def _less(places: np.ndarray, shifts: Floats) -> np.ndarray:
    moved = places.copy()
    moved["y"] -= shifts
    return moved


def shifts_of(places: np.ndarray, motion: Motion) -> Floats:
    """Return how far each of one shank's spikes had moved."""
    later = np.clip(np.searchsorted(motion.times, places["time"]), 0, len(motion.times) - 1)
    columns = np.interp(places["y"], motion.depths, np.arange(len(motion.depths)))
    lower, upper = (motion.shifts[later, whole(columns).astype(np.int64)] for whole in (np.floor, np.ceil))
    return np.asarray(lower + columns % 1 * (upper - lower))


def first_guess(places: np.ndarray, heights: Floats, numbers: Ints) -> Motion | None:
    """Estimate the motion in some chunks from their spikes, on a shank with contacts at some `heights`."""
    places, times = _within_ends(places, heights), knots_of(numbers)
    common, depths = _registered(places, times, np.inf), np.array([(heights.min() + heights.max()) / 2])
    courses = [common]
    if np.ptp(heights) >= 2 * _WINDOW_UM:
        count = round(1.5 * np.ptp(heights) / _WINDOW_UM)
        centres = np.linspace(heights.min() + _WINDOW_UM / 3, heights.max() - _WINDOW_UM / 3, count)
        by_depth = _by_depth(places, times, common, centres)
        if any((one.shifts != common.shifts).any() for one in by_depth):
            courses, depths = by_depth, centres
    shifts = np.column_stack([one.shifts for one in courses])
    if shifts.std(0).max() < _STILL_UM:
        return None
    motion = Motion(times, depths, (shifts - np.median(shifts, 0)).astype(np.float32))
    usual = _Map.empty(undone := _less(places, shifts_of(places, motion)), 0)
    _mark(usual.counts, usual.cells(undone), _BLUR)
    speeds = np.array([common.speed] + [one.speed for one in courses if len(courses) > 1])
    return replace(motion, landmarks=(Landmarks(0, np.log1p(usual.counts), usual.corner, speeds),))


def _by_depth(places: np.ndarray, times: Floats, common: _Course, depths: Floats) -> list[_Course]:
    """Let each depth depart from its neighbour, from the busiest outward. A speed is that of the whole departure."""
    windows, courses = [places[_is_near(places, depth)] for depth in depths], dict[int, _Course]()
    busiest = int(np.argmax(list(map(len, windows))))
    for index in sorted(range(len(depths)), key=lambda index: abs(index - busiest)):
        base = courses.get(index + np.sign(busiest - index), common._replace(speed=SPEEDS[0]))
        own = _registered(_less(windows[index], base.shifts[_knots(windows[index], times)]), times, _STRAIN_UM)
        courses[index] = _Course(base.shifts + own.shifts, max(base.speed, own.speed))
    return [courses[index] for index in range(len(depths))]


def _is_near(places: np.ndarray, depth: float) -> np.ndarray:
    return np.asarray(np.abs(places["y"] - depth) < _WINDOW_UM / 2)


def _registered(places: np.ndarray, times: Floats, spread_um: float) -> _Course:
    """Fit a rigid course with a prior of some SD. It is flat unless it gathers the spikes better than that."""
    still = _Course(np.zeros(len(times)), SPEEDS[0])
    if len(places) < 2 * _BLOCK[0]:
        return still
    knots, course = _knots(places, times), still._replace(shifts=_block_by_block(places, times, spread_um))
    counts = np.bincount(knots, minlength=len(times))
    loosened = _LOOSENED * np.isinf(spread_um)
    for index in range(_ROUNDS):
        grid = np.arange(np.floor(course.shifts.min()) - _LEEWAY_UM, course.shifts.max() + _LEEWAY_UM)
        priors = np.outer(counts, ((grid - np.median(course.shifts)) / spread_um) ** 2 / 2).astype(np.float32)
        chain = Chain(times, _held_out(places, knots, course.shifts, grid) - priors)
        evidence, speed = max(
            (chain.evidence(speed), speed) for speed in ([_LOOSE_SPEED] if index < loosened else SPEEDS)
        )
        before, course = course, _Course(grid[0] + chain.course(speed), speed)
        if (course.shifts - before.shifts).std() < _SETTLED_UM and index >= loosened:
            break
    is_better = evidence > _held_out(places, knots, still.shifts, np.zeros(1)).sum(dtype=float)
    return course._replace(shifts=course.shifts - np.median(course.shifts)) if is_better else still


def _held_out(places: np.ndarray, knots: Ints, shifts: Floats, grid: Floats) -> Floats:
    """Return the (knots, grid) log likelihoods of the even chunks by the map of the odd ones, and the reverse."""
    log_likelihoods, is_odd = np.zeros((len(shifts), len(grid)), np.float32), knots // KNOTS % 2 == 1
    usual = _Map.empty(places, np.abs(shifts).max())
    undone, furthest = usual.cells(places, shifts[knots]), usual.cells(places, grid[0])
    for half in (is_odd, ~is_odd):
        usual.counts[:] = 0
        _mark(usual.counts, undone[~half], _BLUR)
        _agree(np.log1p(usual.counts), furthest[half], knots[half], log_likelihoods)
    return np.ascontiguousarray(log_likelihoods[:, ::-1])


def _block_by_block(places: np.ndarray, times: Floats, spread_um: float) -> Floats:
    """Return a coarse course, in which each block of whole chunks is placed by the map of the last few."""
    firsts = np.searchsorted(places["time"], times[::KNOTS] - 0.5 / KNOTS)
    blocks = np.unique(firsts // _BLOCK[0], return_inverse=True)[1]
    usual, moves = (
        _Map.empty(places, np.ptp(places["y"]) + _FARTHEST_UM),
        np.arange(_FARTHEST_UM, -_FARTHEST_UM - 1, -1),
    )
    cells, logs, shifts, recent = usual.cells(places), np.zeros_like(usual.counts), [0], []
    for own in np.split(cells, firsts[np.flatnonzero(np.diff(blocks)) + 1]):
        own = own[spread(len(own), _BLOCK[1])]
        priors = _STAYS * np.abs(moves) + len(own) * ((shifts[-1] + moves) / spread_um) ** 2 / 2
        fits = -priors[None].astype(np.float32)
        _agree(logs, own - (shifts[-1] - _FARTHEST_UM) * _ALONG_Y, np.zeros(len(own), np.int64), fits)
        shifts.append(shifts[-1] + moves[fits.argmax()])
        recent.append(own - shifts[-1] * _ALONG_Y)
        _mark(usual.counts, recent[-1], _BLUR, logs)
        if len(recent) > _REMEMBERED:
            _mark(usual.counts, recent.pop(0), -_BLUR, logs)
    return np.repeat(np.array(shifts[1:], float)[blocks], KNOTS)


def placed(motion: Motion, landmarks: Landmarks, places: np.ndarray, heights: Floats, number: int) -> Motion:
    """Estimate one shank's motion in a further chunk, from its spikes and from the motion before and after it."""
    places, local, usual = _within_ends(places, heights), motion.during(number), _Map(*landmarks[1:3])
    ends = np.searchsorted(motion.times, [number - 0.5, number + 0.5]) - np.array([1, 0])
    is_there = (ends >= 0) & (ends < len(motion.times))
    times = np.concatenate([motion.times[ends[:1][is_there[:1]]], local.times, motion.times[ends[1:][is_there[1:]]]])
    own, known = slice(int(is_there[0]), is_there[0] + KNOTS), motion.shifts[ends[is_there]]

    def course(some: np.ndarray, anchors: Floats, speed: float, leeway: int) -> Floats:
        grid = np.arange(np.floor(anchors.min()) - leeway, anchors.max() + leeway)
        log_likelihoods = np.zeros((len(times), len(grid)), np.float32)
        _agree(usual.counts, usual.cells(some, grid[0]), own.start + _knots(some, local.times), log_likelihoods)
        log_likelihoods = log_likelihoods[:, ::-1].copy()
        log_likelihoods[np.array([0, -1])[is_there]] = -((grid - anchors[:, None]) ** 2) / 2
        return np.asarray(grid[0] + Chain(times, log_likelihoods).course(speed)[own])

    departures = replace(local, shifts=local.shifts - local.shifts.mean(1, keepdims=True))
    common = course(_less(places, shifts_of(places, departures)), known.mean(1), landmarks.speeds[0], _FARTHEST_UM)
    moved, shifts = _less(places, common[_knots(places, local.times)]), np.tile(common[:, None], len(motion.depths))
    for column, speed in enumerate(landmarks.speeds[1:]):
        near = moved[_is_near(places, motion.depths[column])]
        shifts[:, column] += course(near, known[:, column] - known.mean(1), speed, _LEEWAY_UM)
    return replace(local, shifts=shifts.astype(np.float32))


@kernel
def _mark(counts: Floats, cells: Ints, blur: Floats, logs: Floats | None = None) -> None:
    """Count some spikes in a map, and keep its logs up to date if those are given."""
    for n in range(len(cells)):
        first = cells[n, 2] - blur.shape[2] // 2
        if 0 <= first <= counts.shape[2] - blur.shape[2]:
            for i in range(blur.shape[0]):
                for j in range(blur.shape[1]):
                    x, size = cells[n, 0] + i - 1, cells[n, 1] + j - 1
                    add_scaled(counts[x, size, first : first + blur.shape[2]], blur[i, j], 1.0)
                    if logs is not None:
                        for y in range(first, first + blur.shape[2]):
                            logs[x, size, y] = np.log(np.float32(1) + counts[x, size, y])


@kernel
def _agree(logs: Floats, cells: Ints, rows: Ints, out: Floats) -> None:
    """Add to each spike's row the logs of the map up to its cell. So the largest shift comes first."""
    for n in range(len(cells)):
        x, size, first = cells[n, 0], cells[n, 1], cells[n, 2] - out.shape[1] + 1
        start, stop = max(-first, 0), min(logs.shape[2] - first, out.shape[1])
        if 0 <= x < logs.shape[0] and 0 <= size < logs.shape[1] and start < stop:
            add_scaled(out[rows[n], start:stop], logs[x, size, first + start :], _TRUST)
