"""Templates that are no cell's, though they repeat: edges of light pulses, mains buzz, smooth bumps, clicks.

They stay in the model, since subtracting them is what uncovers the spikes beneath. Their units are mua.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from si_mci4sc.base.arrays import Bools, Floats
from si_mci4sc.base.trains import LEAST_SPIKES, densest
from si_mci4sc.sorter.matching.templates import Template, best_lag, derivative, make_template, profiles_of
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.conditioning import WAVEFORM_BLOCK, Conditioner

_FAST_HZ, _LEAST_FAST = 700.0, 0.03  # the broadest simulated neurons have a tenth of their energy above this
_CLICK_HZ, _MOST_OF_A_CLICK = 4500.0, 0.3  # a wrong sample has 0.4 above this, and the narrowest spikes under 0.2
_CLOCK_MS, _SKIPPED, _ON_THE_CLOCK = 0.04, 8, 0.7  # how far an interval may be off, in periods missed, and the share
_LEAST_TICKS = 100  # a cell that is driven hard can keep time for a short train
_EXACTLY_MS = 0.12  # within which such a share of the lags after a stimulus lie
BESIDE_MS, RECOVERY_MS = 0.6, 3.0  # from a mask, within which the cut looks like a spike, or an amplifier still rings
_UNMIXED = 8  # strongest channels, which suffice to undo the whitening of the first
_ALIKE = 0.9  # cosine
_SAME_SOURCE, _ONE_KIND = 0.995, 0.75  # cosines of the sizes on all channels, and of the waveforms
_TAKING_TURNS = 0.8  # share of neighbours that differ in sign; two cells give a half at most
_OWN_PEAK = 16  # samples either side of an artefact's peak, in which no spike can be told from it
_HALF = 10  # samples either side of its peak, which hold a spike's steep part
_LEAST_EVOKED, _EVOKED_COSINE = 0.3, 0.7  # of a cell's template in an artefact's: its amplitude, and its likeness


def find_artefacts(whitener: Conditioner, templates: list[Template], trains: list[Floats]) -> Bools:
    """For each template, given its ordered spike times in working samples."""
    if not templates:
        return np.zeros(0, bool)
    profiles = profiles_of(templates)
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    places = profiles @ profiles.T
    fast, faster = np.array([shares_above(whitener, template) for template in templates]).T
    are_slow = fast < _LEAST_FAST
    # Bumps of one source come in all widths. Given channels enough to place them, the briefest go with the others.
    counts, slow = np.array([len(train) for train in trains]), np.flatnonzero(are_slow & (profiles.shape[1] > 2))
    for u in np.flatnonzero(~are_slow):
        alike = [v for v in slow[places[u, slow] > _SAME_SOURCE] if _are_alike(templates[u], templates[v], _ONE_KIND)]
        are_slow[u] = counts[alike].sum() > counts[u]
    keep_time = np.array([keeps_time(train, whitener.grid) for train in trains], bool)
    return np.asarray(
        are_slow | (faster > _MOST_OF_A_CLICK) | keep_time | _are_edges(templates, trains, places > _ALIKE)
    )


def _are_alike(a: Template, b: Template, cosine: float) -> bool:
    return best_lag(a, b)[1] > cosine * a.norm * b.norm


def shares_above(whitener: Conditioner, template: Template) -> Floats:
    """Of a waveform's energy on its largest channel: above the frequency that any spike reaches, and that none does."""
    few = slice(_UNMIXED)
    power = np.abs(fft.rfft(whitener.undo(template.shape[few], template.channels[few])[0], WAVEFORM_BLOCK)) ** 2
    return np.asarray(
        (fft.rfftfreq(WAVEFORM_BLOCK, 1 / whitener.grid.rate) > [[_FAST_HZ], [_CLICK_HZ]]) @ power / power.sum()
    )


def keeps_time(train: Floats, grid: Grid) -> bool:
    """Whether most spikes, or every other one, are whole periods of a clock apart. A driven cell jitters more."""
    tolerance = max(_CLOCK_MS * grid.rate / 1000, 1.2 / grid.ratio)

    def on_the_clock(intervals: Floats) -> float:
        period = densest(intervals, 2 * tolerance).mean()
        periods = np.clip(np.round(intervals / max(period, 1)), 1, _SKIPPED)
        return float((np.abs(intervals - periods * period) <= tolerance * np.sqrt(periods)).mean())

    return len(train) >= _LEAST_TICKS and any(on_the_clock(train[k:] - train[:-k]) >= _ON_THE_CLOCK for k in (1, 2))


def follow_exactly(trains: list[Floats], stimuli: Floats, per_ms: float) -> Bools:
    """Which trains keep one lag after some ordered stimuli, more exactly than a driven cell can."""
    found = np.zeros(len(trains), bool)
    for u, train in enumerate(trains if len(stimuli) else []):
        if len(train) >= LEAST_SPIKES:
            lags = train - stimuli[np.maximum(np.searchsorted(stimuli, train) - 1, 0)]
            found[u] = len(densest(lags, _EXACTLY_MS * per_ms)) >= _ON_THE_CLOCK * len(train)
    return found


def lie_beside(trains: list[Floats], starts: Floats, stops: Floats) -> Bools:
    """Which trains seldom fire but within some spans around masks: they are what masking left of a fault."""
    starts, stops = np.sort(starts), np.sort(stops)
    near = [np.searchsorted(starts, train) > np.searchsorted(stops, train) for train in trains]
    return np.array([is_near.sum() > _ON_THE_CLOCK * len(is_near) for is_near in near], bool)


def _are_edges(templates: list[Template], trains: list[Floats], are_near: Bools) -> Bools:
    """Which take turns with their own mirror image, as the two edges of a pulse do."""
    are_edges = np.zeros(len(templates), bool)
    signs = np.array([np.sign(row[np.abs(row).argmax()]) for row in (template.shape[0] for template in templates)])
    upright = [replace(template, mean=sign * template.mean) for template, sign in zip(templates, signs, strict=True)]
    for u, near in enumerate(map(np.flatnonzero, are_near)):
        if not are_edges[u] and (signs[near] != signs[u]).mean() >= 0.5:  # from the rarer sign, which saves time
            alike = [v for v in near if _are_alike(upright[u], upright[v], _ALIKE)]
            times = np.concatenate([trains[v] for v in alike])
            turns = np.diff(np.repeat(signs[alike], [len(trains[v]) for v in alike])[np.argsort(times)]) != 0
            are_edges[alike] |= len(turns) >= 2 * LEAST_SPIKES and turns.mean() > _TAKING_TURNS
    return are_edges


def without_evoked_spikes(templates: list[Template], is_artefact: Bools, before: int) -> list[Template]:
    """The templates, with the spike that a stimulus evokes taken out of its artefact's, which would else absorb it."""
    cells = [template for template, flag in zip(templates, is_artefact, strict=True) if not flag]
    return [
        _without_evoked_spike(one, cells, before) if flag else one
        for one, flag in zip(templates, is_artefact, strict=True)
    ]


def _without_evoked_spike(artefact: Template, cells: list[Template], before: int) -> Template:
    shape, best, evoked = artefact.shape, 0.0, None
    for cell in cells:
        _, mine, its = np.intersect1d(artefact.channels, cell.channels, return_indices=True)
        if cell.channels[0] not in artefact.channels:
            continue
        # Slopes are compared, to which an artefact's slow tail adds little.
        steep = derivative(cell.shape[its])[:, max(before - _HALF, 0) : before + _HALF + 1]
        slopes = derivative(shape[mine])
        products = sum(np.correlate(row, taps, "same") for row, taps in zip(slopes, steep, strict=True))
        energies = signal.convolve((slopes**2).sum(0), np.ones(steep.shape[1]), "same")
        amplitudes, lags = products / (steep**2).sum(), np.arange(shape.shape[1]) - before
        fits = (
            (amplitudes > _LEAST_EVOKED) & (amplitudes < 1.2) & (products * amplitudes > _EVOKED_COSINE**2 * energies)
        )
        gains = np.where(fits & (lags > _OWN_PEAK), products * amplitudes, 0)
        if gains.max() > best:
            best, at = gains.max(), int(gains.argmax())
            evoked = np.zeros_like(shape)
            evoked[mine, lags[at] :] = amplitudes[at] * cell.shape[its, : -lags[at]]
    if evoked is None:
        return artefact
    spread = np.sqrt(artefact.covariance[0, 0]) / artefact.norm
    return make_template(artefact.channels, shape - evoked, spread * (shape - evoked)[None], artefact.rate)
