"""Samples from a stream of Lab Streaming Layer."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.files.feeds.feed import POLL_S, Block, Feed
from si_mci4sc.files.feeds.lsl_library import lsl
from si_mci4sc.files.feeds.pace import STEADY_S, STRETCH_S, Pace

_UV = {"microvolts": 1.0, "microvolt": 1.0, "uv": 1.0, "µv": 1.0, "millivolts": 1e3, "mv": 1e3, "volts": 1e6, "v": 1e6}
_BUFFERED_S, _PULLED_S, _AWAITED_S = 10, 0.05, 0.001  # that LSL holds, that one pull takes, and that it waits for
_WHOLE = 0.01  # of a sample: stamps that count samples differ by whole numbers of them, to within this
_JUMP_S = 0.5  # stamps that are read off a computer's clock jitter by less


class _Pull(NamedTuple):
    traces: np.ndarray
    stamps: Floats
    came: float  # by `time.perf_counter`
    clock_s: float  # the same moment, on the source's clock


def open_lsl(address: str, patience: float) -> Feed:
    """Open the stream NAME, or NAME@HOST, which is looked for on that host alone."""
    name, _, host = address.rpartition("@") if "@" in address else (address, "", "")
    library = lsl(host)
    if "'" in name or not (found := library.resolve_byprop("name", name, timeout=patience)):
        others = ", ".join(sorted({one.name() for one in library.resolve_streams(0.5)})) or "none"
        raise ValueError(
            f"There is no LSL stream called {name!r}{f' on {host}' * bool(host)}; those seen are: {others}. "
            "Start it first. For one on another machine, give lsl:NAME@HOST."
        )
    if not found[0].nominal_srate() or found[0].channel_format() == library.cf_string:
        raise ValueError(f"The LSL stream {name!r} holds markers, and no trace. Give the amplifier's stream.")
    inlet = library.StreamInlet(found[0], max_buflen=_BUFFERED_S)
    try:
        described = inlet.info(patience)
        inlet.time_correction(patience)  # the first takes a while
    except RuntimeError:
        raise ValueError(f"The LSL stream {name!r} does not answer. Check its program, and any firewall.") from None
    gains = _gains(described) if np.dtype(inlet.value_type).kind == "f" else None
    rate = described.nominal_srate()
    blocks = _blocks(_pulls(library, inlet, rate), rate)
    return Feed(f"The LSL stream {name!r}", rate, inlet.channel_count, gains, blocks)


def _gains(described: Any) -> Floats | None:
    channel, gains = described.desc().child("channels").child("channel"), []
    while not channel.empty():
        gains.append(_UV.get(channel.child_value("unit").strip().lower(), np.nan))
        channel = channel.next_sibling("channel")
    return np.array(gains) if len(gains) == described.channel_count() and np.isfinite(gains).all() else None


class Losses:
    """LSL does not count samples, so only their stamps show that some were lost.

    Its default stamps are the times of sending, which also jump after a stall. The sender then makes up the lag, while
    the lag that a loss leaves is steady.
    """

    def __init__(self, rate: float) -> None:
        self._rate, self._last, self._are_exact = rate, np.nan, True

    def _missing(self, stamps: Floats) -> tuple[Floats, bool]:
        """Return how many samples would fit before each stamp, and whether all stamps so far count samples."""
        missing = np.nan_to_num(np.diff(stamps, prepend=self._last) * self._rate - 1)
        whole = np.rint(missing)
        return missing, self._are_exact and bool((np.abs(missing - whole) < _WHOLE).all() and whole.min() >= 0)

    def is_in_doubt(self, stamps: Floats) -> bool:
        """Tell whether the next stamps end behind a jump, of which only later ones can show the cause."""
        missing, are_exact = self._missing(stamps)
        return not are_exact and bool(missing.sum() > _JUMP_S * self._rate)

    def before(self, stamps: Floats) -> Ints:
        """Return how many samples were lost before each of the next stamps."""
        missing, self._are_exact = self._missing(stamps)
        self._last, lost = stamps[-1], missing * self._are_exact
        for jump in np.flatnonzero((missing > _JUMP_S * self._rate) & (not self._are_exact)):
            lags, is_later = np.cumsum(missing[jump:]) / self._rate, stamps[jump:] > stamps[jump] + STRETCH_S / 2
            if abs(lags[is_later].min(initial=np.inf) - lags[~is_later].min()) < STEADY_S and lags.min() > _JUMP_S:
                lost[jump] = lags.min() * self._rate
        return np.rint(lost).astype(np.int64)


def _pulls(library: Any, inlet: Any, rate: float) -> Iterator[_Pull | None]:
    """Give the samples as they come, until LSL says that the stream is lost."""
    room = np.empty((round(_PULLED_S * rate), inlet.channel_count), inlet.value_type)
    count, step = 0, round(_AWAITED_S * rate)
    with suppress(RuntimeError):
        while True:
            if not len(stamps := inlet.pull_chunk(POLL_S, step - count % step, room)[1]):
                yield None
                continue
            stamps = np.append(stamps, inlet.pull_chunk(0.0, len(room) - len(stamps), room[len(stamps) :])[1])
            came, now, count = time.perf_counter(), library.local_clock(), count + len(stamps)
            yield _Pull(room[: len(stamps)].copy(), stamps, came, now - inlet.time_correction(POLL_S))


def _blocks(pulls: Iterator[_Pull | None], rate: float) -> Iterator[Block | None]:
    """Cut the pulls where samples were lost. After a jump of the stamps, they are held until its cause shows."""
    losses, pace, first = Losses(rate), Pace(rate), 0
    for pull in pulls:
        if pull is None:
            yield None
            continue
        held, stamps = [pull], pull.stamps
        for later in pulls if losses.is_in_doubt(stamps) else ():
            if later:
                held, stamps = [*held, later], np.append(stamps, later.stamps)
            if not losses.is_in_doubt(stamps) or (later.came if later else time.perf_counter()) > pull.came + STRETCH_S:
                break
        unplaced = losses.before(stamps)
        for traces, stamps, came, now in held:
            lost, unplaced = unplaced[: len(stamps)], unplaced[len(stamps) :]
            starts = [0, *(1 + np.flatnonzero(lost[1:])).tolist()]
            for start, stop in zip(starts, [*starts[1:], len(stamps)], strict=True):
                first += int(lost[start])
                due = pace.due(first, stop - start, came)
                yield Block(first, traces[start:stop], stamps[start], due, now - stamps[stop - 1] - (came - due))
                first += stop - start
    raise ValueError("The LSL stream has stopped: its program closed it.")
