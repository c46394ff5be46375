"""Divide a large probe into tiles, each of which learns its cells as if it were a probe of its own."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, aligned
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.features import MOST_SLOTS
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk

LARGEST_CORE = 128  # channels, unless halos would then be most of the work
_CUTS = np.linspace(0.3, 0.7, 17)  # the shares of a tile's channels at which halving it is tried


class Tile(NamedTuple):
    """A tile owns the channels of its core. It also sees a halo, which is all within a spike's radius of those."""

    core: Ints
    channels: Ints  # of the core and of the halo, in ascending order


def tiles_of(read: Reader, radius_um: float) -> list[Tile]:
    """Halve a probe, and each half again, where that leaves the least work. Every channel is in one core."""
    source = read.source
    if source.channels <= LARGEST_CORE:
        return [Tile(np.arange(source.channels), np.arange(source.channels))]
    is_near = source.distances <= radius_um
    is_near[np.arange(source.channels)[:, None], read.whitener.neighbours] = True
    nearest = source.nearest(MOST_SLOTS)
    return halved(
        source.positions, np.where(np.take_along_axis(is_near | is_near.T, nearest, 1), nearest, -1), LARGEST_CORE
    )


def halved(positions: Floats, reach: Ints, largest: int) -> list[Tile]:
    """Halve channels until no core is larger than given. `reach` lists for each the channels that it needs, or -1."""

    def around(core: Ints) -> Tile:
        return Tile(core, np.setdiff1d(reach[core], [-1]))

    def divided(tile: Tile) -> list[Tile]:
        sides = [axis <= cut for axis in positions[tile.core].T for cut in np.quantile(axis, _CUTS)]
        pairs = [(around(tile.core[side]), around(tile.core[~side])) for side in sides if not side.all()]
        pairs = [pair for pair in pairs if all(len(one.channels) <= 2 * len(one.core) for one in pair)]
        if len(tile.core) <= largest or not pairs:
            return [tile]
        halves = min(pairs, key=lambda pair: max(len(one.channels) for one in pair))
        return [part for half in halves for part in divided(half)]

    return divided(around(np.arange(len(positions))))


@dataclass(frozen=True)
class TileReader(Reader):
    """Gives a tile's channels of each chunk, with just the values that the whole probe's reader gives them."""

    whole: Reader = field(kw_only=True)
    channels: Ints = field(kw_only=True)

    @classmethod
    def of_tile(cls, whole: Reader, channels: Ints) -> "TileReader":
        """Make the reader of some channels, which draws on the chunks that are held for the whole."""
        source = whole.source.of_channels(channels)
        whitener = whole.whitener.among(channels, source)
        return cls(source, whitener, whole.motion, whole.held, whole=whole, channels=channels)

    def __call__(self, chunk: Chunk) -> Floats:
        """Return (channels, CHUNK) traces, which the caller may change."""
        if self.held and (held := self.held.get(chunk, self.channels)) is not None:
            return held
        return np.take(self.whole(chunk), self.channels, 0, aligned((len(self.channels), CHUNK)), "clip")

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process reads the same files if it can, since it would else filter the whole probe for one tile."""
        return TileReader.of_tile, (self.whole, self.channels)
