"""Cut a chunk into active segments, and search each in turn (steps 3 and 4a of section 5.2.2)."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, Scalar
from si_mci4sc.base.kernels import inlined, inner_kernel, kernel
from si_mci4sc.methods.ubd.dictionary import PHASES, RATE, REFRACTORY, TAPS, TICKS_IN_BIN, Dictionary, Trains
from si_mci4sc.methods.ubd.tabu import (
    COUNT,
    EDGE,
    FIRST,
    HELD,
    LEAST_SCORE,
    LENGTH,
    RIVALS,
    Segment,
    add_overlap,
    confidence,
    fitted,
    new_segment,
    search,
    spike_cost,
)
from si_mci4sc.sorter.matching.local_noise import UNPEELED, LocalNoise, measure_local_noise
from si_mci4sc.sorter.traces.noise_bursts import BIN

THOROUGH, LIGHT = 6, 1  # efforts of the tabu search
_LONGEST = 8  # reaches; a longer stretch of activity is covered by segments that overlap
_BORDER = TAPS * PHASES  # ticks at each end of a chunk, where an impulse would not fit
_SLACK = 12.0  # of cost: a spike that falls short by less makes a segment, since the prior may yet want it
_GONE = -1


class Decomposition:
    """The spikes of one chunk, and the scores of what they leave."""

    def __init__(self, words: Dictionary, scores: Floats, trains: Trains) -> None:
        count = len(trains.tick)
        capacity = Trains.empty(count + scores.shape[1] // (8 * PHASES) * (1 + len(scores) // 8))
        for column, values in zip(capacity, trains, strict=True):
            column[:count] = values
        self._chunk = _Chunk(scores, capacity, np.array([count]), np.ones(len(capacity.tick)))
        self._segment = new_segment(words, (_LONGEST + 2) * words.reach + 1)

    @property
    def trains(self) -> Trains:
        """In time order."""
        return Trains._make(column[self._order()] for column in self._chunk.spikes)

    @property
    def confidences(self) -> Floats:
        """Of each spike, as of the last sweep."""
        return np.asarray(self._chunk.confidence[self._order()])

    def amplitudes(self, energy: Floats) -> Floats:
        """Of each spike by least squares, as the other sorters give them, rather than drawn towards the usual one."""
        ticks, templates, amplitudes = self.trains
        return np.asarray(amplitudes + self._chunk.scores[templates, ticks] / energy[templates, ticks % PHASES])

    def _order(self) -> Ints:
        spikes = self._chunk.spikes
        rows = np.flatnonzero(spikes.template[: self._chunk.used[0]] != _GONE)
        return rows[np.lexsort((spikes.template[rows], spikes.tick[rows]))]

    def _peaks(self, words: Dictionary, slack: float) -> Ints:
        """(peaks, 2): the templates and the ticks of spikes that would nearly pay, the best first."""
        capacity = 4 * len(self._chunk.confidence)
        peaks, costs = np.empty((capacity, 2), np.int64), np.empty(capacity)
        count = _find_peaks(words, self._chunk.scores, slack, peaks, costs)
        return peaks[np.argsort(costs[:count], kind="stable")]

    def in_its_noise(self, words: Dictionary, shares: tuple[float, float]) -> Dictionary:
        """The words with the noise of each moment, as the present residual shows it."""
        scores = self._chunk.scores[:, ::PHASES] / np.sqrt(words.energy[:, :1], dtype=np.float32)
        local_noise = LocalNoise.steady(*scores.shape)
        bins = local_noise.variance.shape[1]
        scores = np.pad(scores, ((0, 0), (0, bins * BIN - scores.shape[1])))
        measure_local_noise(
            local_noise, scores, np.zeros(local_noise.is_new.shape, np.int8), 0, np.tile(shares, (len(scores), 1))
        )
        return words._replace(noise=local_noise.variance)

    def start(self, words: Dictionary) -> None:
        """A first state for the search: the spikes that pay most, one at a time."""
        for _ in range(2):
            words = self.in_its_noise(words, UNPEELED)
            _insert_greedily(words, self._chunk, self._peaks(words, 0.0))

    def sweep(self, words: Dictionary, effort: int) -> int:
        """Search every segment once, and return in how many the labels changed."""
        trains = self.trains
        points = np.vstack([np.column_stack([trains.template, trains.tick]), self._peaks(words, _SLACK)])
        points = points[np.argsort(points[:, 1], kind="stable")]
        rows = np.zeros(self._segment.amplitudes.shape[1], np.int64)
        return _sweep(words, self._chunk, self._segment, points, rows, effort)


class _Chunk(NamedTuple):
    scores: Floats
    spikes: Trains
    used: Ints
    confidence: Floats


@inner_kernel
def _poisson_cost(words: Dictionary, u: Scalar, tick: Scalar, score: Scalar) -> float:
    return float(
        fitted(words, u, tick, score)[0] + spike_cost(words, u, tick) - 2 * np.log(words.laws[words.unit[u], RATE])
    )


@kernel
def _find_peaks(words: Dictionary, scores: Floats, slack: float, peaks: Ints, costs: Floats) -> int:
    count = 0
    for u in range(len(scores)):
        calmest: Scalar = np.int64(0)
        for b in range(words.noise.shape[1]):
            calmest = b if words.noise[u, b] < words.noise[u, calmest] else calmest
        row, least = scores[u], np.float32(words.energy[u, 0] / 2 + 20)
        while (
            least > LEAST_SCORE * words.energy[u, 0] and _poisson_cost(words, u, calmest * TICKS_IN_BIN, least) < slack
        ):
            least *= np.float32(0.97)
        for start in range(_BORDER, len(row) - _BORDER - 64, 64):
            above, stretch = 0, row[start:]
            for t in range(64):
                above += stretch[t] > least
            for t in range(start, start + 64 if above else start):
                if row[t] > least and row[t] > row[t - 1] and row[t] >= row[t + 1] and count < len(costs):
                    peaks[count, 0], peaks[count, 1], costs[count] = u, t, _poisson_cost(words, u, t, row[t])
                    count += costs[count] < slack
    return count


@inner_kernel
def _write(words: Dictionary, chunk: _Chunk, n: Scalar, u: Scalar, tick: Scalar, amplitude: float) -> None:
    """Make row n another spike, or with a template of _GONE none, and keep the scores in step."""
    spikes = chunk.spikes
    if n == chunk.used[0]:
        spikes.template[n], chunk.used[0] = _GONE, n + 1
    old = spikes.template[n]
    is_in_place = old == u and spikes.tick[n] == tick
    for v in range(len(chunk.scores) * (not is_in_place or amplitude != spikes.amplitude[n])):
        if old != _GONE:
            add_overlap(words, chunk.scores[v], np.int64(0), v, old, spikes.tick[n], spikes.amplitude[n])
        if u != _GONE:
            add_overlap(words, chunk.scores[v], np.int64(0), v, u, tick, -amplitude)
    spikes.template[n], spikes.tick[n], spikes.amplitude[n] = u, tick, amplitude


@kernel
def _insert_greedily(words: Dictionary, chunk: _Chunk, peaks: Ints) -> None:
    spikes = chunk.spikes
    for u, tick in peaks:
        score, unit = chunk.scores[u, tick], words.unit[u]
        pays = 2 * score > words.energy[u, 0] and _poisson_cost(words, u, tick, score) < 0
        for n in range(chunk.used[0] * pays):
            pays &= abs(spikes.tick[n] - tick) >= words.laws[unit, REFRACTORY] or words.unit[spikes.template[n]] != unit
        if pays and 2 * chunk.used[0] < len(spikes.tick):
            _write(words, chunk, chunk.used[0], u, tick, fitted(words, u, tick, score)[1])


@inner_kernel
def _place_among(words: Dictionary, seed: Scalar, u: Scalar) -> int:
    """The index of a template among the rivals of another, or -1."""
    for rival in range(words.rival_count[seed]):
        if words.rivals[seed, rival] == u:
            return rival
    return -1


@inlined
def _extent(words: Dictionary, points: Ints, index: int) -> int:
    """The tick of the last point in the segment that one begins. Its points are struck out.

    A point belongs if it comes soon after another, and all the templates that it could be are the segment's.
    """
    seed, first = points[index, 0], points[index, 1]
    last = first
    for later in points[index + 1 :]:
        if later[1] > min(last + words.reach, first + _LONGEST * words.reach):
            break
        belongs = later[0] != _GONE
        for rival in range(words.rival_count[later[0]] * belongs):
            belongs = belongs and _place_among(words, seed, words.rivals[later[0], rival]) >= 0
        if belongs:
            last, later[0] = later[1], _GONE
    return int(last)


@inner_kernel
def _open(words: Dictionary, chunk: _Chunk, segment: Segment, seed: int, first: int, last: int, rows: Ints) -> None:
    """Set the search on ticks `first` to before `last`. `rows` gets the chunk's rows of the spikes that are free."""
    state, spikes = segment.state, chunk.spikes
    state[FIRST], state[LENGTH] = first, last - first
    state[RIVALS], state[COUNT], state[HELD] = words.rival_count[seed], 0, 0
    for rival in range(state[RIVALS]):
        segment.rivals[rival] = words.rivals[seed, rival]
        old, new = chunk.scores[words.rivals[seed, rival], first:], segment.scores[0, rival]
        for t in range(last - first):
            new[t] = old[t]
    for nearest in segment.outside:
        nearest[0] = nearest[1] = EDGE
    for n in range(chunk.used[0]):
        if spikes.template[n] == _GONE:
            continue
        unit, tick, outside = words.unit[spikes.template[n]], spikes.tick[n], segment.outside
        if tick < first:
            outside[unit, 0] = max(outside[unit, 0], tick)
        elif tick >= last:
            outside[unit, 1] = tick if outside[unit, 1] == EDGE else min(outside[unit, 1], tick)
        elif _place_among(words, seed, spikes.template[n]) < 0:
            segment.held[state[HELD], 0], segment.held[state[HELD], 1] = unit, tick
            state[HELD] += 1
        else:
            j, state[COUNT] = state[COUNT], state[COUNT] + 1
            segment.spikes[0, j, 0], segment.spikes[0, j, 1] = _place_among(words, seed, spikes.template[n]), tick
            rows[j], segment.amplitudes[0, j] = n, spikes.amplitude[n]


@kernel
def _sweep(words: Dictionary, chunk: _Chunk, segment: Segment, points: Ints, rows: Ints, effort: int) -> int:
    changed = 0
    for index in range(len(points)):
        if points[index, 0] == _GONE:
            continue
        first = max(points[index, 1] - words.reach, _BORDER)
        last = min(_extent(words, points, index) + words.reach + 1, chunk.scores.shape[1] - _BORDER)
        _open(words, chunk, segment, points[index, 0], first, last, rows)
        freed = segment.state[COUNT]
        search(words, segment, effort)
        count, differs = segment.state[COUNT], False
        if chunk.used[0] + count - freed > len(chunk.confidence):
            continue
        for j in range(max(count, freed)):
            n = rows[j] if j < freed else chunk.used[0]
            u = segment.rivals[segment.spikes[0, j, 0]] if j < count else _GONE
            differs |= j >= freed or u != chunk.spikes.template[n]
            _write(words, chunk, n, u, segment.spikes[0, j, 1], segment.amplitudes[0, j])
            if j < count:
                chunk.confidence[n] = confidence(words, segment, j)
        changed += differs
    return changed
