"""A frozen model of a recording, and the classification of one chunk by it."""

from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, rows_by_label
from si_mci4sc.base.storage import load_arrays, save_arrays
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.explanation import NOTHING, Explanation, by_matching, explain_in_noise
from si_mci4sc.engine.leftovers import CLEAR, are_one_event, cut_strays, misfits, unexplained_peaks
from si_mci4sc.engine.noise_record import noise_levels, weighed_stretches
from si_mci4sc.engine.spikes import ASIDE, EVENT, SPIKE
from si_mci4sc.learning.parts import SPIKELET
from si_mci4sc.learning.rare import kept_shares
from si_mci4sc.learning.rounds import Learned
from si_mci4sc.learning.timeline import Timeline
from si_mci4sc.learning.units import BACKGROUND, Units
from si_mci4sc.matching.bank import DEAD_MS, Bank, Matches, build_bank
from si_mci4sc.matching.peeling import explain
from si_mci4sc.matching.templates import Template, Window
from si_mci4sc.traces.bursts import find_bursts, weighed
from si_mci4sc.traces.chunks import CHUNK, MARGIN, Chunk, Grid
from si_mci4sc.traces.conditioning import Conditioner
from si_mci4sc.traces.motion import Motion
from si_mci4sc.traces.source import Source

_GIANT, _GIANT_SD = 2.5, 30.0  # times its template, and noise SDs beyond it
_FLOOR_SD, _LEAST_SPREAD = 6.0, 0.05  # below a template's usual amplitude, whose SD is at least this share of it
_EDGE = 3  # working samples past its own that a chunk reports, lest both neighbours leave a spike out


def _parts_of_giants(bank: Bank, found: Matches) -> Bools:
    """An event far larger than any template is matched as a heap of spikes. These are all but each heap's largest."""
    sizes, parts = found.amplitude * bank.size[found.template], np.zeros(len(found.start), bool)
    giants = np.flatnonzero((found.amplitude > _GIANT) & (sizes - bank.size[found.template] > _GIANT_SD))
    for giant in giants[np.argsort(-sizes[giants], kind="stable")]:
        if not parts[giant]:
            is_near = np.abs(found.start - found.start[giant]) < bank.basis.shape[3]
            parts |= is_near & (bank.pair[found.template[giant], found.template] >= 0) & (sizes < sizes[giant])
    return parts


@dataclass(frozen=True)
class Model:
    """All that classifying needs. A sorter that classifies in another way adds its own arrays in a subclass."""

    sorter_name: ClassVar[str] = "mci4sc"
    heeds_units: ClassVar[bool] = False  # whether the spikes that it finds depend on which templates are one unit
    by_template: ClassVar[tuple[str, ...]] = (
        "units",
        "stamps",
        "floors",
        "purities",
        "is_good",
        "kept_shares",
        "roles",
        "families",
    )

    whitener: Conditioner
    window: Window
    templates: list[Template]  # first each unit's own, then their variants, then those of the background
    units: Ints  # of each template, or BACKGROUND, whose spikes are subtracted and not reported
    stamps: Floats  # where its spikes are timed, in working samples after their whitened peak
    floors: Floats  # its least amplitude that is reported, relative to itself (Camarda's T_B)
    purities: Floats  # the share of its unit's sure spikes that are one cell's
    is_good: Bools  # whether its unit is a single cell
    kept_shares: Floats  # of its spikes, which are set aside because the sample held too few to learn it from
    roles: Ints  # what it is in a complex spike, if anything: see `learning.parts`
    families: Ints  # and whose that is
    noise_covariance: Floats  # (channels, channels)
    positions: Floats  # (channels, 2 or 3)
    gains: Floats  # of the recording that it describes; NaN if unknown
    motion: Motion | None

    def bank(self, workers: Workers) -> Bank | None:
        """The tables that `classify` reads, if there are any templates."""
        return build_bank(self.templates, self.whitener.grid.samples(DEAD_MS), workers) if self.templates else None

    def explain(self, bank: Bank, traces: Floats, source: Source, chunk: Chunk) -> Explanation:
        """Find the spikes in a conditioned chunk, and subtract them."""
        return by_matching(bank, explain(bank, traces), self.units)

    def classify(
        self, bank: Bank | None, source: Source, chunk: Chunk, sets_aside: bool = False
    ) -> dict[str, np.ndarray]:
        """The tables of one chunk: its `spikes`, its noise, `unexplained` events, and the `strays` it `sets_aside`."""
        traces, found, reported = self.condition(source, chunk), NOTHING, np.zeros(0, bool)
        spikes, aside, points = np.zeros(0, SPIKE), np.zeros(0, ASIDE), np.zeros((0, 3))
        if bank is None:
            bursts, rooms = find_bursts(traces, source.patches), found.doubts.shares
        else:
            bank = bank.at(chunk.number)
            solve = partial(self.explain, bank, source=source, chunk=chunk)
            found, bursts, rooms = explain_in_noise(solve, bank, self.window, self.units, traces, source.patches)
            spikes, aside, reported = self.tabulate(bank, found, source, chunk)
            templates, times = found.spikes.template, found.spikes.peak_times(bank, self.window)
            sizes = found.spikes.amplitude * bank.size[templates]
            points = np.column_stack([times, bank.channels[templates, 0], sizes])
        # What is not reported is not explained. Spikes in the margins are another chunk's to report.
        dropped = ~reported & (points[:, 0] >= MARGIN) & (points[:, 0] < CHUNK - MARGIN)
        found.put_back(dropped, traces)
        levels = noise_levels(self.whitener, traces)
        if lasting := [burst for burst in bursts if not burst.is_brief]:
            traces = weighed(traces, lasting, 0.5)  # what is left must stand out of the noise of its moment
        peaks = unexplained_peaks(source, traces, points[~dropped], self.window.length)
        is_drawn = np.random.default_rng(chunk.number).random(len(spikes)) < self.kept_shares[spikes["template_index"]]
        rows = misfits(source, traces, points[~dropped], peaks, is_drawn[~dropped]) if sets_aside else np.zeros(0, int)
        strays = np.vstack([points[~dropped], peaks])[rows]
        origins = np.append(np.where(is_drawn, spikes["template_index"], -1)[~dropped], [-1] * len(peaks))[rows]
        found.put_back(are_one_event(source, strays, points).any(0) & ~dropped, traces)
        strays, waveforms, gists = cut_strays(source, traces, strays)
        return found.extras | {
            "spikes": spikes[reported],
            "spikes_aside": aside[reported],
            "spikes_rooms": rooms[reported].astype(np.float32),
            "noise_levels": levels,
            "weighed": weighed_stretches(bursts, self.whitener.grid.ratio, source, chunk),
            "unexplained": self.events(peaks[peaks[:, 2] >= CLEAR], source, chunk),
            "strays": self.events(strays, source, chunk),
            "stray_waveforms": waveforms,
            "stray_gists": gists,
            "stray_templates": origins.astype(np.int32),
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
        """The times of spikes or events, in working samples on one axis."""
        return np.asarray(on_one_clock(table["segment_index"], 0) + table["sample_index"] / self.whitener.grid.ratio)

    def trains(self, spikes: np.ndarray) -> list[Floats]:
        """Those of each template's spikes, in order."""
        times = self.clock(spikes)
        return [np.sort(times[rows]) for rows in rows_by_label(spikes["template_index"], len(self.templates))]

    def timeline(self, source: Source) -> Timeline:
        """Of a whole recording."""
        return Timeline.of(source, self.whitener.grid, self.whitener.grid.chunks(source))

    def condition(self, source: Source, chunk: Chunk) -> Floats:
        """A chunk, whitened and held still."""
        traces = self.whitener.apply(source, chunk)
        return self.motion.undo(traces, self.positions, chunk.number) if self.motion else traces

    def tabulate(
        self, bank: Bank, explanation: Explanation, source: Source, chunk: Chunk
    ) -> tuple[np.ndarray, np.ndarray, Bools]:
        """Matched spikes as tables of SPIKE and of ASIDE, and which of them this chunk reports."""
        found, floors = explanation.spikes, self.floors * np.linalg.norm(bank.mean, axis=1) / bank.size
        times = found.peak_times(bank, self.window) + self.stamps[found.template]
        exact = (chunk.start + times) * self.whitener.grid.ratio
        samples = np.round(exact).astype(np.int64)
        kept = (times >= MARGIN - _EDGE) & (times < CHUNK - MARGIN + _EDGE)
        kept &= (samples >= 0) & (samples < source.lengths[chunk.segment])
        is_wanted = (self.units != BACKGROUND) | (self.roles == SPIKELET)  # which `count_once` needs, and then drops
        kept &= is_wanted[found.template] & (found.amplitude >= floors[found.template])
        kept &= explanation.is_trusted & ~_parts_of_giants(bank, found)
        spikes, aside = np.zeros(len(kept), SPIKE), np.zeros(len(kept), ASIDE)
        spikes["sample_index"], spikes["segment_index"] = samples, chunk.segment
        spikes["template_index"], spikes["amplitude"] = found.template, found.amplitude
        spikes["unit_index"], aside["fraction"] = self.units[found.template], exact - samples
        spikes["confidence"], aside["rival"], aside["share"] = explanation.doubts
        return spikes, aside, kept

    def with_templates(self, templates: list[Template], sizes: list[Floats]) -> Self:
        """With more templates, given the sizes of their spikes. They belong to no unit yet."""
        floors, ones = [_floor(*pair) for pair in zip(sizes, templates, strict=True)], np.ones(len(templates))
        added: dict[str, Any] = {
            "units": BACKGROUND * ones,
            "stamps": 0 * ones,
            "floors": floors,
            "purities": ones,
            "is_good": ones,
            "kept_shares": 0 * ones,
            "roles": 0 * ones,
            "families": 0 * ones,
        }
        longer: dict[str, Any] = {
            name: np.append(getattr(self, name), new).astype(getattr(self, name).dtype) for name, new in added.items()
        }
        return replace(self, templates=self.templates + templates, **longer)

    def with_units(self, units: Units) -> tuple[Self, Ints]:
        """With its templates in these units and in their order, and the old index of each."""
        is_variant = ~np.isin(np.arange(len(self.templates)), units.mains)
        order = np.lexsort((units.labels, is_variant, units.labels == BACKGROUND))
        return replace(self, units=units.labels, stamps=units.stamps, is_good=units.is_whole).select(order), order

    def select(self, rows: Ints) -> Self:
        """With some of its templates."""
        chosen = {name: getattr(self, name)[rows] for name in self.by_template}
        return replace(self, templates=[self.templates[row] for row in rows], **chosen)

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
            arrays |= {f"motion_{part.name}": getattr(self.motion, part.name) for part in fields(Motion)}
        for index, template in enumerate(self.templates):
            arrays |= {f"template{index}_{part.name}": getattr(template, part.name) for part in fields(template)}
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
        templates = [
            Template(*(arrays[f"template{index}_{part.name}"][()] for part in fields(Template)))  # type: ignore[arg-type]
            for index in range(len(arrays["units"]))
        ]
        moves = [arrays[f"motion_{part.name}"] for part in fields(Motion) if "motion_times" in arrays]
        motion = Motion(*moves) if moves else None
        # Before format 3 every unit passed for a single cell, and no model of ubd_lite was ever revised.
        ones = np.ones(len(templates))
        lacking = {"purities": ones, "is_good": ones > 0, "kept_shares": 0 * ones, "refractory_ms": np.array(np.nan)}
        lacking |= dict.fromkeys(("roles", "families"), np.zeros(len(templates), np.int64))  # before format 4
        arrays = lacking | arrays
        plain = {name: arrays[name][()] for name in cls._plain()}
        return cls(whitener, Window(*arrays["window"].tolist()), templates, motion=motion, **plain)


def freeze(learned: Learned, units: Units, noise_covariance: Floats, motion: Motion | None) -> Model:
    """The model of what was learned. Its units are yet to be judged."""
    sample = learned.cutter.residual.sample
    empty = Model(
        whitener=sample.conditioner,
        window=learned.cutter.window,
        templates=[],
        units=np.zeros(0, np.int64),
        stamps=np.zeros(0),
        floors=np.zeros(0),
        purities=np.zeros(0),
        is_good=np.zeros(0, bool),
        kept_shares=np.zeros(0),
        roles=np.zeros(0, np.int64),
        families=np.zeros(0, np.int64),
        noise_covariance=noise_covariance,
        positions=sample.source.positions,
        gains=sample.source.gains if sample.source.has_gains else np.full(sample.source.channels, np.nan),
        motion=motion,
    )
    model = empty.with_templates(learned.templates, learned.sizes)
    return replace(model, kept_shares=kept_shares(learned)).with_units(units)[0]


def _floor(sizes: Floats, template: Template) -> float:
    """The least amplitude of a template's spikes (Camarda's T_B), well below those that it was learned from."""
    sd = max(float(robust_sd(sizes)), 1, _LEAST_SPREAD * template.norm)
    return float(np.median(sizes) - _FLOOR_SD * sd) / template.norm
