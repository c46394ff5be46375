"""Score every template at every sample of a chunk, through the frequency domain."""

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, aligned
from si_mci4sc.base.fourier import BLOCKS, new_sheet, new_spectra, plan_for, put, to_spectra, to_traces
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.vectors import LANES, filled, load, onward
from si_mci4sc.sorter.matching.bank import FILTER_BLOCK, Bank
from si_mci4sc.sorter.traces.noise_bursts import BIN

_BATCH = 16  # templates whose spectra are made at once, and stay in the cache
_BAND = 8  # frequencies at once, for the same reason


def matched_filters(bank: Bank, traces: Floats) -> Floats:
    """(template, start): the product of each template's mean with the traces (eq. 3.27), and some spare."""
    starts, hop = traces.shape[1] - bank.basis.shape[3] + 1, (FILTER_BLOCK - bank.basis.shape[3] + 1) // LANES * LANES
    blocks, plan = -(-starts // hop), plan_for(FILTER_BLOCK)
    scores, sheet = aligned((len(bank.rank), blocks * hop + BIN)), new_sheet(plan)
    scores[:, blocks * hop :] = 0  # so that they fill the last bin of the noise
    spectra, products = new_spectra(len(traces), FILTER_BLOCK // 2), new_spectra(_BATCH, FILTER_BLOCK // 2)
    for first in range(0, blocks, BLOCKS):
        places = hop * np.minimum(first + np.arange(BLOCKS), blocks - 1)  # spare lanes repeat the last block
        if places[-1] + FILTER_BLOCK <= traces.shape[1] and traces.flags.c_contiguous:
            to_spectra(plan, traces, places, sheet, spectra)
        else:
            part = np.zeros((len(traces), places[-1] + FILTER_BLOCK - places[0]), np.float32)
            part[:, : traces.shape[1] - places[0]] = traces[:, places[0] : places[-1] + FILTER_BLOCK]
            to_spectra(plan, part, places - places[0], sheet, spectra)
        for row in range(0, len(scores), _BATCH):
            rows, some = slice(row, row + _BATCH), products[: len(scores) - row]
            _multiply(bank.gains, bank.first_gain[rows], bank.channels[rows], spectra, some)
            to_traces(plan, some, 0, hop, sheet, scores[rows], places)
    return scores


@kernel
def _multiply(gains: Floats, first_gain: Ints, channels: Ints, spectra: Floats, products: Floats) -> None:
    """Sum over channels of filter times spectrum."""
    for low in range(0, products.shape[1] - 1, _BAND):
        for u in range(len(products)):
            own, firsts = onward(channels, (u, 0)), onward(first_gain, (u, 0))
            for f in range(low, low + _BAND):
                ar = br = ai = bi = cr = dr = ci = di = filled(0)
                filter_ = onward(gains, (firsts[f], 0))
                for k in range(firsts[f + 1] - firsts[f]):
                    real, imaginary, heard = filter_[2 * k], filter_[2 * k + 1], onward(spectra, (own[k], f, 0, 0))
                    xr, yr, xi, yi = load(heard, 0), load(heard, LANES), load(heard, 2 * LANES), load(heard, 3 * LANES)
                    ar, br, ai, bi = ar + real * xr, br + real * yr, ai + real * xi, bi + real * yi
                    cr, dr, ci, di = cr + imaginary * xi, dr + imaginary * yi, ci + imaginary * xr, di + imaginary * yr
                put(products, u, f, ar - cr, br - dr, ai + ci, bi + di)
