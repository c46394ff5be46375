"""What every source of live samples gives."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import Floats

POLL_S = 0.1  # for which a source waits, before it lets its reader decide whether to go on


class Block(NamedTuple):
    """A block holds some samples in a row."""

    first: int  # counted from the first that came, lost ones included
    traces: np.ndarray  # (samples, channels)
    clock_s: float  # of the first, on the source's own clock
    due: float  # when it would have come had nothing held it up, by `time.perf_counter`
    age: float = 0.0  # the seconds from its last sample until then, where the source's clock tells


class Feed(NamedTuple):
    """An open source. Its `blocks` give None whenever nothing has come for POLL_S, and end if it is a file."""

    name: str
    rate: float
    channels: int
    gains: Floats | None  # µV for one unit of the samples
    blocks: Iterator[Block | None]
    recording: BaseRecording | None = None  # that is replayed, and may know its probe


def check_installed(module: str, what: str) -> None:
    """Refuse to go on without a module of the extra `live`."""
    if not find_spec(module):
        raise ValueError(f'{what} needs the extra `live`. Install it with: pip install "si-mci4sc[live]"')
