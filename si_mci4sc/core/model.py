"""A frozen model of a recording, and the classification of one chunk by it."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from si_mci4sc.core.arrays import Floats, Ints
from si_mci4sc.core.chunks import CHUNK, MARGIN, Chunk, Grid
from si_mci4sc.core.conditioning import Conditioner
from si_mci4sc.core.matching import match
from si_mci4sc.core.motion import Motion
from si_mci4sc.core.results import load_arrays, save_arrays
from si_mci4sc.core.sample import Window, peak_times
from si_mci4sc.core.source import Source
from si_mci4sc.core.spikes import SPIKE
from si_mci4sc.core.templates import DEAD_MS, Bank, Template, build_bank
from si_mci4sc.core.workers import Workers

BACKGROUND = -1
_EDGE = 3  # working samples past its own that a chunk reports, lest both neighbours leave a spike out


@dataclass(frozen=True)
class Model:
    """All that classifying needs.

    Attributes
    ----------
    whitener, window
    templates
        First each unit's own, then their variants, then those of the background.
    units : (templates,)
        The unit of each, or BACKGROUND, whose spikes are subtracted and not reported.
    stamps : (templates,)
        Where spikes are timed, in working samples after their whitened peak.
    floors : (templates,)
        The least amplitude that is reported, relative to the template (Camarda's T_B).
    noise_covariance : (channels, channels)
    positions : (channels, 2 or 3)
    gains : (channels,)
        Of the recording that it describes; NaN if unknown.
    motion
    """

    whitener: Conditioner
    window: Window
    templates: list[Template]
    units: Ints
    stamps: Floats
    floors: Floats
    noise_covariance: Floats
    positions: Floats
    gains: Floats
    motion: Motion | None

    def bank(self, workers: Workers) -> Bank:
        """The tables that `classify` reads."""
        return build_bank(self.templates, self.whitener.grid.samples(DEAD_MS), workers)

    def classify(self, bank: Bank, source: Source, chunk: Chunk) -> np.ndarray:
        """The spikes of one chunk, with amplitudes relative to their templates."""
        traces = self.whitener.apply(source, chunk)
        if self.motion:
            traces = self.motion.undo(traces, self.positions, chunk.number)
        now = bank.at(chunk.number)
        found = match(now, traces)
        floors = self.floors * np.linalg.norm(now.mean, axis=1) / bank.size
        times = peak_times(bank, found, self.window) + self.stamps[found.template]
        samples = np.round((chunk.start + times) * self.whitener.grid.ratio).astype(np.int64)
        kept = (times >= MARGIN - _EDGE) & (times < CHUNK - MARGIN + _EDGE)
        kept &= (samples >= 0) & (samples < source.lengths[chunk.segment])
        kept &= (self.units[found.template] != BACKGROUND) & (found.amplitude >= floors[found.template])
        spikes = np.zeros(kept.sum(), SPIKE)
        spikes["sample_index"], spikes["segment_index"] = samples[kept], chunk.segment
        spikes["template_index"], spikes["amplitude"] = found.template[kept], found.amplitude[kept]
        spikes["unit_index"] = self.units[found.template[kept]]
        return spikes

    def save(self, path: Path) -> None:
        """Write the model as plain arrays."""
        whitener = self.whitener
        arrays = {
            "rates": [whitener.grid.recording_rate, whitener.grid.target_rate],
            "band": whitener.band,
            "neighbours": whitener.neighbours,
            "response": whitener.response,
            "window": self.window,
        }
        arrays |= {name: getattr(self, name) for name in _PLAIN}
        if self.motion:
            arrays |= {f"motion_{part.name}": getattr(self.motion, part.name) for part in fields(Motion)}
        for index, template in enumerate(self.templates):
            arrays |= {f"template{index}_{part.name}": getattr(template, part.name) for part in fields(template)}
        save_arrays(path, arrays)

    @classmethod
    def load(cls, path: Path) -> "Model":
        """Read what `save` wrote."""
        arrays = load_arrays(path)
        low, high = arrays["band"].tolist()
        whitener = Conditioner(Grid(*arrays["rates"].tolist()), (low, high), arrays["neighbours"], arrays["response"])
        templates = [
            Template(*(arrays[f"template{index}_{part.name}"][()] for part in fields(Template)))  # type: ignore[arg-type]
            for index in range(len(arrays["units"]))
        ]
        motion = (
            Motion(*(arrays[f"motion_{part.name}"] for part in fields(Motion))) if "motion_times" in arrays else None
        )
        plain = {name: arrays[name] for name in _PLAIN}
        return cls(whitener, Window(*arrays["window"].tolist()), templates, motion=motion, **plain)


_PLAIN = "units", "stamps", "floors", "noise_covariance", "positions", "gains"
