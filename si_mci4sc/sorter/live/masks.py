"""The stretches of a stream in which no spike is reported, and on which templates."""

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.traces.faults import FAULT
from si_mci4sc.sorter.traces.survey import masks_all

_LISTED = 10_000  # masks, beyond which the oldest are forgotten
_HEARD = 0.02  # of a template's energy: with so much on or beside a faulty channel, it is masked too


class Masks:
    """Lists them as they come, and keeps each template's latest in `spans`, in working samples."""

    def __init__(self, model: Model, spans: Floats, wait: int) -> None:
        self._spans, self._ratio, self._wait = spans, model.whitener.grid.ratio, wait
        self._neighbours, self._listed, self._count = model.whitener.neighbours, np.zeros(2 * _LISTED, FAULT), 0
        self._is_used, self._energies = model.whitener.channel_gains > 0, np.zeros((len(spans), len(model.positions)))
        for row, one in zip(self._energies, model.templates, strict=True):
            row[one.channels] = (one.basis[0] ** 2).sum(1)
        self.stop = 0  # of the latest
        self.causes = set[str]()

    def are_all(self, channels: Ints) -> bool:
        """Whether a fault on some channels masks all."""
        return masks_all(len(channels), int(self._is_used.sum()))

    def add(self, start: int, stop: int, cause: str, channels: Ints) -> None:
        """In samples of the recording. One that starts before the last one's spikes were due joins it."""
        start, is_hit = max(start, 0), np.ones(len(self._spans), bool)
        if not (are_all := self.are_all(channels)):
            is_hit = self._energies @ np.isin(self._neighbours, channels).any(1) > _HEARD
        is_new = is_hit & (self._spans[:, 1] < (start - self._wait) / self._ratio)
        self._spans[is_hit, 0] = np.where(is_new, np.inf, self._spans[:, 0])[is_hit].clip(max=start / self._ratio)
        self._spans[is_hit, 1] = self._spans[is_hit, 1].clip(min=stop / self._ratio)

        count, latest = len(self._is_used) if are_all else len(channels), self._listed[self._count - 1]
        if self._count and start - self._wait <= self.stop:
            start = self.stop
        if self._count and (latest["stop"], latest["cause"], latest["channels"]) == (start, cause, count):
            latest["stop"] = max(stop, self.stop)
        elif stop > start:
            if self._count == len(self._listed):
                self._listed[:_LISTED], self._count = self._listed[_LISTED:], _LISTED
            self._listed[self._count], self._count = (0, start, stop, cause, count), self._count + 1
        self.causes.add(cause)
        self.stop = max(stop, self.stop)

    def table(self) -> np.ndarray:
        """Of FAULT."""
        return self._listed[max(self._count - _LISTED, 0) : self._count].copy()
