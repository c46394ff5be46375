"""Which templates are the sum of two cells that fire together."""

import numpy as np

from si_mci4sc.base.workers import Workers
from si_mci4sc.learning.estimation import make_template
from si_mci4sc.learning.pruning import _two_parts
from si_mci4sc.matching.bank import build_bank
from si_mci4sc.simulation import TETRODE, tetrode_cells
from tests.helpers import shape_of

FIRST, SECOND = (2 * shape_of(cell, TETRODE) for cell in tetrode_cells()[:2])


def parts_of_the_last(*shapes):
    templates = [make_template(np.arange(len(one)), one, 0.05 * one[None], 5e-4) for one in shapes]
    return _two_parts(build_bank(templates, 10, Workers()), len(shapes) - 1).tolist()


def test_a_sum_has_two_parts():
    assert parts_of_the_last(FIRST, SECOND, FIRST + np.roll(SECOND, 4, 1)) == [0, 1]


def test_a_twin_and_a_small_cell_are_none():
    assert parts_of_the_last(0.85 * FIRST, 0.22 * FIRST, FIRST) == []


def test_nor_are_two_smaller_cells_on_one_wire():
    assert parts_of_the_last(0.6 * FIRST[:1], 0.4 * FIRST[:1], FIRST[:1]) == []
