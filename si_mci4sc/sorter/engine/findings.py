"""From what a sorter found to the results that users read."""

from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.sorter.engine.ratios import amplitude_ratios
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.engine.spikes import join_tables
from si_mci4sc.sorter.traces.chunks import CHUNK, Grid
from si_mci4sc.sorter.traces.faults import TONE, join_faults
from si_mci4sc.sorter.traces.motion import Motion, samples_of
from si_mci4sc.sorter.traces.source import Source

BY_UNIT = "firing_laws", "belongs_with", "is_noise"  # the extras that have an entry for each unit


class Findings(NamedTuple):
    """In the recording's own units."""

    spikes: np.ndarray  # of all chunks, with amplitudes relative to their templates
    templates: SparseTemplates  # template i is unit i's own
    units: Ints  # of each template
    is_good: Bools  # of each unit; the good ones come first, unless a model was reused
    times_ms: Floats  # (samples,)
    noise_covariance: Floats  # (channels, channels)
    motion: Motion | None = None
    extras: dict[str, Any] | None = None  # attributes of the results that only this sorter fills
    clear_events: int = 0  # of which the unexplained ones are a share
    notes: tuple[str, ...] = ()  # for the user, beside the `remarks` on any sorting

    def results(self, source: Source, sorter_name: str) -> Results:
        """Give the findings one spike table, a mixing matrix, and voltages in µV where the gains are known."""
        templates, count = self.templates.scaled(source.gains), len(np.unique(self.units))
        mains, mixing = templates.select(range(count)), np.zeros((source.channels, count))
        spikes = join_tables([self.spikes], source.rate, mains.neighbours())
        spikes["amplitude"] *= templates.extremes()[spikes["template_index"]]
        for column, (channels, waveform) in zip(mixing.T, mains, strict=True):
            column[channels] = amplitude_ratios(waveform[None])[0]
        motion, grid = self.motion or Motion(np.zeros(0), np.zeros(0), np.zeros((0, 0))), Grid(source.rate)
        middles = [source.origins[one.segment] + (one.start + CHUNK / 2) * grid.ratio for one in grid.chunks(source)]
        segments, samples = samples_of(source, motion.times)
        samples, kept = np.unique(source.origins[segments] + samples, return_index=True)
        faults, extras = join_faults(list(source.faults.values())), dict(self.extras or {})
        if "weighed" in extras:
            extras["weighed"] = join_faults([extras["weighed"], faults[faults["cause"] == TONE]])
            extras["unexplained_share"] = len(extras["unexplained"]) / max(self.clear_events, 1)
            extras["noise_times_s"] = np.minimum(middles, source.origins[-1]) / source.rate
        return Results(
            spikes=spikes,
            mixing_matrix=mixing,
            sparse_templates=templates,
            template_units=self.units,
            template_times_ms=self.times_ms,
            noise_covariance=self.noise_covariance * np.outer(source.gains, source.gains),
            motion_um=motion.shifts[kept],
            motion_times_s=samples / source.rate,
            motion_depths_um=motion.depths,
            motion_shanks=motion.shanks if len(motion.shanks) else None,
            sampling_frequency=source.rate,
            voltage_unit="uV" if source.has_gains else "raw",
            sorter_name=sorter_name,
            masked=faults[faults["cause"] != TONE],
            quality=np.where(self.is_good, "good", "mua"),
            warnings=self.notes,
            **extras,
        )
