"""A frozen model of a recording, and the classification of one chunk by it."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd
from si_mci4sc.base.storage import load_arrays, save_arrays
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.spikes import SPIKE
from si_mci4sc.learning.rounds import Learned
from si_mci4sc.learning.units import BACKGROUND, Units
from si_mci4sc.matching.bank import DEAD_MS, Bank, Matches, build_bank
from si_mci4sc.matching.peeling import match
from si_mci4sc.matching.templates import Template, Window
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

    whitener: Conditioner
    window: Window
    templates: list[Template]  # first each unit's own, then their variants, then those of the background
    units: Ints  # of each template, or BACKGROUND, whose spikes are subtracted and not reported
    stamps: Floats  # where its spikes are timed, in working samples after their whitened peak
    floors: Floats  # its least amplitude that is reported, relative to itself (Camarda's T_B)
    noise_covariance: Floats  # (channels, channels)
    positions: Floats  # (channels, 2 or 3)
    gains: Floats  # of the recording that it describes; NaN if unknown
    motion: Motion | None

    def bank(self, workers: Workers) -> Bank:
        """The tables that `classify` reads."""
        return build_bank(self.templates, self.whitener.grid.samples(DEAD_MS), workers)

    def classify(self, bank: Bank, source: Source, chunk: Chunk) -> np.ndarray:
        """The spikes of one chunk, with amplitudes relative to their templates."""
        now = bank.at(chunk.number)
        spikes, reported = self.tabulate(now, match(now, self.condition(source, chunk)), source, chunk)
        return spikes[reported]

    def condition(self, source: Source, chunk: Chunk) -> Floats:
        """A chunk, whitened and held still."""
        traces = self.whitener.apply(source, chunk)
        return self.motion.undo(traces, self.positions, chunk.number) if self.motion else traces

    def tabulate(self, bank: Bank, found: Matches, source: Source, chunk: Chunk) -> tuple[np.ndarray, Bools]:
        """Matched spikes as a table, and which of them this chunk reports."""
        floors = self.floors * np.linalg.norm(bank.mean, axis=1) / bank.size
        times = found.peak_times(bank, self.window) + self.stamps[found.template]
        samples = np.round((chunk.start + times) * self.whitener.grid.ratio).astype(np.int64)
        kept = (times >= MARGIN - _EDGE) & (times < CHUNK - MARGIN + _EDGE)
        kept &= (samples >= 0) & (samples < source.lengths[chunk.segment])
        kept &= (self.units[found.template] != BACKGROUND) & (found.amplitude >= floors[found.template])
        kept &= ~_parts_of_giants(bank, found)
        spikes = np.zeros(len(kept), SPIKE)
        spikes["sample_index"], spikes["segment_index"] = samples, chunk.segment
        spikes["template_index"], spikes["amplitude"] = found.template, found.amplitude
        spikes["unit_index"] = self.units[found.template]
        return spikes, kept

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
        whitener = Conditioner(Grid(*arrays["rates"].tolist()), (low, high), arrays["neighbours"], arrays["response"])
        templates = [
            Template(*(arrays[f"template{index}_{part.name}"][()] for part in fields(Template)))  # type: ignore[arg-type]
            for index in range(len(arrays["units"]))
        ]
        moves = [arrays[f"motion_{part.name}"] for part in fields(Motion) if "motion_times" in arrays]
        motion = Motion(*moves) if moves else None
        plain = {name: arrays[name][()] for name in cls._plain()}
        return cls(whitener, Window(*arrays["window"].tolist()), templates, motion=motion, **plain)


def freeze(learned: Learned, units: Units, noise_covariance: Floats, motion: Motion | None) -> Model:
    """The model of what was learned."""
    sample = learned.cutter.residual.sample
    floors = np.array([_floor(*pair) for pair in zip(learned.sizes, learned.templates, strict=True)])
    is_variant = ~np.isin(np.arange(len(floors)), units.mains)
    order = np.lexsort((units.labels, is_variant, units.labels == BACKGROUND))
    return Model(
        whitener=sample.conditioner,
        window=learned.cutter.window,
        templates=[learned.templates[index] for index in order],
        units=units.labels[order],
        stamps=units.stamps[order],
        floors=floors[order],
        noise_covariance=noise_covariance,
        positions=sample.source.positions,
        gains=sample.source.gains if sample.source.has_gains else np.full(sample.source.channels, np.nan),
        motion=motion,
    )


def _floor(sizes: Floats, template: Template) -> float:
    """The least amplitude of a template's spikes (Camarda's T_B), well below those that it was learned from."""
    sd = max(float(robust_sd(sizes)), 1, _LEAST_SPREAD * template.norm)
    return float(np.median(sizes) - _FLOOR_SD * sd) / template.norm
