"""What a section of the benchmark is given, and what it returns."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from si_mci4sc.views.report.page import heading, shown


class Scope(NamedTuple):
    """Slow runs get only the `few` of the seeds. `seconds` and `channels` replace the sizes of the scaling sections."""

    seeds: Sequence[int]
    few: Sequence[int]
    quick: bool = False
    seconds: float | None = None
    channels: int | None = None
    beside: str = "HEAD"  # the commit to compare with
    cases: Sequence[str] = ()  # and sorters, if the user has named any
    sorters: Sequence[str] = ()


class Table(NamedTuple):
    """Figures with their method. `name` is that of its CSV file."""

    name: str
    title: str
    method: str
    rows: pd.DataFrame

    def markdown(self) -> str:
        """For a terminal, and for the manual."""
        cells = [[shown(value) for value in row] for row in self.rows.astype(object).to_numpy()]
        lines = [list(map(heading, self.rows)), ["---"] * self.rows.shape[1], *cells]
        return "\n".join([f"### {self.title}", "", self.method, "", *(f"| {' | '.join(line)} |" for line in lines), ""])


def named(seeds: Sequence[int]) -> str:
    """Seeds in a sentence."""
    return f"seed{'s' * (len(seeds) > 1)} {', '.join(map(str, seeds))}"
