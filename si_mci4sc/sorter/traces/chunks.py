"""The fixed grid on which a recording is filtered, resampled and cut into chunks.

Every recording is worked on at close to 20 kHz, so the lengths here, in working samples,
mean about the same time whatever the rig. The grid depends on the recording alone, which
is why job settings cannot change a result.
"""

from dataclasses import dataclass
from typing import NamedTuple

from scipy.fft import next_fast_len

from si_mci4sc.sorter.traces.source import Source

WORKING_RATE = 20_000.0
MARGIN = 256  # discarded at each end of a filter block, and shared between adjacent chunks
BLOCK = 8 * MARGIN  # one Fourier transform
HOP = BLOCK - 2 * MARGIN
BLOCKS_PER_CHUNK = 14  # which are transformed at once
CHUNK = BLOCKS_PER_CHUNK * HOP  # margins included
STEP = CHUNK - 2 * MARGIN


class Chunk(NamedTuple):
    """CHUNK working samples of one segment, from `start`. It owns all but its margins."""

    segment: int
    start: int
    number: int  # among all chunks: the clock of slow change


@dataclass(frozen=True)
class Grid:
    """Converts between working samples and the samples of a recording."""

    recording_rate: float
    target_rate: float = WORKING_RATE

    @property
    def margin(self) -> int:
        """MARGIN in samples of the recording: a whole number with small prime factors."""
        return int(next_fast_len(round(MARGIN * self.recording_rate / self.target_rate)))

    @property
    def ratio(self) -> float:
        """Samples of the recording in one working sample."""
        return self.margin / MARGIN

    @property
    def rate(self) -> float:
        """The working rate in Hz."""
        return self.recording_rate / self.ratio

    def samples(self, milliseconds: float) -> int:
        """A duration in working samples."""
        return round(milliseconds * self.rate / 1000)

    def length(self, source: Source, segment: int) -> int:
        """The length of a segment in working samples."""
        return -(-source.lengths[segment] * MARGIN // self.margin)

    def chunks(self, source: Source, first: int = 0, last: int | None = None) -> list[Chunk]:
        """Chunks that between them own every sample once, or those from index `first` to before `last`."""
        chunks, offset = [], 0
        for segment in range(len(source.lengths)):
            count = -(-self.length(source, segment) // STEP)
            wanted = range(max(first, offset), offset + count if last is None else min(last, offset + count))
            chunks += [Chunk(segment, (index - offset) * STEP - MARGIN, index) for index in wanted]
            offset += count
        return chunks

    def chunks_to_learn_from(self, source: Source, once: bool = True) -> list[Chunk]:
        """Those that are not mostly excluded, or else are not wholly. Repeated samples count `once`, or each time."""
        chunks = self.chunks(source)
        if not (len(source.given) or len(source.repeats)):
            return chunks
        spans = [[round((one.start + end) * self.ratio) for end in self.recorded(source, one)] for one in chunks]
        shares = [
            source.share_excluded(one.segment, span[0], span[1], once) for one, span in zip(chunks, spans, strict=True)
        ]
        return [one for one, share in zip(chunks, shares, strict=True) if share <= max(0.5, min(shares))]

    def recorded(self, source: Source, chunk: Chunk) -> tuple[int, int]:
        """The part of a chunk that lies inside its segment."""
        return max(-chunk.start, 0), min(self.length(source, chunk.segment) - chunk.start, CHUNK)
