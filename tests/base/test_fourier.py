import numpy as np
import pytest

from si_mci4sc.base import fourier
from tests.helpers import block_spectra

SIZES = pytest.mark.parametrize("size", [8, 512, 2048, 8 * 3 * 5, 8 * 7 * 11, 8 * 81])


def blocks_of(size):
    return np.random.default_rng(size).normal(size=(3, fourier.BLOCKS, size)).astype(np.float32)


@SIZES
def test_spectra_are_twice_numpys(size):
    blocks = blocks_of(size)
    spectra = block_spectra(blocks.reshape(3, -1), size, size)[:, :-1]
    found, expected = (spectra[:, :, 0] + 1j * spectra[:, :, 1]).swapaxes(1, 2), 2 * np.fft.rfft(blocks)[..., :-1]
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.sqrt(size))


@SIZES
def test_the_way_back_gives_all_but_the_highest_frequency(size):
    blocks, plan = blocks_of(size), fourier.plan_for(size)
    spectra, back = block_spectra(blocks.reshape(3, -1), size, size), np.zeros((3, fourier.BLOCKS * size), np.float32)
    fourier.to_traces(plan, spectra, 0, size, fourier.new_sheet(plan), back, size * np.arange(fourier.BLOCKS))
    expected = np.fft.irfft(np.fft.rfft(blocks)[..., :-1], size)
    np.testing.assert_allclose(back.reshape(blocks.shape) / (2 * size), expected, atol=1e-5)


@pytest.mark.parametrize("size", [12, 8 * 13])
def test_other_sizes_are_refused(size):
    with pytest.raises(ValueError, match=f"cannot have {size} samples"):
        fourier.plan_for(size)
