"""Guess each shank's motion from a sample, and undo it only where that is proven on held-out spikes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning import proof
from si_mci4sc.sorter.learning.proof import Gain
from si_mci4sc.sorter.learning.rounds import Learner
from si_mci4sc.sorter.learning.tiles import TileReader
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.extent import USUAL_MS
from si_mci4sc.sorter.sampling.holding import InScratch
from si_mci4sc.sorter.sampling.places import locate
from si_mci4sc.sorter.sampling.registration import first_guess, placed, shifts_of
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk
from si_mci4sc.sorter.traces.motion import ESTIMATE, Motion, followed_shanks, shanks_of, stated_motion

_LEAST_CHUNKS, _MOST_CHUNKS = 8, 96  # of a trial
_ONE_IN = 3  # of which so few are held out
_TRIED_ON = 64  # channels


@dataclass(frozen=True)
class Shank:
    """A shank's channels, and the PLACE of their spikes in a sample that `read` gives with nothing undone."""

    read: Reader
    chunks: list[Chunk]
    index: int
    channels: Ints
    places: np.ndarray

    @cached_property
    def heights(self) -> Floats:
        """The y of its contacts."""
        return np.asarray(self.read.source.positions[self.channels, 1])

    def guess(self) -> Motion | None:
        """Return the motion that the user has stated, or else that which its spikes show, if any."""
        numbers = np.array([chunk.number for chunk in self.chunks])
        return stated_motion(self.read.source) or first_guess(self.places, self.heights, numbers)

    def moved(self, chunk: Chunk, motion: Motion | None, channels: Ints) -> Floats:
        """Return some channels of a chunk, with a motion undone on them all."""
        traces = self.read(chunk)
        traces = motion.undo(traces, self.read.source.positions, chunk.number) if motion else traces
        return traces if len(channels) == len(traces) else traces[channels]

    def costs(
        self, chunk: Chunk, motion: Motion | None, bank: Bank, window: Window, part: Reader, channels: Ints
    ) -> Floats:
        """Score every other spike of a chunk by templates on some channels, which `part` describes.

        The chunk is placed by the spikes between those, as if it had not been in the sample. A spike that lies on
        other channels, before or after that, costs NaN.
        """
        own = self.places[slice(*np.searchsorted(self.places["time"], [chunk.number - 0.5, chunk.number + 0.5]))]
        if motion and motion.landmarks:
            is_kept = np.abs(motion.times - chunk.number) > 0.5
            others = replace(motion, times=motion.times[is_kept], shifts=motion.shifts[is_kept])
            motion = placed(others, motion.landmarks[0], own[1::2], self.heights, chunk.number)
        positions, own = self.read.source.positions, own[::2]
        points = positions[own["channel"]]
        points[:, 1] -= shifts_of(own, motion.during(chunk.number)) if motion else 0
        homes = np.array([own["channel"], self.channels[KDTree(positions[self.channels]).query(points)[1]]])
        is_on, found = np.isin(homes, channels).all(0), np.full((len(own), 2), np.nan)
        traces = self.moved(chunk, None, channels), self.moved(chunk, motion, channels)
        events = own["sample"][is_on], np.searchsorted(channels, homes[:, is_on])
        found[is_on] = proof.costs(part.source, bank.at(chunk.number), window, traces, *events)
        return found

    def estimates(self, motion: Motion, gain: Gain) -> np.ndarray:
        """Return an ESTIMATE for each chunk of the sample, at the depth that moves most."""
        (segments, starts, numbers), table = np.array(self.chunks).T, np.zeros(len(self.chunks), ESTIMATE)
        middles = np.round((starts + CHUNK / 2) * self.read.whitener.grid.ratio)
        table["segment_index"] = segments
        table["sample_index"] = np.minimum(middles, np.take(self.read.source.lengths, segments) - 1)
        table["shift_um"] = motion.at(numbers)[:, motion.shifts.std(0).argmax()]
        table["shank"], table["gain"], table["used"] = self.index, gain.mean, gain.is_proven
        return table


def proven_motion(
    read: Reader, chunks: list[Chunk], workers: Workers, trial: Callable[[Shank], tuple[Motion, Gain] | None]
) -> tuple[Motion | None, np.ndarray]:
    """Put each shank on trial. Return the motion that is proven, and the ESTIMATE table of all that were tried."""
    source, motions, tables = read.source, {}, [np.zeros(0, ESTIMATE)]
    if not (followed := followed_shanks(source.positions)):
        return None, tables[0]
    places = np.concatenate(
        workers.map(lambda one: locate(source, read(one), one.number), chunks, "looking for motion")
    )
    for index, channels in followed.items():
        shank = Shank(read, chunks, index, channels, places[np.isin(places["channel"], channels)])
        if tried := trial(shank):
            motions[index] = tried[0] if tried[1].is_proven else None
            tables.append(shank.estimates(*tried))
    return Motion.of_shanks(motions, shanks_of(source.positions)), np.concatenate(tables)


def by_learning(params: SharedParams, workers: Workers, shank: Shank) -> tuple[Motion, Gain] | None:
    """Learn templates with the guess undone and without, where most is at stake, and score both on other chunks."""
    if len(shank.chunks) < _LEAST_CHUNKS or not (guess := shank.guess()):
        return None
    chunks = [shank.chunks[index] for index in spread(len(shank.chunks), _MOST_CHUNKS)]
    held_out, channels = chunks[1::_ONE_IN], _most_at_stake(shank, guess)
    learned_from, part = sorted(set(chunks) - set(held_out)), TileReader.of_tile(shank.read, channels)
    layout = Layout.of(part.source, part.whitener, Window.of(part.whitener.grid, *USUAL_MS), params.radius_um)

    def costs(motion: Motion | None) -> list[Floats]:
        held = InScratch(learned_from, len(channels))
        for chunk in learned_from:
            held.put(chunk, shank.moved(chunk, motion, channels))
        learner = Learner(Reader(part.source, part.whitener, None, held), layout, params.detect_threshold, Workers())
        bank = next(learner.rounds(learned_from, params.seed)).library.bank
        return [shank.costs(chunk, motion, bank, layout.window, part, channels) for chunk in held_out]

    return guess, Gain.between(*workers.map(costs, [None, guess]))


def _most_at_stake(shank: Shank, motion: Motion) -> Ints:
    """Choose the neighbouring channels whose spikes are moved furthest, in sum."""
    order, moves = shank.channels[np.argsort(shank.heights, kind="stable")], np.abs(shifts_of(shank.places, motion))
    stakes = np.bincount(shank.places["channel"], moves, shank.read.source.channels)[order]
    first = np.convolve(stakes, np.ones(min(_TRIED_ON, len(order))), "valid").argmax()
    return np.sort(order[first : first + _TRIED_ON])
