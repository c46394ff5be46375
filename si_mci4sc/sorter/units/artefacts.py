"""Is a template an artefact, such as the edge of a light pulse, a buzz, a bump, a click or the peaks of a noise?

It stays in the model, since subtracting it is what uncovers the spikes beneath. Its unit is labelled noise.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.correlogram import REFRACTORY, Correlogram
from si_mci4sc.base.trains import densest
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Template, best_lag
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.conditioning import WAVEFORM_BLOCK
from si_mci4sc.sorter.units.models import Evidence, ask
from si_mci4sc.sorter.units.setting import Setting
from si_mci4sc.sorter.units.waveforms import amplitude_sd, band_passed, overlaps, shape_sd, spread_over_channels

_BANDS_HZ = 700, 2000, 4500
_EXACT_MS, _INTERVALS = 0.04, 1000  # by which a machine may be off, and the intervals that are looked at
_BESIDE_MS = 0.6, 3.0  # before and after a mask, where its cut looks like a spike, or an amplifier still rings


def artefact_odds(setting: Setting, templates: list[Template], trains: list[Floats], workers: Workers) -> Floats:
    """Return for each template the log odds that it is an artefact, given its ordered spike times."""
    return ask("artefact", evidence_of_artefacts(setting, templates, trains, workers))


def evidence_of_artefacts(
    setting: Setting, templates: list[Template], trains: list[Floats], workers: Workers
) -> list[Evidence]:
    """Gather the evidence on each template."""
    is_upright = np.array([one.shape[0].max() > -one.shape[0].min() for one in templates])
    opposites = overlaps(templates) * (is_upright[:, None] != is_upright) if templates else np.zeros((0, 0))

    def evidence(u: int) -> Evidence:
        template, train = templates[u], trains[u]
        mirrors = [v for v in np.argsort(-opposites[u])[:3].tolist() if opposites[u, v]]
        mirrored = [(_turned_over(template, templates[v]), _alternation(train, trains[v])) for v in mirrors]
        mirror_image, alternation = max(mirrored, default=(0, 0))
        return (
            _of_the_waveform(setting, template)
            | _of_the_train(setting, train)
            # Its cosine with the likest template of the other sign; and how often the two alternate, as edges do.
            | {"mirror_image": mirror_image, "alternation": alternation}
        )

    return workers.map(evidence, range(len(templates)))


def _of_the_waveform(setting: Setting, template: Template) -> Evidence:
    waveform, frequencies = band_passed(setting.whitener, template), fft.rfftfreq(WAVEFORM_BLOCK, 1e-3 / setting.per_ms)
    largest, power = waveform[0], np.abs(fft.rfft(waveform[0], WAVEFORM_BLOCK)) ** 2
    scaled = waveform * setting.whitener.channel_gains[template.channels[: len(waveform)], None]
    sizes, courses = np.linalg.norm(scaled, axis=1), np.linalg.svd(scaled, compute_uv=False) ** 2
    is_off_peak = np.abs(np.arange(len(largest)) - setting.window.before) > setting.per_ms
    return {f"above_{hz}_hz": power[frequencies > hz].sum() / power.sum() for hz in _BANDS_HZ} | {
        "off_peak": (largest[is_off_peak] ** 2).sum() / (largest**2).sum(),  # its energy over 1 ms from its peak
        "sign": (largest.max() + largest.min()) / np.ptp(largest),
        "channels": setting.channels,
        "spread": spread_over_channels(template),
        "evenness": sizes.min() / sizes.max(),  # over its strongest channels
        "other_courses": 1 - courses[0] / courses.sum(),  # what one waveform for all those channels leaves of it
        "size": template.norm,
        "amplitude_sd": amplitude_sd(template),
        "shape_sd": shape_sd(template),
        "noise": template.noise,
    }


def _of_the_train(setting: Setting, train: Floats) -> Evidence:
    own, (starts, stops) = Correlogram.of(train, None, setting.timeline.dead_ms), setting.masks
    lags = (train - np.append(np.nan, starts)[places := np.searchsorted(starts, train)])[places > 0]
    is_beside = np.searchsorted(starts - _BESIDE_MS[0], train) > np.searchsorted(stops + _BESIDE_MS[1], train)
    return {
        "count": len(train),
        "clock": share_on_a_clock(train, setting.whitener.grid),
        "violations": own.within(REFRACTORY).ratio,
        "refractory": own.within(REFRACTORY).refractory,
        "bunching": own.bunching(len(train) ** 2 / 2, setting.duration_ms),
        # The share of its spikes at one exact lag after the start of a mask, and the share that lies next to one.
        "after_masks": (len(densest(lags, 3 * _EXACT_MS)) - 1) / len(train) if len(lags) else 0.0,
        "beside_masks": is_beside.sum() / max(len(train), 1),
    }


def _turned_over(a: Template, b: Template) -> float:
    return best_lag(a, replace(b, mean=-b.mean))[1] / (a.norm * b.norm)


def _alternation(a: Floats, b: Floats) -> float:
    return np.count_nonzero(np.diff(np.argsort(np.append(a, b), kind="stable") < len(a))) / (len(a) + len(b) + 1)


def share_on_a_clock(train: Floats, grid: Grid) -> float:
    """Return the share of spikes that lie whole periods of a clock after the last, or the one before that."""
    tolerance, train = max(_EXACT_MS, 1200 / grid.recording_rate), train[:_INTERVALS]

    def share(intervals: Floats) -> float:
        period = max(densest(intervals, 2 * tolerance).mean(), tolerance)
        periods = np.clip(np.round(intervals / period), 1, 8)
        return np.count_nonzero(np.abs(intervals - periods * period) <= tolerance * np.sqrt(periods)) / (
            len(train) + 10
        )

    return max((share(train[k:] - train[:-k]) for k in (1, 2) if len(train) > k), default=0.0)
