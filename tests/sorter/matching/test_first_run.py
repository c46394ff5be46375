"""Compiling in a second process."""

import numpy as np

from si_mci4sc.base.kernels import compiling_elsewhere, is_yet_to_be_cached, wait_for_compiling
from si_mci4sc.simulation import TETRODE, tetrode_cells
from si_mci4sc.sorter.matching.confidence import weigh_rows, weigh_spikes
from si_mci4sc.sorter.matching.first_run import _nothing, compile_round
from si_mci4sc.sorter.matching.peeling import explain
from si_mci4sc.sorter.matching.stretches import solve_round
from tests.helpers import bank_of

MODULE = """
from si_mci4sc.base.kernels import kernel
@kernel
def double(x):
    return 2 * x
def job():
    double(1)
def failing():
    raise RuntimeError
"""


def test_what_is_compiled_ahead_is_what_matching_calls():
    compile_round()
    weigh_spikes(*_nothing(), np.zeros(0, np.int64))
    bank = bank_of(tetrode_cells(), TETRODE)[1]
    weigh_spikes(bank, explain(bank, np.zeros((4, 600), np.float32)), np.arange(len(bank.rank)))
    assert len(solve_round.signatures) == len(weigh_rows.signatures) == 1


def test_another_process_fills_the_cache_and_its_failure_does_no_harm(tmp_path, monkeypatch):
    (tmp_path / "compiled_ahead.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    import compiled_ahead as module

    for job, is_missing in ((module.failing, True), (module.job, False)):
        with compiling_elsewhere(job):
            wait_for_compiling()
        assert is_yet_to_be_cached(module.double) == is_missing
    assert module.double(21) == 42 and not module.double.stats.cache_misses
