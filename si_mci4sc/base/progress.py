"""One display for a whole run: its stage, the share that is done, and the time left."""

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from tqdm.auto import tqdm

_UNPLANNED = 0.2  # of what is left, for a stage that no plan foresaw
_TELLING_SHARE, _TELLING_S = 0.02, 2.0  # done and spent, before which the time left would be a guess
_LINE_EVERY_S = 60.0  # within one stage, in a log
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_COMPILING = "compiling kernels, which only the first run after installing needs"
_current: ContextVar["Progress | None"] = ContextVar("progress", default=None)


@dataclass
class _Stage:
    """Its span within the whole run, which goes from 0 to 1, and the spans planned for its parts."""

    label: str
    start: float
    stop: float
    parts: dict[str, tuple[float, float]] = field(default_factory=dict)


class Progress:
    """Follows the stages of a run. This one shows nothing."""

    def __init__(self, name: str = "") -> None:
        self.name, self.label, self.done = name, "starting", 0.0
        self._stages = [_Stage("", 0.0, 1.0)]
        self._began = time.monotonic()
        self._compiling, self._compile_began, self._compile_s = 0, 0.0, 0.0

    def plan(self, costs: Mapping[str, float]) -> None:
        """Share the rest of the present stage among the stages to come, by what each should cost."""
        stage, start = self._stages[-1], self.done
        per_cost = (stage.stop - start) / (sum(costs.values()) or 1)
        for label, cost in costs.items():
            stage.parts[label] = start, start + cost * per_cost
            start += cost * per_cost

    @contextmanager
    def stage(self, label: str) -> Iterator[None]:
        """Do a part of the present stage. Planned parts that it passes over count as done."""
        whole = self._stages[-1]
        if label in whole.parts or not whole.label:  # the unplanned details of a stage go by its name
            self.label = label
        start, stop = whole.parts.pop(label, (self.done, self.done + _UNPLANNED * (whole.stop - self.done)))
        self._stages.append(_Stage(label, start, stop))
        try:
            self.reach(0)
            yield
            self.reach(1)
        finally:
            self._stages.pop()

    def reach(self, share: float) -> None:
        """So much of the present stage is done."""
        stage = self._stages[-1]
        self.done = max(self.done, stage.start + share * (stage.stop - stage.start))
        self._show()

    def time_left(self) -> str:
        """In words, or nothing while it is too early to tell. Compiling does not count as work."""
        spent = time.monotonic() - self._began - self._compile_s
        if self.done < _TELLING_SHARE or spent < _TELLING_S:
            return ""
        seconds = spent * (1 - self.done) / self.done
        return f"about {seconds:.0f} s left" if seconds < 100 else f"about {seconds / 60:.0f} min left"

    def notify(self, event: Any) -> None:
        """Numba calls this as it starts and ends compiling a function, and one may call for others."""
        if event.is_start and not self._compiling:
            if not self._compile_began and event.data["dispatcher"].py_func.__module__.startswith("si_mci4sc"):
                self.say(f"{self.name}: {_COMPILING}")
            self._compile_began = time.monotonic()
        self._compiling += 1 if event.is_start else -1
        if not self._compiling:
            self._compile_s += time.monotonic() - self._compile_began

    def say(self, text: str) -> None:
        """Write a line without breaking the display."""

    def close(self, is_finished: bool) -> None:
        """End the display."""

    def _show(self) -> None:
        pass


class _Bar(Progress):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._bar = tqdm(total=1.0, desc=name, bar_format=_BAR, file=sys.stderr, dynamic_ncols=True, miniters=0)

    def _show(self) -> None:
        self._bar.set_postfix_str(self.time_left(), refresh=False)
        if self._bar.desc != (title := f"{self.name}: {self.label}"):
            self._bar.set_description_str(title)
        self._bar.update(min(self.done, 1) - self._bar.n)

    def say(self, text: str) -> None:
        self._bar.write(text, file=sys.stderr)

    def close(self, is_finished: bool) -> None:
        if is_finished:
            self._bar.n = 1.0
            self._bar.set_postfix_str("", refresh=False)
            self._bar.set_description_str(f"{self.name}: done", refresh=False)
        self._bar.close()


class _Lines(Progress):
    _written = "", 0.0  # the last line's stage and time

    def _show(self) -> None:
        if self._written[0] != self.label or time.monotonic() - self._written[1] > _LINE_EVERY_S:
            self._written = self.label, time.monotonic()
            left = self.time_left()
            self.say(f"{self.name}: {self.label} ({self.done:.0%}{', ' * bool(left)}{left})")

    def say(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def close(self, is_finished: bool) -> None:
        if is_finished:
            self.say(f"{self.name}: done in {time.monotonic() - self._began:.0f} s")


@contextmanager
def showing(name: str, is_wanted: bool = True) -> Iterator[Progress]:
    """A bar in a terminal or a notebook, and plain lines elsewhere. A run within a run joins the outer one's."""
    if (outer := _current.get()) or not is_wanted or sys.stderr is None:
        yield outer or Progress()
        return
    from numba.core import event

    progress = _Bar(name) if sys.stderr.isatty() or "ipykernel" in sys.modules else _Lines(name)
    event.Listener.register(Progress)
    token, is_finished = _current.set(progress), False
    try:
        with event.install_listener("numba:compile", progress):
            yield progress
        is_finished = True
    finally:
        _current.reset(token)
        progress.close(is_finished)


def say(text: str) -> None:
    """Write a line to the standard error, above the bar if there is one."""
    (_current.get() or _Lines()).say(text)
