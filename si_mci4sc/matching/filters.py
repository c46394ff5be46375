"""Score every template at every sample of a chunk, through the frequency domain."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.kernels import kernel
from si_mci4sc.matching.bank import FILTER_BLOCK, Bank


def matched_filters(bank: Bank, traces: Floats) -> Floats:
    """(template, start): the product of each template's mean with the traces (eq. 3.27), and some spare."""
    starts, hop = traces.shape[1] - bank.basis.shape[3] + 1, FILTER_BLOCK - bank.basis.shape[3] + 1
    blocks = -(-starts // hop)
    scores = np.empty((len(bank.rank), blocks + 1, hop), np.float32)
    scores[:, blocks] = 0  # so that they fill the last bin of the noise
    batch = hop * max(6, 512 // (len(traces) + len(scores)))  # about what the cache holds
    planes = np.empty((len(traces) + 1, batch // hop, 2, FILTER_BLOCK // 2), np.float32)
    for start in range(0, starts, batch):
        count = min(batch, starts - start)
        part, span = traces[:, start:], (count - 1) // hop * hop + FILTER_BLOCK
        if part.shape[1] < span:
            part = np.pad(part, ((0, 0), (0, span - part.shape[1])))
        spectra = fft.rfft(sliding_window_view(part[:, :span], FILTER_BLOCK, 1)[:, ::hop])
        products = np.empty((len(scores), *spectra.shape[1:]), np.complex64)
        _multiply(bank, spectra.view(np.float32), planes, products.view(np.float32))
        scores[:, start // hop :][:, : products.shape[1]] = fft.irfft(products)[:, :, :hop]
    return scores.reshape(len(scores), -1)


@kernel
def _multiply(bank: Bank, spectra: Floats, planes: Floats, products: Floats) -> None:
    """Sum over channels of filter times spectrum. Real and imaginary parts are kept apart, to vectorise."""
    blocks, bins = spectra.shape[1], planes.shape[3]
    for c in range(len(spectra)):
        for block in range(blocks):
            spectrum, x, y = spectra[c, block], planes[c, block, 0], planes[c, block, 1]
            for f in range(bins):
                x[f], y[f] = spectrum[2 * f], spectrum[2 * f + 1]
    for u in range(len(products)):
        for block in range(blocks):
            real, imaginary = planes[-1, 0, 0], planes[-1, 0, 1]
            for f in range(bins):
                real[f] = imaginary[f] = 0
            for c in range(bank.width[u]):
                a, b = bank.spectra[u, c, 0], bank.spectra[u, c, 1]
                x, y = planes[bank.channels[u, c], block, 0], planes[bank.channels[u, c], block, 1]
                for f in range(bank.bandwidth[u, c]):
                    p, q = a[f] * x[f] - b[f] * y[f], a[f] * y[f] + b[f] * x[f]
                    real[f] += p
                    imaginary[f] += q
            product = products[u, block]
            for f in range(bins):
                product[2 * f], product[2 * f + 1] = real[f], imaginary[f]
            product[2 * bins] = product[2 * bins + 1] = 0
