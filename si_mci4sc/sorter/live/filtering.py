"""From each step's raw samples to whitened ones, and to what those add to the matched filters' scores.

None of this depends on the spikes that are found, so it can run ahead of the matcher on a thread of its own.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, aligned
from si_mci4sc.base.kernels import add_correlation, kernel
from si_mci4sc.base.vectors import LANES, filled, load, onward, store, total
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.live.causal import AHEAD, PHASES, TAPS, CausalFilter
from si_mci4sc.sorter.live.high_pass import HighPass, high_pass
from si_mci4sc.sorter.matching.bank import Bank

STEP_MS = 1.0  # the grid on which all is done, so that no spike depends on how the samples came in blocks
WIDE = 3 * LANES  # working samples that a step can hold
FLAT_MS, RECOVERY_MS = 1.0, 2.0  # a shorter plateau is a clipped spike; and after a longer one the amplifier recovers
_LEFT_OUT = 1e-3  # of a filter's energy. Scores only propose spikes, which are then solved on the traces


class Step(NamedTuple):
    """Of STEP_MS of samples."""

    stop: int  # samples of the recording so far
    now: int  # and whitened ones, which lag them
    new: int  # of those, the new ones
    traces: Floats  # (channels, WIDE), zero beyond them
    scores: Floats  # (templates, starts): what they add, from the earliest window that reaches them
    faults: Ints | None  # see `high_pass`


class _Tables(NamedTuple):
    resampler: Floats
    delays: Ints  # of each channel, in PHASES of a sample
    neighbours: Ints
    taps: Floats
    weights: Floats  # the sparse matrix that undoes motion: see `Kriging.matrix`
    columns: Ints
    ends: Ints
    channels: Ints  # of each template
    width: Ints
    firsts: Ints  # (templates + 1,): each one's filter is the sum of some rows of the next two
    in_space: Floats  # (rows, channels of the template)
    in_time: Floats  # (rows, samples), reversed, after WIDE zeros


class Filtering:
    """Takes the steps in order."""

    def __init__(self, model: Model, causal: CausalFilter, bank: Bank) -> None:
        grid, channels = model.whitener.grid, len(model.positions)
        self.step = round(STEP_MS * grid.recording_rate / 1000)
        self._margin, self._reach, self._stop = grid.margin, causal.reach, 0
        self._kept = 2 * causal.reach + 2  # older samples that the resampler reads, also for a channel that lags
        flat, recovery = (round(ms * grid.recording_rate / 1000) for ms in (FLAT_MS, RECOVERY_MS))
        self._high_pass = HighPass.of(causal.section, flat, recovery, model.whitener.channel_gains > 0)
        self._passed = np.zeros((channels, self._kept + self.step + LANES), np.float32)
        self._resampled, self._moved = np.zeros((channels, TAPS + WIDE), np.float32), aligned((channels, WIDE))
        self._starts = -(-(bank.basis.shape[3] + WIDE) // (4 * LANES)) * 4 * LANES
        self._work = aligned((2, WIDE))
        still = np.ones(channels, np.float32), np.arange(channels), np.arange(channels + 1)
        self._tables = _Tables(
            causal.resampler,
            np.round(PHASES * np.clip(model.delays, 0, 1)).astype(np.int64),
            np.ascontiguousarray(model.whitener.neighbours, np.int64),
            causal.taps,
            *still,
            bank.channels,
            bank.width,
            *_separated(bank, self._starts),
        )

    def _resampled_by(self, stop: int) -> int:
        """How many working samples so many of the recording give."""
        return -((self._reach - stop) * PHASES // self._margin)

    def undo_motion(self, weights: Floats, columns: Ints, ends: Ints) -> None:
        """From the next step on, by a sparse matrix."""
        self._tables = self._tables._replace(weights=weights, columns=columns, ends=ends)

    def jump(self, steps: int) -> None:
        """Over some that hold nothing."""
        self._stop += steps * self.step

    def __call__(self, raw: Floats) -> Step:
        """Of the next (step, channels) samples."""
        faults = np.empty((raw.shape[1], 3), np.int64)
        is_faulty = high_pass(self._high_pass, raw, self._passed, self._kept, faults)
        if is_faulty:
            self._resampled[~self._passed[:, : self._kept].any(1)] = 0  # where the high-pass has started afresh
        before, after = self._resampled_by(self._stop), self._resampled_by(self._stop + self.step)
        place = before * self._margin - (self._stop - self._kept + self._reach - 1) * PHASES
        traces, scores = np.empty_like(self._moved), np.empty((len(self._tables.width), self._starts), np.float32)
        arrays = self._passed, self._resampled, self._moved, self._work, traces, scores
        _filter(self._tables, place, self._margin, after - before, *arrays)
        self._stop += self.step
        return Step(self._stop, after - AHEAD, after - before, traces, scores, faults if is_faulty else None)


def _separated(bank: Bank, starts: int) -> tuple[Ints, Floats, Floats]:
    """Each matched filter as a few products of a pattern in space and a waveform in time, which is less work."""
    in_space, sizes, in_time = np.linalg.svd(bank.basis[:, 0], full_matrices=False)
    is_kept = np.cumsum(sizes[:, ::-1] ** 2, axis=1)[:, ::-1] > _LEFT_OUT
    in_time = np.pad(in_time[is_kept][:, ::-1], ((0, 0), (WIDE, starts - in_time.shape[2] + WIDE)))
    in_space = (in_space.swapaxes(1, 2) * sizes[..., None])[is_kept]
    return np.append(0, is_kept.sum(1).cumsum()), np.ascontiguousarray(in_space), np.ascontiguousarray(in_time)


@kernel
def _filter(
    tables: _Tables,
    place: int,
    apart: int,
    count: int,
    passed: Floats,
    resampled: Floats,
    moved: Floats,
    work: Floats,
    traces: Floats,
    scores: Floats,
) -> None:
    """The resampler's first tap for the first of `count` working samples is at a `place` of `passed`, in PHASES."""
    for c in range(len(passed)):
        for t in range(count):
            at, summed = place + t * apart - tables.delays[c], filled(0)
            for k in range(0, tables.resampler.shape[1], LANES):
                summed += load(tables.resampler, (at % PHASES, k)) * load(passed, (c, at // PHASES + k))
            resampled[c, TAPS - 1 + t] = total(summed)

    for c in range(len(passed)):
        x = y = z = u = v = w = filled(0)  # two sums for each vector, so that none waits for its last step
        for k in range(tables.neighbours.shape[1]):
            taps, heard = onward(tables.taps, (c, k, 0)), onward(resampled, (tables.neighbours[c, k], 0))
            for t in range(0, TAPS, 2):
                a, b, at = filled(taps[t]), filled(taps[t + 1]), onward(heard, t)
                x, y, z = x + a * load(at, 0), y + a * load(at, LANES), z + a * load(at, 2 * LANES)
                u, v, w = u + b * load(at, 1), v + b * load(at, LANES + 1), w + b * load(at, 2 * LANES + 1)
        store(moved, (c, 0), x + u)
        store(moved, (c, LANES), y + v)
        store(moved, (c, 2 * LANES), z + w)
    for c in range(len(passed)):
        for t in range(0, TAPS, LANES):
            store(resampled, (c, t), load(resampled, (c, t + count)))
        for t in range(0, WIDE, LANES):
            summed = filled(0)
            for k in range(tables.ends[c], tables.ends[c + 1]):
                summed += tables.weights[k] * load(moved, (tables.columns[k], t))
            store(traces, (c, t), summed)
        for t in range(count, WIDE):
            traces[c, t] = 0

    for template in range(len(scores)):
        own, channels = onward(scores, (template, 0)), onward(tables.channels, (template, 0))
        for t in range(0, scores.shape[1], LANES):
            store(own, t, 0)
        for row in range(tables.firsts[template], tables.firsts[template + 1]):
            x = y = z = filled(0)
            for k in range(tables.width[template]):
                a, at = filled(onward(tables.in_space, (row, 0))[k]), onward(traces, (channels[k], 0))
                x, y, z = x + a * load(at, 0), y + a * load(at, LANES), z + a * load(at, 2 * LANES)
            store(work, (0, 0), x)
            store(work, (0, LANES), y)
            store(work, (0, 2 * LANES), z)
            for t in range(count):
                work[1, t] = work[0, count - 1 - t]
            waveform = onward(tables.in_time, (row, WIDE + 1 - count))
            add_correlation(own, scores.shape[1], waveform, onward(work, (1, 0)), count)
