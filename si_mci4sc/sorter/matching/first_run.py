"""Share the first run's compiling between two processes. The matcher's round is half of it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from si_mci4sc.base.kernels import compiling_elsewhere, is_yet_to_be_cached
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.bank import Bank, Matches, build_bank
from si_mci4sc.sorter.matching.confidence import weigh_spikes
from si_mci4sc.sorter.matching.inversion import new_search
from si_mci4sc.sorter.matching.peeling import new_fit
from si_mci4sc.sorter.matching.products import SEARCH
from si_mci4sc.sorter.matching.stretches import Fit, solve_round


@contextmanager
def compiled_ahead(workers: Workers) -> Iterator[None]:
    """For work that will soon match spikes. A single job stays on a single core."""
    if not (workers.pool and is_yet_to_be_cached(solve_round)):
        yield
        return
    with compiling_elsewhere(compile_round):
        weigh_spikes(*_nothing(), np.zeros(0, np.int64))  # the next largest kernel, rather than to wait later
        yield


def compile_round() -> None:
    """By solving nothing."""
    bank, fit = _nothing()
    solve_round(bank, fit, new_search(bank), np.zeros((0, 2), np.int64), np.zeros(0), 1, False)


def _nothing() -> tuple[Bank, Fit]:
    """No templates and no spikes, in arrays of the usual types."""
    bank, traces = build_bank([], 0, Workers()), np.zeros((1, SEARCH), np.float32)
    return bank, new_fit(bank, traces, traces[:0], Matches.empty(0), 0, is_steady=True)
