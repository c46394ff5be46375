"""What back-projection does to the SNR of channels and units (the thesis's eq. 5 and 6)."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Floats, Ints, robust_sd
from si_mci4sc.core.sample import Sample, Window
from si_mci4sc.core.trains import Spikes
from si_mci4sc.ica.fitting import Ica
from si_mci4sc.ica.peaks import excerpt, owned


class Snr(NamedTuple):
    """Band-passed peaks over the noise.

    Attributes
    ----------
    channel_snr : (channels, 2)
        Of each channel's largest sample, before and after.
    unit_snr : (units, 2)
        Of each unit's mean waveform on the channel where that is largest. NaN if it has no spike in the sample.
    best_source : (units,)
        The kept source on which it stands out most, or -1.
    """

    channel_snr: Floats
    unit_snr: Floats
    best_source: Ints


def measure_snr(sample: Sample, scale: Floats, ica: Ica, spikes: Spikes) -> Snr:
    """Of a sample from `filtered_sample`."""
    unscale, gains = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0), sample.source.gains
    views = [np.diag(gains * unscale), gains[:, None] * ica.projection * unscale, ica.unmixing[ica.kept] * unscale]
    views, some = [view.astype(np.float32) for view in views], excerpt(sample)
    noises = [np.maximum(robust_sd(view @ some), 1e-30) if len(view) else np.zeros(0) for view in views]

    def peaks(index: int) -> Floats:
        return np.array([np.abs(view @ owned(sample, index)).max(1) for view in views[:2]])

    channel_snr = (np.max(sample.workers.map(peaks, range(len(sample.chunks))), axis=0) / noises[:2]).T
    sample.window = Window(30, 60)
    unit_snr, best = np.full((spikes.units, 2), np.nan), np.full(spikes.units, -1)
    for unit, events in enumerate(spikes.within(sample)):
        if len(events):
            mean = sample.mean_waveform(events.at_most(500), np.arange(len(scale)))
            heights = [np.abs(view @ mean).max(1) for view in views]
            unit_snr[unit] = [
                height.max() / noise[height.argmax()] for height, noise in zip(heights[:2], noises, strict=False)
            ]
            best[unit] = np.flatnonzero(ica.kept)[(heights[2] / noises[2]).argmax()] if ica.kept.any() else -1
    return Snr(channel_snr, unit_snr, best)
