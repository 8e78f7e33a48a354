"""Gabor atoms, and wavelets of every kind and length, against NumPy, SciPy and PyWavelets."""

import functools
import pickle
import warnings

import jax
import numpy as np
import pytest
import pywt
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxdantzig as jd
from jaxdantzig.operators.norms import column_norms


def unit(matrix):
    return matrix / np.linalg.norm(matrix, axis=0)


def gabor_matrix(p, size, hop, power=2):
    count = -(-p // hop)
    first = -(((count - 1) * hop + size - p) // 2)
    blocks = []
    for start in first + hop * np.arange(count):
        j = np.arange(p)[:, None] - start
        window = np.sin(np.pi * (j + 0.5) / size) ** power * ((j >= 0) & (j < size))
        blocks.append(window * np.exp(2j * np.pi * j * np.arange(size) / size))
    return unit(np.hstack(blocks))


def flatten(bands):
    return np.concatenate([np.ravel(band) for band in bands])


def stationary_matrix(name, levels, *grid):
    """PyWavelets takes any periodic signal once it is repeated 2^levels times."""
    wavelet = pywt.Wavelet(name)
    adjoint = pywt.Wavelet("adjoint", [wavelet.rec_lo[::-1], wavelet.rec_hi[::-1]] * 2)
    transform = pywt.swt if len(grid) == 1 else pywt.swt2
    rows = []
    for spike in np.eye(np.prod(grid)):
        tiled = np.tile(spike.reshape(grid), [2**levels] * len(grid))
        bands = transform(tiled, adjoint, levels, trim_approx=True)
        rows.append(flatten(np.array(band)[(..., *map(slice, grid))] for band in bands))
    return unit(np.array(rows))


def wavelet_matrix(name, levels, *grid):
    period = [side + -side % 2**levels for side in grid]
    with warnings.catch_warnings(action="ignore"):  # Filters may be longer than a level.
        bands = pywt.wavedecn(np.zeros(period), name, "periodization", levels)
    _, slices, shapes = pywt.ravel_coeffs(bands)
    order = np.arange(np.prod(period))
    if len(grid) == 2:
        kinds = [level[kind] for level in slices[1:] for kind in ("da", "ad", "dd")]
        order = np.concatenate([order[at] for at in (slices[0], *kinds)])
    atoms = [
        pywt.waverecn(pywt.unravel_coeffs(c, slices, shapes), name, "periodization")
        for c in np.eye(len(order))[order]
    ]
    return np.array([atom[tuple(map(slice, grid))].ravel() for atom in atoms]).T


CASES = {
    "gabor": lambda: (jd.Gabor(32, 8), gabor_matrix(32, 8, 2)),
    "gabor prime": lambda: (jd.Gabor(23, 7, hop=3), gabor_matrix(23, 7, 3)),
    "gabor long window": lambda: (jd.Gabor(5, 32), gabor_matrix(5, 32, 8)),
    "gabor one sample": lambda: (jd.Gabor(1, 1), np.ones((1, 1), complex)),
    "gabor image": lambda: (
        jd.Gabor((5, 7), (4, 9)),
        np.kron(gabor_matrix(5, 4, 1, 1), gabor_matrix(7, 9, 2, 1)),
    ),
    "stationary": lambda: (jd.StationaryWavelet(31, "db2", 2), stationary_matrix("db2", 2, 31)),
    "stationary wrapped": lambda: (jd.StationaryWavelet(6), stationary_matrix("sym4", 3, 6)),
    "stationary image": lambda: (
        jd.StationaryWavelet((5, 6), "bior2.2", 2),
        stationary_matrix("bior2.2", 2, 5, 6),
    ),
    "wavelet prime": lambda: (jd.Wavelet(29, "db2", 3), wavelet_matrix("db2", 3, 29)),
    "haar short": lambda: (jd.Haar(7), wavelet_matrix("haar", 5, 7)),
    "biorthogonal": lambda: (jd.Wavelet(24, "bior4.4", 2), wavelet_matrix("bior4.4", 2, 24)),
    "biorthogonal image": lambda: (
        jd.Wavelet((5, 11), "rbio3.1", 2),
        wavelet_matrix("rbio3.1", 2, 5, 11),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_products_and_norms_equal_those_of_the_matrix(name):
    op, matrix = CASES[name]()
    p = len(matrix)
    rng = np.random.default_rng(0)
    u, v = (rng.standard_normal((2, 1, size)) for size in matrix.shape)
    v = v + 1j * v[::-1]
    seen = np.arange(p // 3 + 1)

    @jax.jit
    def use(op):
        norms = [column_norms(X, op, float) for X in (jd.Identity(p), jd.Mask(seen, p))]
        return op.apply(v), op.apply_adjoint(u), *norms

    forward, backward, whole, masked = use(pickle.loads(pickle.dumps(op)))
    assert (op.shape, op.dtype) == (matrix.shape, matrix.dtype)
    assert_allclose(forward, v @ matrix.T, atol=1e-12)
    assert_allclose(backward, u @ matrix.conj(), atol=1e-12)
    assert_allclose(whole, np.linalg.norm(matrix, axis=0), atol=1e-12)
    assert_allclose(masked, np.linalg.norm(matrix[seen], axis=0), atol=1e-12)
    assert_array_equal(masked == 0, ~matrix[seen].any(axis=0))
    assert np.linalg.matrix_rank(matrix) == p


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_is_kept_under_strict_promotion(name, dtype):
    op, _ = CASES[name]()
    wanted = op.result_dtype(dtype)
    with jax.numpy_dtype_promotion("strict"):
        for apply, size in ((op.apply, op.shape[1]), (op.apply_adjoint, op.shape[0])):
            assert jax.eval_shape(apply, jax.ShapeDtypeStruct((size,), dtype)).dtype == wanted
        assert jax.eval_shape(op.energies, np.ones(op.shape[0], "f4")).dtype == np.float32


def test_gabor_coefficients_are_scipys_short_time_transform():
    x = np.random.default_rng(1).standard_normal(256)
    window = unit(scipy.signal.windows.cosine(32) ** 2)
    stft = scipy.signal.ShortTimeFFT(window, 8, 1, fft_mode="twosided", phase_shift=None)
    ours = np.reshape(jd.Gabor(256, 32).H @ x, (32, 32))
    assert_allclose(ours[2:-2], stft.stft(x, 2, 30, k_offset=4).T, atol=1e-13)


def test_stationary_coefficients_are_those_of_pywavelets():
    x = np.random.default_rng(2).standard_normal(64)
    expected = flatten(pywt.swt(x, "sym4", 3, trim_approx=True))
    assert_allclose(jd.StationaryWavelet(64, "sym4", levels=3).H @ x, expected, atol=1e-10)


@pytest.mark.parametrize("p", [64, 65, 127])
def test_the_ends_leave_a_gabor_frame_well_conditioned(p):
    assert np.linalg.cond(jd.Gabor(p, 64).to_dense()) < 1.5


@pytest.mark.parametrize("op", [jd.Gabor(23, 7), jd.Gabor((5, 7), 4)])
def test_a_band_of_gabor_atoms_is_closed_under_conjugation(op):
    band = np.flatnonzero((op.frequencies > 0.1) & (op.frequencies < 0.3))
    assert op.columns(band).conjugate_closed
    assert not op.columns(band[1:]).conjugate_closed


@pytest.mark.parametrize("build", [functools.partial(jd.Gabor, window=32), jd.StationaryWavelet])
def test_the_atom_that_matches_a_tone_has_its_frequency(build):
    op = build(256)
    best = np.argmax(np.abs(op.H @ np.cos(2 * np.pi * 3 / 16 * np.arange(256))))
    assert op.frequencies[best] == 3 / 16


@pytest.mark.parametrize("op", [jd.Gabor((9, 8), 4), jd.StationaryWavelet((9, 8), "haar", 2)])
def test_frequency_weights_are_positive_and_grow(op):
    weights = op.frequency_weights()[np.argsort(op.frequencies)]
    assert_allclose(weights.mean(), 1)
    assert 0 < 2 * weights[0] < weights[-1] and np.all(np.diff(weights) >= 0)
    assert_allclose(op.frequency_weights(0), 1)
