"""Learn the cells that a sample missed, from the events that classifying set aside all over the recording.

Events that are like several others are laid side by side in a made-up sample, and grouped there as usual.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, fade
from si_mci4sc.base.params import SharedParams
from si_mci4sc.learning.clutter import has_mirror_image
from si_mci4sc.learning.cutting import Cutter
from si_mci4sc.learning.detection import BUMP
from si_mci4sc.learning.estimation import Estimator, Group, common_shapes, leeway
from si_mci4sc.learning.grouping import merge
from si_mci4sc.learning.pruning import is_needless
from si_mci4sc.learning.residual import Residual
from si_mci4sc.learning.rounds import CLEAR_OF_NOISE, Learned, Method, discover
from si_mci4sc.learning.sample import Sample, scratch
from si_mci4sc.learning.timeline import Timeline
from si_mci4sc.learning.units import Setting
from si_mci4sc.matching.bank import DEAD_MS, build_bank
from si_mci4sc.matching.templates import Template, best_lag, distance_bounds
from si_mci4sc.traces.chunks import CHUNK, MARGIN, STEP, Chunk
from si_mci4sc.traces.source import Source

KEPT_CHANNELS, KEPT_SAMPLES = 32, 192  # around the peak of an event that is set aside
GIST_CHANNELS, GIST_SAMPLES = 4, 24  # of those, the ones by which it is compared with others
_LEAST_ALIKE, _ENOUGH_ALIKE = 5, 200  # few, since a cell's spikes peak on several channels; and what a template needs
_NOISE_APART = 2.6  # two spikes of a cell differ by about 2 noise variances in each value,
_SIZE_APART = 0.35  # and by this share of their size, much of it from timing
_COMPARED = 512  # events at a time, which bounds the memory
_MOST_BYTES = 2**30  # of the made-up sample
_SLOT, _END_FADE = 256, 16  # samples for each event in it, and over which an event ends
_SLOTS = STEP // _SLOT  # in a chunk
_LEAST_SPIKES = 18  # of a new cell: ill-solved collisions from a whole recording make smaller groups by chance
_KNOWN = 0.2  # of its size: a template this near a known one holds only the worst of that one's spikes
_WORTH_MORE = 1.5  # times as long as the sample, from which a recording can teach more
_SCARCE = 60  # spikes in the sample: so few may be those of two cells, and give a rough template
_AUDITED = 100  # spikes: few enough for `is_needless` to take none on trust


class Strays(NamedTuple):
    """Events that were set aside."""

    times: Floats  # on the recording's clock
    channels: Ints
    gists: Floats  # (n, GIST_CHANNELS, GIST_SAMPLES)
    shares: Floats  # the chance with which each was set aside
    waveforms: Callable[[Ints], Iterable[Floats]]  # of some of them, on KEPT_CHANNELS


class Rare(NamedTuple):
    """A template, with the strays that it was learned from and their sizes."""

    template: Template
    rows: Ints
    sizes: Floats


def kept_shares(learned: Learned) -> Floats:
    """The share of each template's spikes to set aside: of a clear one that the sample held few of, enough to learn."""
    sample = learned.cutter.residual.sample
    times_longer = sample.source.origins[-1] / sample.timeline.grid.ratio / max(sample.timeline.duration, 1)
    counts, norms = np.array([len(train) for train in learned.trains]), np.array([t.norm for t in learned.templates])
    is_scarce = (counts < _SCARCE) & (norms > CLEAR_OF_NOISE) & (times_longer > _WORTH_MORE)
    return np.asarray(is_scarce * np.minimum(_ENOUGH_ALIKE / (counts * times_longer), 1))


def count_alike(gists: Floats, channels: Ints) -> Floats:
    """How many events on the same channel are like each, itself included."""
    alike = np.zeros(len(gists))
    for channel in np.unique(channels):
        rows = np.flatnonzero(channels == channel)
        points = gists[rows].reshape(len(rows), -1).astype(np.float32)
        energies = (points**2).sum(1)
        for first in range(0, len(rows), _COMPARED):
            some = slice(first, first + _COMPARED)
            distances = energies[some, None] + energies - 2 * points[some] @ points.T
            limits = _NOISE_APART * points.shape[1] + _SIZE_APART**2 * energies[some, None]
            alike[rows[some]] = (distances < limits).sum(1)
    return alike


def learn_rare(setting: Setting, strays: Strays, known: list[Template], params: SharedParams) -> list[Rare]:
    """The cells among some strays that no known template is."""
    alike = count_alike(strays.gists, strays.channels)
    draws = np.random.default_rng(params.seed).random(len(strays.times))
    if not (alike >= _LEAST_ALIKE).any():
        return []
    # Of a common waveform only some events are used, and fewer still until all fit into the made-up sample.
    enough, slots = 2.0 * _ENOUGH_ALIKE, None
    while slots is None:
        enough /= 2
        rows = np.flatnonzero((alike >= _LEAST_ALIKE) & (draws * alike < enough))
        slots = _slots(setting.source, strays.channels[rows])
    sample, placed = _side_by_side(setting, strays, rows, slots)
    estimator = Estimator(Cutter(Residual.of(sample), setting.window), common_shapes(setting.window), params.radius_um)
    groups = merge(estimator, discover(estimator, BUMP, params, Method()))
    groups = [group for group in groups if group.norm > CLEAR_OF_NOISE and len(group.events) >= _LEAST_SPIKES]
    learned = Learned.of(estimator, [group for group in groups if not has_mirror_image(estimator, group)])
    weights, found = np.maximum(alike / enough, 1) / strays.shares, []
    for template, group, sizes in zip(learned.templates, learned.groups, learned.sizes, strict=True):
        own = placed[group.events.chunk, ((group.events.time - MARGIN) // _SLOT).astype(np.int64), group.channels[0]]
        own = np.unique(own[own >= 0])
        rate = max(weights[own].sum(), 1) / setting.timeline.duration
        found.append(Rare(replace(template.untracked(), rate=rate), own, sizes))
    is_new = _are_new(estimator.cutter, known, [one.template for one in found], learned.groups)
    return list(compress(found, is_new))


def _slots(source: Source, channels: Ints) -> Ints | None:
    """For each event, the first slot in which its channels are free. None if there is no room."""
    free, slots = np.zeros(source.channels, np.int64), np.zeros(len(channels), np.int64)
    for n, near in enumerate(source.nearest(KEPT_CHANNELS)[channels]):
        slots[n] = free[near].max()
        free[near] = slots[n] + 1
    return slots if free.max() <= _SLOTS * max(_MOST_BYTES // (4 * CHUNK * source.channels), 1) else None


def _side_by_side(setting: Setting, strays: Strays, rows: Ints, slots: Ints) -> tuple[Sample, Ints]:
    """A sample with some strays in their slots, and the row that is in each (chunk, slot, channel)."""
    source, count = setting.source, slots.max(initial=0) // _SLOTS + 1
    traces, placed = scratch((count, source.channels, CHUNK)), np.full((count, _SLOTS, source.channels), -1, np.int32)
    traces[:], nearest = 0, source.nearest(KEPT_CHANNELS)
    taper = fade(np.minimum(np.arange(KEPT_SAMPLES), np.arange(KEPT_SAMPLES)[::-1]) / _END_FADE)
    for row, chunk, slot, waveform in zip(rows, *np.divmod(slots, _SLOTS), strays.waveforms(rows), strict=True):
        first, near = MARGIN + slot * _SLOT + (_SLOT - KEPT_SAMPLES) // 2, nearest[strays.channels[row]]
        traces[chunk, near, first : first + KEPT_SAMPLES], placed[chunk, slot, near] = waveform * taper, row
    chunks = [Chunk(0, index * STEP - MARGIN, index) for index in range(count)]
    timeline = Timeline(setting.timeline.grid, chunks, np.full(count, MARGIN + _SLOTS * _SLOT))
    return Sample(source, setting.whitener, timeline, setting.workers, [traces]), placed


def _are_new(cutter: Cutter, known: list[Template], templates: list[Template], groups: list[Group]) -> list[bool]:
    """Whether each template is unlike the known ones, and explains its events better than they do."""
    if not (known and templates):
        return [True] * len(templates)
    sample, everything = cutter.residual.sample, known + templates
    bank = build_bank(everything, sample.timeline.grid.samples(DEAD_MS), sample.workers)
    energies, bounds = distance_bounds(everything)
    counts = np.array([np.iinfo(np.int32).max] * len(known) + [min(len(group.events), _AUDITED) for group in groups])

    def is_new(u: int) -> bool:
        limit = (_KNOWN * leeway(everything[u].shape)) ** 2 * energies[u]
        for v in np.flatnonzero(bounds[u, : len(known)] < limit):
            if energies[u] + energies[v] - 2 * best_lag(everything[u], known[v])[1] < limit:
                return False
        return not is_needless(cutter, bank, u, groups[u - len(known)].events.at_most(_AUDITED), counts)

    return sample.workers.map(is_new, range(len(known), len(everything)))
