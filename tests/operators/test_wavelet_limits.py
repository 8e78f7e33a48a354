"""Wavelets on both sides of each size at which their transform changes its method."""

import warnings

import numpy as np
import pytest
import pywt

import jaxdantzig as jd
from jaxdantzig.operators.bases import wavelet

# The longest signal whose five levels of eight taps are a polyphase product.
LONGEST = wavelet.POLYPHASE_WORK // (8 * 32) - 32
LANES, SIDE = wavelet.POLYPHASE_ENTRIES // 64, wavelet.MATRIX_SIDE


@pytest.mark.parametrize(
    ("lanes", "grid"),
    [
        (1, (LONGEST,)),
        (1, (LONGEST + 32,)),
        (LANES, (64,)),
        (LANES + 1, (64,)),
        (2, (2 * SIDE, 32)),
    ],
)
def test_both_sides_agree_with_pywavelets(lanes, grid):
    x, B = np.random.default_rng(0).standard_normal((lanes, *grid)), jd.Wavelet(grid, "sym4", 5)
    with warnings.catch_warnings(action="ignore"):  # Filters may be longer than a level.
        if len(grid) == 1:
            bands = pywt.wavedec(x, "sym4", "periodization", 5)
        else:
            smooth, *details = pywt.wavedec2(x, "sym4", "periodization", 5)
            bands = [smooth, *(band for level in details for band in level)]
    coef, x = np.hstack([band.reshape(lanes, -1) for band in bands]), x.reshape(lanes, -1)
    np.testing.assert_allclose(B.apply_adjoint(x), coef, atol=1e-10)
    np.testing.assert_allclose(B.apply(coef), x, atol=1e-9)


@pytest.mark.parametrize("boundary", ["periodic", "cut"])
def test_a_large_batch_of_an_odd_length_is_transformed_as_its_rows_are(boundary):
    B, rng = jd.Wavelet(61, "db3", 3, boundary=boundary), np.random.default_rng(0)
    for product, length in zip((B.apply_adjoint, B.apply), B.shape, strict=True):
        rows = rng.standard_normal((2 * LANES, length))
        np.testing.assert_allclose(product(rows)[:3], product(rows[:3]), atol=1e-12)
