"""The spikes of a unit's copy, and their place in the traces."""

from typing import NamedTuple

import numpy as np
from scipy import signal
from spikeinterface.core import NumpySorting
from spikeinterface.core.generate import InjectTemplatesRecording

from si_mci4sc.analysis.hybrid.moves import Move
from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.engine.results import Results

LEAST_SPIKES = 10
_ENOUGH = 60  # spikes that a copy has, if its unit does, however short the stretch
_REFRACTORY_S, _MARGIN_S = 0.0015, 0.02
_TAPERED, _AT_ONCE = 0.2, 2**16  # share of a waveform that fades; and samples that are added together


class Donor(NamedTuple):
    """A unit's spikes, each a weighted sum of some waveforms."""

    seconds: Floats  # with the segments end to end
    weights: Floats  # (spikes, waveforms)
    waveforms: Floats  # (waveforms, samples, channels), as the results' templates are

    @classmethod
    def by_amplitudes(cls, results: Results, spikes: Ints, seconds: Floats) -> "Donor":
        """Where no more is known of some spikes than their templates and their sizes."""
        used, which = np.unique(results.spikes["template_index"][spikes], return_inverse=True)
        waveforms, weights = results.templates[used], np.zeros((len(spikes), len(used)))
        weights[np.arange(len(spikes)), which] = (
            np.abs(results.spikes["amplitude"][spikes]) / np.abs(waveforms).max((1, 2))[which]
        )
        return cls(seconds, weights, waveforms)

    def train(self, start: float, length: float, whole: float, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """A run of its spikes from around a stretch of a `whole` recording, and their new times within that stretch.

        They are wrapped around it at a random lag, which keeps their intervals and their bursts.
        """
        count = min(max(round(len(self.seconds) * length / whole), _ENOUGH), len(self.seconds))
        first = min(int(np.searchsorted(self.seconds, start)), len(self.seconds) - count)
        times = _MARGIN_S + (self.seconds[first : first + count] + rng.uniform(0, length)) % (length - 2 * _MARGIN_S)
        order = np.argsort(times)
        order = order[np.diff(times[order], prepend=-1) > _REFRACTORY_S]
        return first + order, times[order]


def add_copy(traces: Floats, donor: Donor, spikes: Ints, samples: Ints, move: Move, results: Results) -> None:
    """Add some of a donor's spikes to (samples, channels) traces, in the unit of the results."""
    rate, times_ms = results.sampling_frequency, results.template_times_ms
    steps = np.arange(np.ceil(times_ms[0] * move.stretch * rate / 1000), times_ms[-1] * move.stretch * rate / 1000)
    noise = np.sqrt(np.diag(results.noise_covariance))
    waveforms = move.of(donor.waveforms, times_ms, steps * 1000 / rate, noise)
    waveforms *= signal.windows.tukey(len(steps), _TAPERED)[:, None]
    channels, (which, part) = np.flatnonzero(waveforms.any((0, 1))), np.nonzero(donor.weights[spikes])
    parts = NumpySorting.from_samples_and_labels([samples[which]], [part], rate, unit_ids=np.arange(len(waveforms)))
    listed = parts.to_spike_vector()
    factors = donor.weights[spikes[np.searchsorted(samples, listed["sample_index"])], listed["unit_index"]]
    added = InjectTemplatesRecording(parts, waveforms[..., channels], -int(steps[0]), factors, num_samples=len(traces))
    for first in range(0, len(traces), _AT_ONCE):
        last = min(first + _AT_ONCE, len(traces))
        traces[first:last, channels] += added.get_traces(0, first, last)
