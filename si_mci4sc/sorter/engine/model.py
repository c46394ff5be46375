"""A frozen model of a recording, and the classification of one chunk by it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, rows_by_label
from si_mci4sc.base.storage import flattened, load_arrays, save_arrays, taken_apart
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.sorter.engine.noise_record import noise_levels, weighed_stretches
from si_mci4sc.sorter.engine.spikes import EVENT
from si_mci4sc.sorter.learning.templates import Fitted
from si_mci4sc.sorter.matching.bank import DEAD_MS, Bank, Library, Matches
from si_mci4sc.sorter.matching.explanation import NOTHING, Explanation, by_matching, explain_in_noise
from si_mci4sc.sorter.matching.peeling import explain
from si_mci4sc.sorter.matching.templates import Template, Window
from si_mci4sc.sorter.sampling.detection import BUMP, find_peaks, overshadowed
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.table.events import Quota, tabulate
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.passes import points_of
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.traces.chunks import Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.faults import FAULT
from si_mci4sc.sorter.traces.motion import ESTIMATE, Motion
from si_mci4sc.sorter.traces.noise_bursts import find_noise_bursts, weighed
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units
from si_mci4sc.sorter.units.parts import SPIKELET, TAIL
from si_mci4sc.sorter.units.setting import Setting

GIANT, GIANT_SD = 2.5, 30.0  # times its template, and noise SDs beyond it
_FLOOR_SD, _LEAST_SPREAD = 6.0, 0.05  # below a template's usual amplitude, whose SD is at least this share of it
_RENAMED = {"stamps": "peak_lags"}  # in format 5
_LEAST_HEIGHT = 5.0  # noise SDs, of a peak in the residual that may be a rare cell's


def _parts_of_giants(bank: Bank, found: Matches) -> Bools:
    """An event far larger than any template is matched as a heap of spikes. These are all but each heap's largest."""
    sizes, parts = found.amplitude * bank.size[found.template], np.zeros(len(found.start), bool)
    giants = np.flatnonzero((found.amplitude > GIANT) & (sizes - bank.size[found.template] > GIANT_SD))
    for giant in giants[np.argsort(-sizes[giants], kind="stable")]:
        if not parts[giant]:
            is_near = np.abs(found.start - found.start[giant]) < bank.basis.shape[3]
            parts |= is_near & (bank.pair[found.template[giant], found.template] >= 0) & (sizes < sizes[giant])
    return parts


@dataclass(frozen=True)
class Model:
    """All that classifying needs. A sorter that classifies in another way adds its own arrays in a subclass."""

    sorter_name: ClassVar[str] = "mci4sc"
    can_be_spliced: ClassVar[bool] = True  # whether short stretches of a chunk can be classified without the rest
    can_be_refitted: ClassVar[bool] = True  # whether its templates are just the fits of their spikes
    by_template: ClassVar[tuple[str, ...]] = (
        "units",
        "peak_lags",
        "floors",
        "is_good",
        "roles",
        "families",
        "partners",
        "elsewhere",
    )
    by_channel: ClassVar[tuple[str, ...]] = "positions", "gains", "delays"

    whitener: Conditioner
    window: Window
    templates: list[Template]  # first each unit's own, then their variants, then those of the background
    units: Ints  # of each template, or BACKGROUND, whose spikes are subtracted and not reported
    peak_lags: Floats  # where its spikes are timed, in working samples after their whitened peak
    floors: Floats  # its least amplitude that is reported, relative to itself (Camarda's T_B)
    is_good: Bools  # whether its unit is a single cell
    roles: Ints  # what it is in a complex spike, if anything: see `units.parts`
    families: Ints  # and whose that is
    partners: Ints  # a template of the unit that its own probably belongs with, or -1
    elsewhere: Floats  # the expected share of its cell's spikes that other units have
    noise_covariance: Floats  # (channels, channels)
    positions: Floats  # (channels, 2 or 3)
    gains: Floats  # of the recording that it describes; NaN if unknown
    delays: Floats  # (channels,): by what share of a sample each was taken late, as far as the whitener undid that
    motion: Motion | None
    motion_estimates: np.ndarray  # of ESTIMATE: also those that were not proven

    @classmethod
    def empty(cls, read: Reader, window: Window, noise_covariance: Floats) -> Self:
        """With no templates yet."""
        source, kinds = read.source, dict.fromkeys(("units", "roles", "families", "partners"), int) | {"is_good": bool}
        nothing: dict[str, Any] = {name: np.zeros(0, kinds.get(name, float)) for name in cls.by_template}
        gains = source.gains if source.has_gains else np.full(source.channels, np.nan)
        return cls(
            read.whitener,
            window,
            [],
            **nothing,
            noise_covariance=noise_covariance,
            positions=source.positions,
            gains=gains,
            delays=read.whitener.delays_of(source),
            motion=read.motion,
            motion_estimates=np.zeros(0, ESTIMATE),
        )

    @property
    def norms(self) -> Floats:
        """Of the templates, in noise SDs."""
        return np.array([template.norm for template in self.templates])

    @property
    def is_reported(self) -> Bools:
        """For each template. Spikelets and tails may be in no unit, but they are explained: see `count_once`."""
        return np.asarray((self.units != BACKGROUND) | np.isin(self.roles, [SPIKELET, TAIL]))

    def library(self) -> Library:
        """Of its templates."""
        return Library(self.templates, self.whitener.grid.samples(DEAD_MS))

    def for_matching(self, index: int) -> Template:
        """Return a template as the default matcher needs it, to judge a new cluster by."""
        return self.templates[index]

    def layout(self, source: Source, radius_um: float) -> Layout:
        """Lay out a table's waveforms on all channels within a radius, and as far as the templates reach."""
        return Layout.of(source, self.whitener, self.window, radius_um, [one.channels for one in self.templates])

    def reader(self, source: Source) -> Reader:
        """Of chunks as this model describes them."""
        return Reader(source, self.whitener, self.motion)

    def explain(self, bank: Bank, traces: Floats, source: Source, chunk: Chunk) -> Explanation:
        """Find the spikes in a conditioned chunk, and subtract them."""
        return by_matching(bank, explain(bank, traces), self.window, self.units)

    def classify(
        self, bank: Bank, source: Source, traces: Floats, chunk: Chunk, layout: Layout, quota: Quota, distances: Floats
    ) -> tuple[SpikeTable, dict[str, np.ndarray]]:
        """Return the spike table of a chunk's traces, and records of its noise and faults. `distances` are whitened."""
        bank, whole = bank.at(chunk.number), traces.copy()
        if self.templates:
            solve = partial(self.explain, bank, source=source, chunk=chunk)
            found, bursts = explain_in_noise(solve, bank, self.window, self.units, traces, source.patches)
        else:
            found, bursts = NOTHING, find_noise_bursts(traces, source.patches)

        # What is not reported is not explained.
        template, floors = found.spikes.template, self.floors * np.linalg.norm(bank.mean, axis=1) / bank.size
        kept = found.is_trusted & self.is_reported[template] & (found.spikes.amplitude >= floors[template])
        kept &= ~_parts_of_giants(bank, found.spikes)
        found.put_back(~kept, traces)
        spikes, levels = Matches._make(column[kept] for column in found.spikes), noise_levels(self.whitener, traces)
        if lasting := [burst for burst in bursts if not burst.is_brief]:
            traces = weighed(traces, lasting, 0.5)  # what is left must stand out of its local noise
        peaks = find_peaks(source, traces, BUMP, _LEAST_HEIGHT)
        peaks = peaks[~overshadowed(peaks, points_of(bank, spikes, self.window), distances, self.window.length)]

        table = tabulate(source, layout, chunk, whole, traces, bank, spikes, peaks, quota)
        for name, values in zip(
            ("time", "confidence", "rivals", "shares"), (found.times, *found.posterior), strict=True
        ):
            table.rows[name][: kept.sum()] = values[kept]
        return table, found.extras | {
            "noise_levels": levels,
            "weighed": weighed_stretches(bursts, self.whitener.grid.ratio, source, chunk),
            "faults": source.faults.get((chunk.segment, chunk.start), np.zeros(0, FAULT)),
        }

    def events(self, points: Floats, source: Source, chunk: Chunk) -> np.ndarray:
        """(n, 3) times, channels and heights as a table."""
        events = np.zeros(len(points), EVENT)
        samples = np.round((chunk.start + points[:, 0]) * self.whitener.grid.ratio)
        events["sample_index"] = np.clip(samples, 0, source.lengths[chunk.segment] - 1)
        events["segment_index"] = chunk.segment
        events["channel_index"], events["height"] = points[:, 1], points[:, 2]
        return events

    def clock(self, table: np.ndarray) -> Floats:
        """Return the times of spikes or events in ms, on one axis."""
        grid = self.whitener.grid
        return np.asarray(
            (on_one_clock(table["segment_index"], 0) + table["sample_index"] / grid.ratio) * 1000 / grid.rate
        )

    def trains(self, spikes: np.ndarray, is_counted: Bools | None = None) -> list[Floats]:
        """Return the `clock` times of each template's spikes in order, of all or of those that are counted."""
        by_template = rows_by_label(spikes["template_index"], len(self.templates))
        return [
            np.sort(self.clock(spikes[rows if is_counted is None else rows[is_counted[rows]]])) for rows in by_template
        ]

    def setting(self, source: Source, chunks: list[Chunk] | None = None) -> Setting:
        """Describe some chunks of a recording for the decisions about units, by default all that it has to show."""
        grid, estimates = self.whitener.grid, self.motion_estimates
        timeline = Timeline.of(source, grid, chunks or grid.chunks_to_learn_from(source))
        return Setting(self.whitener, self.window, source.positions, timeline, estimates, bool(len(estimates)))

    def with_templates(self, templates: list[Template], sizes: list[Floats]) -> Self:
        """With more templates, given the sizes of their spikes. They belong to no unit yet."""
        floors, ones = [_floor(*pair) for pair in zip(sizes, templates, strict=True)], np.ones(len(templates))
        added: dict[str, Any] = {
            "units": BACKGROUND * ones,
            "peak_lags": 0 * ones,
            "floors": floors,
            "is_good": ones,
            "roles": 0 * ones,
            "families": 0 * ones,
            "partners": -ones,
            "elsewhere": 0 * ones,
        }
        longer: dict[str, Any] = {
            name: np.append(getattr(self, name), new).astype(getattr(self, name).dtype) for name, new in added.items()
        }
        return replace(self, templates=self.templates + templates, **longer)

    def with_own_units(self, fits: list[Fitted]) -> Self:
        """With more templates, each a unit of its own."""
        model = self.with_templates([fit.template for fit in fits], [fit.sizes for fit in fits])
        names = np.append(self.units, self.units.max(initial=-1) + 1 + np.arange(len(fits)))
        distinct, mains, labels = np.unique(names, return_index=True, return_inverse=True)  # some may have gone
        labels, mains = labels - (BACKGROUND in distinct), mains[distinct != BACKGROUND]
        return model.with_units(Units(labels, model.peak_lags, mains, model.is_good))[0]

    def with_units(self, units: Units) -> tuple[Self, Ints]:
        """With its templates in these units and in their order, and the old index of each."""
        is_variant = ~np.isin(np.arange(len(self.templates)), units.mains)
        order = np.lexsort((units.labels, is_variant, units.labels == BACKGROUND))
        return replace(self, units=units.labels, peak_lags=units.peak_lags, is_good=units.is_good).select(order), order

    def select(self, rows: Ints) -> Self:
        """With some of its templates."""
        chosen = {name: getattr(self, name)[rows] for name in self.by_template}
        places = np.full(len(self.templates) + 1, -1)
        places[rows] = np.arange(len(rows))
        chosen["partners"] = places[chosen["partners"]]
        return replace(self, templates=[self.templates[row] for row in rows], **chosen)

    @classmethod
    def of_groups(cls, groups: Sequence[Self]) -> dict[str, Any]:
        """Return the fields for a model of several channel groups that are not just those of each, end to end."""
        return {}

    def parts(self) -> dict[str, Any]:
        """The fields by name, to make a subclass from."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def _plain(cls) -> list[str]:
        return [part.name for part in fields(cls) if part.name not in ("whitener", "window", "templates", "motion")]

    def save(self, path: Path) -> None:
        """Write the model as plain arrays."""
        whitener = self.whitener
        arrays = {
            "sorter_name": self.sorter_name,
            "rates": [whitener.grid.recording_rate, whitener.grid.target_rate],
            "band": whitener.band,
            "neighbours": whitener.neighbours,
            "response": whitener.response,
            "aligns": whitener.aligns,
            "window": self.window,
        }
        arrays |= {name: getattr(self, name) for name in self._plain()}
        if self.motion:
            arrays |= self.motion.arrays()
        for part in fields(Template):
            arrays |= flattened(f"templates_{part.name}", [getattr(one, part.name) for one in self.templates])
        save_arrays(path, arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read what `save` wrote."""
        arrays = load_arrays(path)
        if (maker := str(arrays.get("sorter_name", "mci4sc"))) != cls.sorter_name:  # format 1 has no name
            raise ValueError(f"{path} is a model of {maker}, not of {cls.sorter_name}. Use it with {maker}.")
        low, high = arrays["band"].tolist()
        grid, aligns = Grid(*arrays["rates"].tolist()), bool(arrays.get("aligns", False))
        whitener = Conditioner(grid, (low, high), arrays["neighbours"], arrays["response"], aligns=aligns)
        templates = _stored_templates(arrays)
        # Before format 3 every unit passed for a single cell, and no model of ubd_lite was ever revised.
        ones = np.ones(len(templates))
        lacking = {"is_good": ones > 0, "refractory_ms": np.array(np.nan)}
        lacking |= dict.fromkeys(("roles", "families"), np.zeros(len(templates), np.int64))  # before format 4
        lacking["partners"] = np.full(len(templates), -1)  # before format 5
        lacking["motion_estimates"] = np.zeros(0, ESTIMATE)  # before format 6
        lacking["elsewhere"] = 0 * ones
        lacking["delays"] = np.zeros(len(arrays["positions"]))
        arrays = lacking | {_RENAMED.get(name, name): values for name, values in arrays.items()}
        plain = {name: arrays[name][()] for name in cls._plain()}
        return cls(whitener, Window(*arrays["window"].tolist()), templates, motion=Motion.stored_in(arrays), **plain)


def _stored_templates(arrays: dict[str, np.ndarray]) -> list[Template]:
    """Before format 6 each template had arrays of its own, and before format 5 it had no `noise`."""
    names = [part.name for part in fields(Template)]
    if "templates_basis" in arrays:
        columns = [taken_apart(f"templates_{name}", arrays) for name in names]
    else:
        indices, names = range(len(arrays["units"])), [name for name in names if f"template0_{name}" in arrays]
        columns = [[arrays[f"template{index}_{name}"][()] for index in indices] for name in names]
    return [Template(*values) for values in zip(*columns, strict=True)]


def _floor(sizes: Floats, template: Template) -> float:
    """The least amplitude of a template's spikes (Camarda's T_B), well below those that it was learned from."""
    sd = max(float(robust_sd(sizes)), 1, _LEAST_SPREAD * template.norm)
    return float(np.median(sizes) - _FLOOR_SD * sd) / template.norm
