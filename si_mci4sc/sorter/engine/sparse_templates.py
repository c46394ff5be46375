"""Band-passed mean waveforms, each on the few channels that it reaches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints

_SEEN = 0.2  # of its largest channel, from which a spike can disturb another
_STORED = "template_channels", "template_waveforms", "template_widths"


@dataclass(frozen=True)
class SparseTemplates:
    """Template i has `waveforms[i]`, as (channels, samples), on `channels[i]`, and is 0 elsewhere."""

    channels: list[Ints]
    waveforms: list[Floats]
    num_samples: int
    num_channels: int

    @classmethod
    def of(cls, dense: Floats) -> "SparseTemplates":
        """Take an array of (templates, samples, channels)."""
        channels: list[Ints] = [np.flatnonzero(one.any(0)) if one.any() else np.arange(1) for one in dense]
        return cls(channels, [one.T[own] for one, own in zip(dense, channels, strict=True)], *dense.shape[1:])

    @staticmethod
    def join(parts: Sequence["SparseTemplates"]) -> "SparseTemplates":
        """Put several of one window and one probe end to end."""
        channels, waveforms = (
            [own for one in parts for own in one.channels],
            [w for one in parts for w in one.waveforms],
        )
        return replace(parts[0], channels=channels, waveforms=waveforms)

    def __len__(self) -> int:
        return len(self.channels)

    def __iter__(self) -> Iterator[tuple[Ints, Floats]]:
        return zip(self.channels, self.waveforms, strict=True)

    def dense(self) -> Floats:
        """Return an array of (templates, samples, channels)."""
        dense = np.zeros((len(self), self.num_samples, self.num_channels), np.float32)
        for row, (channels, waveform) in zip(dense, self, strict=True):
            row[:, channels] = waveform.T
        return dense

    def select(self, rows: Ints | range) -> "SparseTemplates":
        """Return some of the templates."""
        return replace(self, channels=[self.channels[u] for u in rows], waveforms=[self.waveforms[u] for u in rows])

    def scaled(self, gains: Floats) -> "SparseTemplates":
        """Multiply each channel by its gain."""
        return replace(self, waveforms=[(one * gains[channels, None]).astype(np.float32) for channels, one in self])

    def delayed(self, delay: int, length: int) -> "SparseTemplates":
        """Put the waveforms so many samples into a longer window."""
        spare = (0, 0), (delay, length - delay - self.num_samples)
        return replace(self, waveforms=[np.pad(one, spare) for one in self.waveforms], num_samples=length)

    def among(self, places: Ints, num_channels: int) -> "SparseTemplates":
        """Move the templates to a larger probe, on which their channels have some places."""
        return replace(self, channels=[places[own] for own in self.channels], num_channels=num_channels)

    def extremes(self) -> Floats:
        """Return each template's largest value, with its sign."""
        return np.array([one.flat[np.abs(one).argmax()] for one in self.waveforms], np.float32)

    def main_channels(self) -> Ints:
        """Return the channel on which each template has that value."""
        return np.array([channels[np.abs(one).max(1).argmax()] for channels, one in self], np.int64)

    def neighbours(self) -> np.ndarray:
        """Tell for each pair of templates whether their spikes can collide on a channel."""
        seen = np.zeros((self.num_channels, len(self)), bool)
        for u, (channels, waveform) in enumerate(self):
            seen[channels, u] = (sizes := np.ptp(waveform, axis=1)) >= _SEEN * sizes.max()
        return np.reshape([seen[seen[:, u]].any(0) for u in range(len(self))], (len(self), len(self))).astype(bool)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that store the templates."""
        channels = np.concatenate([np.zeros(0, np.int64), *self.channels])
        waveforms = np.concatenate([np.zeros((0, self.num_samples), np.float32), *self.waveforms])
        return dict(zip(_STORED, (channels, waveforms, np.array(list(map(len, self.channels)), np.int64)), strict=True))

    @classmethod
    def take_from(cls, arrays: dict[str, np.ndarray], num_channels: int) -> "SparseTemplates":
        """Remove those arrays from some that were stored. Before format 6 there was one dense array."""
        if "templates" in arrays:
            return cls.of(arrays.pop("templates"))
        channels, waveforms, widths = (arrays.pop(name) for name in _STORED)
        ends = np.cumsum(widths)
        return cls(np.split(channels, ends)[:-1], np.split(waveforms, ends)[:-1], waveforms.shape[1], num_channels)
