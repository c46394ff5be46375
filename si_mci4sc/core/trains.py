"""Any sorter's spike trains, as the methods take them."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Ints
from si_mci4sc.core.sample import Events, Sample


class Spikes(NamedTuple):
    """A sorting: the segment, the sample and the unit index of each spike, and the number of units."""

    segments: Ints
    samples: Ints
    labels: Ints
    units: int

    def within(self, sample: Sample) -> list[Events]:
        """The spikes of each unit that lie in a sample."""
        events, rows = sample.locate(self.segments, self.samples)
        labels = self.labels[rows]
        order = np.argsort(labels, kind="stable")
        return [events[part] for part in np.split(order, np.cumsum(np.bincount(labels, minlength=self.units)))[:-1]]
