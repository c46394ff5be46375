"""Where live spikes go: an LSL stream, tables that are whole at any moment, and a line in the terminal."""

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.storage import disk_space
from si_mci4sc.files.feeds.backlog import Backlog
from si_mci4sc.files.feeds.feed import Block
from si_mci4sc.files.feeds.outlet import Outlet
from si_mci4sc.files.output import write_csv
from si_mci4sc.plugin.live import LiveSorter

SPIKES, UNITS, MASKED = "spikes.csv", "units.csv", "masked.csv"
_EVERY_S, _LOGGED_EVERY = 1.0, 5  # between lines; and outside a terminal, one in so many is written
_BEHIND_S = 0.25
_LOGGED_UNITS = 8


class LiveOutput:
    """`block` is the latest that was sorted, by which spikes are timed."""

    def __init__(
        self, spikes: IO[str], masked: IO[str], sorter: LiveSorter, backlog: Backlog, outlet: Outlet | None
    ) -> None:
        self._spikes, self._masked, self._sorter, self._backlog, self._outlet = spikes, masked, sorter, backlog, outlet
        self.block: Block | None = None
        self.count, self._rate, self._is_terminal = 0, sorter.sampling_frequency, sys.stderr.isatty()
        self._units, self._latencies = list[Ints](), list[Floats]()
        self._shown, self._shown_samples, self._lines = time.perf_counter(), 0, 0
        self._listed, self._dropped, self._is_behind = -1, 0, False
        self._withheld, self._is_withholding = 0, False
        spikes.write("sample,time_s,clock_s,unit,confidence\n")
        masked.write("start,stop,cause,channels\n")

    def write(self, spikes: np.ndarray) -> None:
        """Send spikes to LSL, whose readers are waiting, and then write them to the table."""
        if not (len(spikes) and (block := self.block)):
            return
        samples, ids = spikes["sample_index"], self._sorter.unit_ids[spikes["unit_index"]]
        since = (samples - block.first) / self._rate
        latencies = time.perf_counter() - block.due + (len(block.traces) - 1) / self._rate - since
        if self._outlet:
            self._outlet.send(np.column_stack([ids, samples, spikes["confidence"]]), latencies, block.age)
        rows = zip(*(one.tolist() for one in (samples, block.clock_s + since, ids, spikes["confidence"])), strict=True)
        self._spikes.write("".join(f"{n},{n / self._rate:.6f},{at:.6f},{unit},{p:.3f}\n" for n, at, unit, p in rows))
        self._units.append(spikes["unit_index"])
        self._latencies.append(latencies)
        self.count += len(spikes)

    def show(self, now: float) -> None:
        """Every so often, flush the tables and say how it goes."""
        if now - self._shown < _EVERY_S:
            return
        self.flush(-1)
        backlog, line = self._backlog.samples / self._rate, self._status()
        if self._backlog.dropped > self._dropped:
            lost, self._dropped = (self._backlog.dropped - self._dropped) / self._rate, self._backlog.dropped
            self._tell(f"Warning: Sorting fell too far behind, and skipped {lost:.1f} s. That is listed as a gap.")
        elif backlog > _BEHIND_S and not (self._is_behind or self._backlog.is_catching_up):
            self._tell(f"Warning: Sorting has fallen {backlog:.1f} s behind. Free the processor, or give --jobs 2.")
        self._tell_of_late_spikes()
        if self._is_terminal:
            print(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
        elif self._lines % _LOGGED_EVERY == 0:
            self._tell(line)
        self._units, self._latencies, self._lines, self._is_behind = [], [], self._lines + 1, backlog > _BEHIND_S
        self._shown, self._shown_samples = now, self._sorter.num_samples

    def _tell_of_late_spikes(self) -> None:
        """Warn whenever spikes begin to be withheld."""
        if outlet := self._outlet:
            if outlet.withheld > self._withheld and not self._is_withholding:
                self._tell(
                    f"Warning: Spikes over {outlet.max_latency_ms:g} ms late go to the CSV, and not to the LSL stream. "
                    "If its readers can use them, raise --max-latency."
                )
            self._withheld, self._is_withholding = outlet.withheld, outlet.withheld > self._withheld

    def _status(self) -> str:
        sorter, latencies = self._sorter, 1000 * np.sort(np.concatenate([[], *self._latencies]))
        seconds = max(sorter.num_samples - self._shown_samples, 1) / self._rate
        rates = np.bincount(np.concatenate([np.zeros(0, int), *self._units]), minlength=len(sorter.unit_ids)) / seconds
        good = np.flatnonzero(sorter.quality == "good")[: None if self._is_terminal else _LOGGED_UNITS]
        parts = [f"{sorter.num_samples / self._rate:.0f} s", *["THE MODEL DOES NOT FIT"] * bool(sorter.misfit)]
        if len(latencies):
            parts.append(f"latency {latencies[len(latencies) // 2]:.1f} ms, at most {latencies[-1]:.1f}")
        parts += [f"{self._withheld} withheld"] * bool(self._withheld)
        parts.append(
            f"backlog {self._backlog.samples / self._rate:.3f} s{', catching up' * self._backlog.is_catching_up}"
        )
        parts += [f"rate {rates.sum():.0f} Hz", " ".join(f"#{sorter.unit_ids[u]}:{rates[u]:.0f}" for u in good)]
        return " | ".join(filter(None, parts))

    def _tell(self, text: str) -> None:
        print("\r\x1b[K" * self._is_terminal + text, file=sys.stderr, flush=True)

    def flush(self, masks: int | None = None) -> None:
        """Flush the tables, with the masks up to an index, since the last may still grow."""
        masked = self._sorter.masked[:masks]
        for _, start, stop, cause, channels in masked[masked["start"] > self._listed].tolist():
            self._masked.write(f"{start},{stop},{cause},{channels}\n")
            self._listed = start
        self._spikes.flush()
        self._masked.flush()


@contextmanager
def live_output(folder: Path, sorter: LiveSorter, backlog: Backlog, outlet: Outlet | None) -> Iterator[LiveOutput]:
    """Open the tables, and print a summary once they are closed."""
    write_csv(pd.DataFrame({"unit": sorter.unit_ids, "quality": sorter.quality}), folder / UNITS)
    with (
        disk_space(folder / SPIKES),
        (folder / SPIKES).open("w", encoding="utf-8") as spikes,
        (folder / MASKED).open("w", encoding="utf-8") as masked,
    ):
        yield (out := LiveOutput(spikes, masked, sorter, backlog, outlet))
        out.flush()
    rate, left = sorter.sampling_frequency, backlog.samples + backlog.dropped
    unsorted = f" Another {left / rate:.1f} s came and were not sorted." * (left > _BEHIND_S * rate)
    late = ""
    if outlet and outlet.withheld:
        late = f" {outlet.withheld} were over {outlet.max_latency_ms:g} ms late, and were withheld from the LSL stream."
    print(
        "\n" * sys.stderr.isatty()
        + f"{out.count} spikes of {sorter.num_samples / rate:.1f} s are in {folder / SPIKES}.{late}{unsorted}"
    )
