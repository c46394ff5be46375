"""The LSL stream on which spikes go out."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.files.feeds.loopback import LoopbackOutlet
from si_mci4sc.files.feeds.lsl_library import lsl


@dataclass(frozen=True)
class Sending:
    """The name of the stream, whether other machines may read it, and the latency above which a spike is late."""

    name: str
    is_shared: bool
    max_latency_ms: float


class Outlet:
    """The stream has a sample for each spike that is in time: its unit's id, its sample and its confidence."""

    def __init__(self, stream: Any, max_latency_ms: float) -> None:
        self._stream, self._clock, self.max_latency_ms = stream, lsl().local_clock, max_latency_ms
        self.withheld = 0

    def send(self, rows: Floats, latencies: Floats, age: float) -> None:
        """Send those of (spikes, 3) that are not late, each stamped with the time of its trough.

        A trough was its latency ago, in seconds, and the `age` of the source's samples before that.
        """
        in_time = 1000 * latencies <= self.max_latency_ms
        self.withheld += int((~in_time).sum())
        if in_time.any():
            self._stream.push_chunk(rows[in_time], (self._clock() - age - latencies[in_time]).tolist())


@contextmanager
def open_outlet(sending: Sending, good: Ints, rate: float) -> Iterator[Outlet]:
    """Open a stream with a `source_id` of its own, so that no reader takes another run's units for this one's."""
    library, source_id = lsl(), f"si-mci4sc {uuid.uuid4()}"
    described = library.StreamInfo(sending.name, "Spikes", 3, library.IRREGULAR_RATE, "double64", source_id)
    channels = described.desc().append_child("channels")
    for label in ("unit", "sample", "confidence"):
        channels.append_child("channel").append_child_value("label", label)
    described.desc().append_child_value("good_units", " ".join(map(str, good)))
    described.desc().append_child_value("sampling_frequency", str(rate))
    with ExitStack() as stack:
        stream = library.StreamOutlet(described) if sending.is_shared else LoopbackOutlet(described, stack)
        yield Outlet(stream, sending.max_latency_ms)
