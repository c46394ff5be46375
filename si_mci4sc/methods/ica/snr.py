"""What back-projection does to the SNR of channels and units (the thesis's eq. 5 and 6)."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, robust_sd
from si_mci4sc.base.trains import Spikes
from si_mci4sc.methods.ica.fitting import Ica
from si_mci4sc.methods.ica.peaks import excerpt, owned
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.cutting import Cutter
from si_mci4sc.sorter.sampling.residual import Residual
from si_mci4sc.sorter.sampling.sample import Sample


class Snr(NamedTuple):
    """Band-passed peaks over the noise, before and after."""

    channel_snr: Floats  # (channels, 2): of each channel's largest sample
    unit_snr: Floats  # (units, 2): of each unit's mean on its largest channel; NaN if it has no spike in the sample
    best_source: Ints  # the kept source on which each unit stands out most, or -1


def measure_snr(sample: Sample, scale: Floats, ica: Ica, spikes: Spikes) -> Snr:
    """Of a sample from `filtered_sample`."""
    unscale, gains = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0), sample.source.gains
    views = [np.diag(gains * unscale), gains[:, None] * ica.projection * unscale, ica.unmixing[ica.kept] * unscale]
    views, some = [view.astype(np.float32) for view in views], excerpt(sample)
    noises = [np.maximum(robust_sd(view @ some), 1e-30) if len(view) else np.zeros(0) for view in views]

    def peaks(index: int) -> Floats:
        return np.array([np.abs(view @ owned(sample, index)).max(1) for view in views[:2]])

    channel_snr = (np.max(sample.workers.map(peaks, range(len(sample.traces))), axis=0) / noises[:2]).T
    cutter = Cutter(Residual.of(sample), Window(30, 60))
    unit_snr, best = np.full((spikes.units, 2), np.nan), np.full(spikes.units, -1)
    for unit, events in enumerate(sample.timeline.trains(spikes)):
        if len(events):
            mean = cutter.mean_waveform(events.at_most(500), np.arange(len(scale)))
            heights = [np.abs(view @ mean).max(1) for view in views]
            unit_snr[unit] = [heights[view].max() / noises[view][heights[view].argmax()] for view in (0, 1)]
            best[unit] = np.flatnonzero(ica.kept)[(heights[2] / noises[2]).argmax()] if ica.kept.any() else -1
    return Snr(channel_snr, unit_snr, best)
