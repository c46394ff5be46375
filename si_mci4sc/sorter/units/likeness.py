"""Which templates are alike, and how: as one waveform, as a burst changes it, or as it moves."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Template, Window, best_lag
from si_mci4sc.sorter.traces.conditioning import WAVEFORM_BLOCK, band_gain
from si_mci4sc.sorter.units.models import Evidence
from si_mci4sc.sorter.units.setting import Setting
from si_mci4sc.sorter.units.waveforms import STRONGEST, band_passed, faint_rates, overlaps, spread_over_channels

_NEAREST, _LEAST_COSINE = 5, 0.5  # templates that each is compared with, of those that are at all alike
_STRETCHES = 2 ** np.linspace(0, 2, 13)  # by which a burst may widen a spike
_FIELD_UM = 40.0  # over which a spike stays alike
_END_FADE = 12  # samples, lest a widened waveform end in a step


class _Course(NamedTuple):
    """A waveform on some channels."""

    channels: Ints
    shape: Floats


class Waveforms:
    """Some templates, compared on demand."""

    def __init__(self, setting: Setting, templates: list[Template], workers: Workers) -> None:
        self.setting, self.templates, self.overlaps = setting, templates, overlaps(templates)
        self.band_passed = workers.map(lambda one: band_passed(setting.whitener, one), templates)
        self._ratios = np.zeros((len(templates), len(setting.positions)))
        for row, template, waveform in zip(self._ratios, templates, self.band_passed, strict=True):
            sizes = np.ptp(waveform, axis=1) * setting.whitener.channel_gains[template.channels[:STRONGEST]]
            row[template.channels[:STRONGEST]] = sizes / np.linalg.norm(sizes)
        self.norms = np.array([one.norm for one in templates])
        self.neighbours = np.argsort(np.eye(len(templates)) - self.overlaps, kind="stable")[:, : len(templates) - 1]
        self._faint_hz = faint_rates(templates, self.overlaps) * setting.whitener.grid.rate
        self._rates = np.array([one.rate for one in templates])
        is_lesser = (2 * self._rates < self._rates[:, None]) & (self.norms < self.norms[:, None])
        self._variants = np.log(1.001 - (self._ratios @ self._ratios.T * is_lesser).max(1))
        self._widened: dict[int, np.ndarray] = {}
        self._products = np.zeros(self.overlaps.shape)
        # On one wire all templates overlap in full, so all are tried.
        is_tried = self.overlaps >= np.sort(self.overlaps)[:, -3 * _NEAREST :][:, :1] * 0.95
        pairs = np.argwhere(np.triu((is_tried | is_tried.T) & (self.overlaps > _LEAST_COSINE), 1))
        products = workers.map(lambda pair: best_lag(templates[pair[0]], templates[pair[1]])[1], pairs.tolist())
        self._products[*pairs.T] = self._products[*pairs.T[::-1]] = products
        self._apart = np.sqrt(np.maximum(self.norms[:, None] ** 2 + self.norms**2 - 2 * self._products, 1e-9))
        np.fill_diagonal(self._apart, np.inf)

    def near_pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of templates that could be one cell's, the most alike first, each with its larger first."""
        cosines, pairs = self._products / np.outer(self.norms, self.norms), set()
        for nearness in (-cosines, self._apart):
            for u, row in enumerate(np.argsort(nearness, kind="stable")[:, :_NEAREST].tolist()):
                pairs |= {self.in_order(u, v) for v in row if cosines[u, v] > _LEAST_COSINE}
        return sorted(pairs, key=lambda pair: (self._apart[pair] / self.norms[pair[0]], pair))

    def in_order(self, u: int, v: int) -> tuple[int, int]:
        """Put the larger of two templates first."""
        return (u, v) if (self.norms[u], v) > (self.norms[v], u) else (v, u)

    def compare(self, u: int, v: int) -> tuple[Evidence, float]:
        """Return the evidence on two templates, the larger first, and by how many samples the second comes later."""
        a, b, (lag, product) = self.templates[u], self.templates[v], best_lag(self.templates[u], self.templates[v])
        apart, cosine = np.sqrt(max(a.norm**2 + b.norm**2 - 2 * product, 1e-9)), product / (a.norm * b.norm)
        widened, later, stretch = self._best_widening(u, b)
        courses = [
            _Course(np.zeros(1, np.int64), self.band_passed[w][:1] / np.linalg.norm(self.band_passed[w][0]))
            for w in (u, v)
        ]
        offset = self._centre(b) - self._centre(a)
        moved = best_lag(copy := self._moved(a, offset, b.channels), b)[1] / (
            np.linalg.norm(copy.shape) * b.norm + 1e-9
        )
        (sd_a, reach_a), (sd_b, reach_b) = _towards(a, b, lag), _towards(b, a, -lag)
        thirds = np.delete(self._apart[[u, v]], [u, v], 1)
        others = self._rates * self.norms * self.overlaps[u] * ~np.isin(np.arange(len(self.norms)), [u, v])
        likeness = {
            "distance": apart / a.norm,
            "apart": apart,  # in noise SDs
            "relative_size": b.norm / a.norm,
            "size": a.norm,
            "angle": 1 - cosine,
            "place_angle": 1 - self.overlaps[u, v],
            "ratio_angle": 1 - self._ratios[u] @ self._ratios[v],  # the same before whitening, which no width changes
            "course_angle": 1 - best_lag(*courses)[1],  # of the waveforms on each one's largest channel
            "widened_angle": 1 - widened,  # of the smaller, and the likest widened copy of the larger
            "widening": (1.002 - widened) / (1.002 - cosine),  # what that leaves of their angle
            "stretch": stretch,
            "moved_angle": 1 - moved,  # of the smaller, and the larger once it is moved to its centre
            "moving": (1.002 - moved) / (1.002 - cosine),
            "channels": self.setting.channels,
            "spread": spread_over_channels(a),
            "along_um": abs(offset[1]),
            "across_um": abs(offset[0]),
            "filling": (sd_a + sd_b) / apart**2,  # the share of the gap between them that their spikes' SDs span
            "meeting": (reach_a + reach_b) / apart**2,  # and that their slow changes close
            "detour": (thirds.sum(0) / apart).min(initial=3),  # the shortest way between them by a third template
            "rivalry": apart / thirds.min(initial=a.norm),  # over the least distance from either to a third
            "faint_hz": self._faint_hz[u],
            # Whether the other cells here have rare, small templates at their own places too.
            "other_variants": np.average(self._variants, weights=others) if others.any() else 0,
            "smaller_size": b.norm,
            "noise_ratio": max(a.noise, b.noise) / min(a.noise, b.noise),
        }
        ways = likeness["angle"], likeness["moved_angle"], likeness["widened_angle"] + likeness["ratio_angle"]
        return likeness | {"least_angle": min(ways)}, later if stretch > 1 else lag

    def _centre(self, template: Template) -> Floats:
        return np.asarray(np.average(self.setting.positions[template.channels], 0, (template.shape**2).sum(1)))

    def _moved(self, template: Template, offset: Floats, channels: Ints) -> _Course:
        """Interpolate on some channels what a template would be, had its cell moved along the probe by an offset."""
        known = self.setting.positions[template.channels]
        wanted = self.setting.positions[channels] - offset * (np.arange(len(offset)) == 1)
        among, across = (np.exp(-cdist(one, known) / _FIELD_UM) for one in (known, wanted))
        return _Course(channels, across @ np.linalg.solve(among + 0.01 * np.eye(len(known)), template.shape))

    def _best_widening(self, u: int, other: Template) -> tuple[float, float, float]:
        """Return the cosine of the widened copy of a template that is most like another, its lag and its stretch."""
        if u not in self._widened:
            self._widened[u] = _widened(self.setting, self.templates[u], self.band_passed[u])
        spectra, target = self._widened[u], np.zeros(self.band_passed[u].shape, np.float32)
        mine, theirs = np.nonzero(self.templates[u].channels[:STRONGEST, None] == other.channels)
        target[mine] = other.shape[theirs]
        products = (spectra.conj() * fft.rfft(target, WAVEFORM_BLOCK)).sum(1)
        cosines = 4 * fft.irfft(products, 4 * WAVEFORM_BLOCK) / max(float(np.linalg.norm(target)), 1e-9)
        best, at = np.unravel_index(cosines.argmax(), cosines.shape)  # at quarter samples
        lag = ((at + 2 * WAVEFORM_BLOCK) % (4 * WAVEFORM_BLOCK)) / 4 - WAVEFORM_BLOCK / 2
        return float(cosines.max()), float(lag), float(_STRETCHES[best])


@cache
def _stretchers(window: Window) -> Floats:
    """Return the (stretches, samples, samples) matrices that widen a waveform around its peak."""
    samples = np.arange(window.length)
    points = window.before + (samples - window.before) / _STRETCHES[:, None]
    fade = np.minimum(np.minimum(samples, samples[::-1])[None] / _END_FADE + (_STRETCHES[:, None] == 1), 1)
    return np.asarray(np.sinc(points[:, None] - samples[:, None]) * fade[:, None], np.float32)


def _widened(setting: Setting, template: Template, waveform: Floats) -> np.ndarray:
    """Return (stretches, channels, frequencies) spectra of size 1 that a template would have, had it been wider."""
    whitener, widened = setting.whitener, waveform @ _stretchers(setting.window)
    frequencies = fft.rfftfreq(WAVEFORM_BLOCK, 1 / whitener.grid.rate) + 1e-3
    high_pass = band_gain(frequencies, whitener.band[0], np.inf)
    lost = high_pass / band_gain(frequencies * _STRETCHES[:, None], whitener.band[0], np.inf)
    spectra = (
        whitener.matrices(template.channels[:STRONGEST]) @ (fft.rfft(widened, WAVEFORM_BLOCK) * lost[:, None]).T
    ).T
    norms = np.linalg.norm(spectra, axis=(1, 2), keepdims=True) * np.sqrt(2 / WAVEFORM_BLOCK)
    return np.asarray(spectra / norms, np.complex64)


def _towards(own: Template, other: Template, lag: float) -> tuple[float, float]:
    """Return the SD of a template's spikes on the line to another, which comes later, and how far its mean goes on it.

    Both are times the length of that line.
    """
    length, (mine, theirs) = own.basis.shape[2], np.nonzero(own.channels[:, None] == other.channels)
    turns = np.exp(2j * np.pi * lag * fft.rfftfreq(2 * length))
    moved = fft.irfft(fft.rfft(other.shape[theirs], 2 * length) * turns)[:, :length]
    line = np.einsum("rcs,cs->r", own.basis[:, mine], moved) - own.mean
    return float(np.sqrt(line @ own.untracked().covariance @ line)), float((own.track[:, 1:] @ line).max(initial=0))
