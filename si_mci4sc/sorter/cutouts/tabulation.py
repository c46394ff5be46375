"""One electrode's cut-outs as rows of the spike table: what a pass does for a trace."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.cutouts.matching import LAGS, Matched, Matcher
from si_mci4sc.sorter.cutouts.rig import Rig
from si_mci4sc.sorter.cutouts.view import View
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, ROW, WAVEFORM, SpikeTable, in_half_precision
from si_mci4sc.sorter.traces.chunks import MARGIN, STEP

_BLOCKS, _BLOCK = 48, (64, 1024)  # at least, in each of which templates hold still; and cut-outs in one
_GLIMPSED = 4000  # cut-outs that show each template's lags, and what a fit usually leaves
_FIRST_LAGS = np.arange(-3, 3.1, 0.25)  # within which a cut-out is centred while there are no templates
_SLACK, _VARIATION = 2.0, 0.3  # a template fits if it leaves under so many times the usual, and this share of its size
_HOPELESS = 4.0  # a greater misfit is in no unit
_LARGEST = np.iinfo(np.int16).max


@dataclass(frozen=True)
class Whitened:
    """The sound cut-outs of an electrode, in time order."""

    view: View
    layout: Layout
    rows: Ints  # among the electrode's
    points: Floats
    times: Floats  # in working samples, without pauses
    heights: Floats  # over the threshold

    @classmethod
    def of(cls, rig: Rig, view: View, layout: Layout, times: Floats, workers: Workers) -> "Whitened":
        """`times` are those of all the electrode's."""

        def part(rows: Ints) -> tuple[Ints, Floats, Floats]:
            waveforms, is_sound = rig.mended(rows)
            return rows[is_sound], view.points(waveforms)[is_sound], rig.heights(waveforms)[is_sound]

        blocks = np.array_split(np.argsort(times, kind="stable"), len(times) // (4 * _BLOCK[1]) + 1)
        rows, points, heights = map(np.concatenate, zip(*workers.map(part, blocks), strict=True))
        return cls(view, layout, rows, points, times[rows], heights)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, some: np.ndarray) -> "Whitened":
        return replace(
            self, rows=self.rows[some], points=self.points[some], times=self.times[some], heights=self.heights[some]
        )

    def at_most(self, count: int) -> "Whitened":
        """An even selection."""
        return self if len(self) <= count else self[spread(len(self), count)]

    @cached_property
    def first_lags(self) -> Floats:
        """At which each is most like the commonest shape."""
        some = self.at_most(_GLIMPSED).points
        shapes = self.view.features(some, np.zeros(len(some)))
        shapes = (shapes / (np.linalg.norm(shapes, axis=(1, 2), keepdims=True) + 1e-9)).reshape(-1, shapes.shape[2])
        filters = np.linalg.eigh(shapes.T @ shapes)[1][:, -1] @ self.view.images[self.view.at(_FIRST_LAGS)]
        return np.asarray(_FIRST_LAGS[(np.tensordot(self.points, filters, (1, 2)) ** 2).sum(2).argmax(1)])

    def detected(self) -> SpikeTable:
        """With no templates."""
        rows = self._rows(self.first_lags)
        rows["template"] = NO_TEMPLATE
        return self._table(rows, self.points, self.first_lags, np.arange(len(self)), np.ones(len(self)))

    def matched(self, templates: list[Template], kept: int, workers: Workers) -> tuple[SpikeTable, Matched]:
        """With waveforms for at most so many rows of each template, and of those that none fits."""
        window, glimpse = self.layout.window, self.at_most(_GLIMPSED)
        anywhere = np.full((len(templates), len(LAGS)), 1 / len(LAGS))
        found = glimpse._matched(Matcher.of(self.view, window, templates, anywhere), np.inf, workers)
        usual, shares = max(float(np.median(found.left)), 1), np.zeros(anywhere.shape)
        np.add.at(shares, (found.template, np.clip(np.round(found.lag).astype(int), *LAGS[[0, -1]]) - LAGS[0]), 1)
        shares += 0.25 * np.roll(shares, 1, 1) + 0.25 * np.roll(shares, -1, 1) + anywhere  # few spikes say little
        matcher = Matcher.of(self.view, window, templates, shares / shares.sum(1, keepdims=True))
        found = self._matched(matcher, usual, workers)

        rows, norms = self._rows(found.lag), np.array([one.norm for one in templates])
        misfits = found.left / (_SLACK * usual + (_VARIATION * norms[found.template]) ** 2)
        rows["template"], rows["size"] = (
            np.where((misfits < _HOPELESS) & ~found.is_noise, found.template, NO_TEMPLATE),
            found.coefficients[:, 0],
        )
        rows["misfit"], rows["coefficients"] = in_half_precision(misfits), in_half_precision(found.coefficients)
        rows["confidence"], rows["rivals"], rows["shares"] = found.confidence, found.rivals, found.shares
        rows["channel"] = np.array([one.channels[0] for one in templates])[found.template]
        groups = rows_by_label(np.where((misfits > 1) | found.is_noise, 0, found.template + 1), 1)
        chosen = [own[spread(len(own), kept)] for own in groups]
        stands_for = np.concatenate(
            [np.full(len(few), len(own) / max(len(few), 1)) for few, own in zip(chosen, groups, strict=True)]
        )
        order = np.argsort(every := np.concatenate(chosen))
        return self._table(rows, found.points, found.lag, every[order], stands_for[order]), found

    def _matched(self, matcher: Matcher, usual: float, workers: Workers) -> Matched:
        size = int(np.clip(len(self) / _BLOCKS, *_BLOCK))

        def block(first: int) -> Matched:
            return matcher(
                self.points[first : first + size], self.times[first : first + size].mean() / STEP - 0.5, usual
            )

        return Matched._make(map(np.concatenate, zip(*workers.map(block, range(0, len(self), size)), strict=True)))

    def _rows(self, lags: Floats) -> np.ndarray:
        rows, times = np.zeros(len(self), ROW), np.clip(self.times + lags, 0, self.times.max(initial=0))
        rows["chunk"], rows["time"], rows["noise"] = times // STEP, times % STEP + MARGIN, 1
        return rows

    def _table(self, rows: np.ndarray, points: Floats, lags: Floats, chosen: Ints, stands_for: Floats) -> SpikeTable:
        layout, channels = self.layout, self.view.channels
        weights, waveforms = self.view.features(points[chosen], lags[chosen]), np.zeros(len(chosen), WAVEFORM)
        homes, scales = channels[(weights**2).sum(2).argmax(1)], np.abs(weights).max((1, 2)) / _LARGEST + 1e-12
        features = np.zeros((len(chosen), layout.starts[-1]), np.int16)
        places = layout.starts[layout.slots[homes[:, None], channels], None] + np.arange(weights.shape[2])
        features[np.arange(len(chosen))[:, None, None], places] = np.round(weights / scales[:, None, None])
        waveforms["row"], waveforms["time"], waveforms["channel"] = chosen, rows["time"][chosen], homes
        waveforms["scale"], waveforms["stands_for"] = scales, stands_for
        return SpikeTable(rows, waveforms, features)
