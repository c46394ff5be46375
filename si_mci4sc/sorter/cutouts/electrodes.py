"""The cut-outs of a wire, a stereotrode or a tetrode, and those of several as the methods see them."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import GOLDEN_RATIO, Bools, Floats, Ints, spread
from si_mci4sc.base.storage import load_arrays, save_arrays
from si_mci4sc.sorter.traces.geometry import APART_UM
from si_mci4sc.sorter.traces.source import Source

CUTOUTS_FILE = "cutouts.npz"
PART = np.dtype([("saved_as", "<U255"), ("count", "<i8"), ("shift_s", "<f8")])  # its shift is added to the rig's clock
_RATES, _LENGTHS_MS, _MOST_WIRES = (5e3, 3e5), (0.35, 25.0), 32
_LATEST_S = 1e10  # a clock that counts from 1970 has not got so far
PAUSE_S, _PAUSE_INTERVALS = 10.0, 30  # with no cut-out for so long, and so many usual intervals, the rig had stopped
_SHORT_MS, _ENOUGH, _EDGE = 5.0, 50, 0.02  # intervals that show the dead time, how many, and by which quantile
_GLANCED = 1000  # cut-outs
_USUAL_DEAD_MS = 2.0  # that is assumed at most, where too few show it
_COARSEST_MS = 1.0  # steps of a clock that still shows refractory periods
_PILE = 10  # cut-outs of one electrode cannot come within one such step, so their time is a stand-in
_USUAL, _ABSURD = 0.9, 100  # a quantile of the cut-outs' sizes, and how many times that no spike reaches


class Electrode(NamedTuple):
    """Wires that trigger together."""

    waveforms: np.ndarray  # (cut-outs, samples, wires), as the rig stored them
    times: Floats  # in seconds since `start_s`, in any order
    rate: float
    name: str = "0"
    gains: Floats | None = None  # µV for one unit, on each wire
    clusters: Ints | None = None  # of each cut-out, if the file came with any. 0 or less is in none
    start_s: float = 0.0  # on the rig's clock
    saved_as: str = ""  # the name of the file in which its own tools look for its clusters
    parts: np.ndarray | None = None  # a PART for each file, where its recordings may lie in several

    def checked(self, called: str = "waveforms") -> "Electrode":
        """Return it with plain arrays, or refuse what cannot be sorted. An error names the waveforms as `called`."""
        waveforms, times = np.asarray(self.waveforms), np.asarray(self.times)
        if waveforms.dtype.kind not in "iuf" or times.dtype.kind not in "iuf":
            raise ValueError(f"{called} and their times must be numbers. Give arrays of integers or floats.")
        waveforms = waveforms[:, :, None] if waveforms.ndim == 2 else waveforms
        times = times.ravel() if times.size in times.shape else times
        if waveforms.ndim != 3 or times.shape != waveforms.shape[:1]:
            raise ValueError(
                f"{called} have the shape {waveforms.shape}, and their times {times.shape}. Give them as "
                "(spikes, samples, channels), with one time for each."
            )
        if not (isinstance(self.rate, int | float | np.number) and _RATES[0] <= self.rate <= _RATES[1]):
            raise ValueError(f"{called} are said to be sampled at {self.rate} Hz. Give the rate in Hz, such as 32000.")
        (_, samples, wires), ms = waveforms.shape, 1000 * waveforms.shape[1] / self.rate
        if not (_LENGTHS_MS[0] <= ms <= _LENGTHS_MS[1] and samples >= 6 and 0 < wires <= _MOST_WIRES):
            raise ValueError(
                f"{called} have {samples} samples ({ms:.3g} ms) on {wires} channels, which no spike does. Check the "
                "rate, and that the axes are (spikes, samples, channels)."
            )
        if not (np.abs(times, dtype=float) < _LATEST_S).all() or (times < 0).any():
            raise ValueError(f"Some times of {called} are negative, NaN or huge. Give them in seconds from the start.")
        if (step := _clock_step_ms(times)) > 1.001 * _COARSEST_MS:
            raise ValueError(
                f"The times of {called} come in steps of {step:.4g} ms, which is too coarse to tell cells apart. Give "
                f"them in seconds as float64, from the rig's timestamps, and not rounded to over {_COARSEST_MS:g} ms."
            )
        if 2 * _are_piled(times).sum() > len(times):
            raise ValueError(
                f"Most times of {called} are equal to many others. Give each cut-out its own time, in seconds."
            )
        return self._replace(waveforms=waveforms, times=times.astype(float), rate=float(self.rate))

    def trimmed(self) -> "Electrode":
        """Return it without the zeros with which some rigs pad their cut-outs."""
        used = np.flatnonzero(self.waveforms[spread(len(self.times), _GLANCED)].any((0, 2)))
        is_shown = len(self.times) > _ENOUGH and len(used) > self.waveforms.shape[1] / 2
        return self._replace(waveforms=self.waveforms[:, used[0] : used[-1] + 1]) if is_shown else self

    def by_file(self) -> list["Electrode"]:
        """Split it into the recordings that it was joined from, each with the start of its own clock."""
        if self.parts is None:
            return [self]
        stops, whole = np.cumsum(self.parts["count"]), self._replace(clusters=None, parts=None)
        return [
            whole._replace(
                waveforms=self.waveforms[stop - count : stop],
                times=self.times[stop - count : stop],
                start_s=self.start_s - shift,
                saved_as=name,
            )
            for (name, count, shift), stop in zip(self.parts.tolist(), stops, strict=True)
        ]

    def are_intact(self) -> Bools:
        """Tell which cut-outs have a time of their own, and no sample that is NaN or absurdly large."""
        extremes = np.array([self.waveforms.min((1, 2)), self.waveforms.max((1, 2))], float)
        if not (is_finite := np.isfinite(extremes).all(0)).any():
            return np.asarray(is_finite)
        sizes = np.abs(extremes - np.median(extremes[:, is_finite])).max(0)
        usual = np.quantile(sizes[is_finite], _USUAL, method="lower")
        return np.asarray((sizes <= _ABSURD * usual) & ~_are_piled(self.times))

    def voltages(self, rows: Ints) -> Floats:
        """Return some cut-outs as (rows, wires, samples), in µV if the gains are known."""
        some = self.waveforms[rows].swapaxes(1, 2).astype(np.float32, order="C")
        return some if self.gains is None else some * np.asarray(self.gains, np.float32)[:, None]


def _are_piled(times: Floats) -> Bools:
    _, places, counts = np.unique(times, return_inverse=True, return_counts=True)
    return np.asarray(counts[places] >= _PILE)


def _clock_step_ms(times: Floats) -> float:
    """Find the step to which times were rounded, by a narrow type or so that some coincide. It is 0 if none shows."""
    steps, gaps = [0.0], np.diff(np.unique(times).astype(float))
    if len(gaps) >= _ENOUGH and (times.astype(np.float32) == times).all():  # they may have been widened since
        steps.append(np.spacing(times.max().astype(np.float16 if times.dtype == np.float16 else np.float32)))
    if 1 < len(gaps) < len(times) - 1 and np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), 0, 0.01):
        steps.append(gaps.min())
    return 1000 * float(max(steps))


def save_electrodes(path: Path, electrodes: Sequence[Electrode]) -> None:
    """Store electrodes as plain arrays."""
    parts = ((index, *part) for index, one in enumerate(electrodes) for part in one._asdict().items())
    save_arrays(path, {f"{name}{index}": value for index, name, value in parts if value is not None})


def load_electrodes(path: Path) -> list[Electrode]:
    """Read what `save_electrodes` wrote."""
    arrays, electrodes = load_arrays(path), list[Electrode]()
    while f"times{len(electrodes)}" in arrays:
        own: Any = {name: arrays.get(f"{name}{len(electrodes)}") for name in Electrode._fields}
        electrodes.append(
            Electrode(**own | {name: own[name].item() for name in ("rate", "name", "start_s", "saved_as")})
        )
    return electrodes


class _NoTraces(NamedTuple):
    rate: float
    channels: int
    length: int

    def get_sampling_frequency(self) -> float:
        return self.rate

    def get_num_channels(self) -> int:
        return self.channels

    def get_num_segments(self) -> int:
        return 1

    def get_num_samples(self, segment_index: int) -> int:
        return self.length

    def get_traces(self, segment_index: int, start_frame: int, end_frame: int) -> Any:
        raise ValueError("Cut-outs have no trace.")


class Cutouts(Source):
    """Electrodes that lie far apart, with their wires as channels and their cut-outs one after the other.

    Its length leaves out the pauses, in which no electrode has a cut-out.
    """

    has_traces = False

    def __init__(self, electrodes: Sequence[Electrode]) -> None:
        self.electrodes, wires = list(electrodes), [one.waveforms.shape[2] for one in electrodes]
        self.first_channels = np.cumsum([0, *wires])
        self.first_rows = np.cumsum([0, *(len(one.times) for one in electrodes)])
        self.times = np.concatenate([one.times for one in electrodes])
        order = np.argsort(self.times, kind="stable")
        gaps, rate = np.diff(self.times[order], prepend=self.times[order[:1]]), max(one.rate for one in electrodes)
        usual = float(np.mean(np.minimum(gaps, PAUSE_S))) if len(gaps) else 0.0
        is_pause = gaps > max(PAUSE_S, _PAUSE_INTERVALS * usual)
        self.unpaused = np.zeros(len(order))  # the seconds of each cut-out
        self.unpaused[order] = np.cumsum(np.where(is_pause, usual, gaps))
        starts = np.flatnonzero(is_pause | (np.arange(len(order)) == 0))
        self.spans = self.times[order][np.column_stack([starts, np.append(starts, len(order))[1:] - 1])]  # in seconds
        positions = np.column_stack([np.repeat(APART_UM * np.arange(len(wires)), wires), np.zeros(sum(wires))])
        gains = np.ones(sum(wires)) if all(one.gains is not None for one in electrodes) else None
        super().__init__(_NoTraces(rate, sum(wires), round(self.unpaused.max(initial=0) * rate) + 1), positions, gains)
        self.dead_ms = dead_time_ms([one.times for one in electrodes])

    @cached_property
    def repeats(self) -> np.ndarray:
        """No stretch counts as a repeat, since `is_new` tells that of each cut-out."""
        return self.given[:0]

    @cached_property
    def is_new(self) -> Bools:
        """A cut-out is new unless it, the one before and their interval were all there before, as in a loop."""
        is_new = np.zeros(len(self.times), bool)
        for first, one in zip(self.first_rows, self.electrodes, strict=False):
            mixture = np.random.default_rng(0).random(one.waveforms.shape[1:])
            keys = np.einsum("nsc,sc->n", one.waveforms, mixture)[order := np.argsort(one.times, kind="stable")]
            intervals = np.round(np.diff(one.times[order], prepend=0) * one.rate)
            keys = keys + GOLDEN_RATIO * np.roll(keys, 1) + 1j * intervals
            is_new[first + order[np.unique(keys, return_index=True, equal_nan=False)[1]]] = True
        return is_new

    def are_new(self, spikes: np.ndarray) -> Bools:
        """Tell which of a table's spikes are no repeats of earlier ones."""
        return np.asarray(self.is_new[spikes["cutout_index"]])

    def channels_of(self, electrode: int) -> Ints:
        """Return the channel indices of an electrode's wires."""
        return np.arange(*self.first_channels[electrode : electrode + 2])

    def electrodes_of(self, rows: Ints) -> Ints:
        """The index of the electrode of each of some cut-outs."""
        return np.asarray(np.searchsorted(self.first_rows, rows, "right") - 1)

    def rows_of(self, electrode: int) -> slice:
        """Return the rows of an electrode's cut-outs."""
        return slice(*self.first_rows[electrode : electrode + 2].tolist())


def dead_time_ms(trains: Sequence[Floats]) -> float:
    """How soon after one cut-out an electrode can trigger again. No refractory period shows within that."""
    intervals = 1000 * np.concatenate([np.diff(np.sort(times)) for times in trains])
    short = intervals[(intervals > 0) & (intervals < _SHORT_MS)]
    return float(np.quantile(short, _EDGE) if len(short) >= _ENOUGH else short.min(initial=_USUAL_DEAD_MS))
