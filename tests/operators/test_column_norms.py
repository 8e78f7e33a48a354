"""The column norms of XB, by every route, against the norms of the dense product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxdantzig as jd
from jaxdantzig.operators import Dense, as_operator, norms
from jaxdantzig.operators.sensing.gaps import Gaps

KEY = jax.random.key(0)
MATRIX = np.random.default_rng(0).standard_normal((12, 24))
GAP = jd.Mask([0, 0, 1, 23], 24)
SEEN = Gaps(np.arange(24) > 9)


def norms_of(X, B, dtype=np.float64):
    return np.asarray(jax.jit(lambda X, B: norms.column_norms(X, B, dtype))(X, B))


def exact(X, B):
    return np.linalg.norm(np.asarray((X @ B).to_dense()), axis=0)


def blocks():
    return jd.Dictionary(
        spikes=jd.Identity(24),
        tones=2j * jd.Fourier(24).columns([1, 5]),
        steps=jd.Haar(24, levels=1),
        array=MATRIX[:3].T,
    )


PAIRS = {
    "identity": lambda: (jd.Identity(24), blocks()),
    "dense": lambda: (Dense(jnp.asarray(MATRIX + 1j)), blocks()),
    "sparse": lambda: (as_operator(scipy.sparse.csr_array(MATRIX * (MATRIX > 1)), "X"), blocks()),
    "mask": lambda: (-3 * GAP, blocks()),
    "random dct": lambda: (jd.RandomDCT(KEY, 6, 24), blocks()),
    "mask, wavelet": lambda: (GAP, jd.Wavelet(24, "db2", levels=3)),
    "mask, image wavelet": lambda: (GAP, jd.Wavelet((2, 12), "db3", levels=1)),
    "mask, image haar": lambda: (jd.Mask([3, 20], 32), jd.Haar((4, 8), levels=2)),
    "mask, dct": lambda: (jd.Mask([1, 4, 7], 9), jd.DCT(9)),
    "mask, image dct": lambda: (jd.Mask([4, 5, 7], 12), jd.DCT((3, 4))),
    "partial transform": lambda: (GAP @ jd.Haar(24, levels=2).H, jd.Identity(24)),
    "product of blocks": lambda: (jd.Identity(4), GAP @ jd.Fourier(24)),
    "gaps, gabor": lambda: (SEEN, jd.Gabor(24, 8)),
    "gaps in a mask": lambda: (Gaps(np.arange(4) > 0) @ GAP, blocks()),
    "gaps in a matrix": lambda: (Gaps(np.arange(12) > 4) @ Dense(jnp.asarray(MATRIX)), blocks()),
    "k-space, wavelet": lambda: (GAP @ jd.Fourier((2, 12)).H, jd.Wavelet((2, 12), "db3", levels=1)),
    "k-space, cut wavelet": lambda: (GAP @ jd.Fourier(24).H, jd.Haar(24, levels=4)),
    "k-space, stationary": lambda: (GAP @ jd.Fourier(24).H, jd.StationaryWavelet(24, "bior2.2")),
    "mask, convolution": lambda: (GAP @ jd.Convolution(MATRIX[0, :3], 24), jd.Identity(24)),
    "mask, long convolution": lambda: (GAP, jd.Convolution(np.eye(40)[18] + np.eye(40)[22], 24)),
    "mask, periodic blur": lambda: (
        GAP @ jd.Convolution(MATRIX[:2, :3], (4, 6), "periodic"),
        jd.Dictionary(a=jd.Haar((4, 6), 1), b=jd.StationaryWavelet((4, 6), "db2", 1)),
    ),
    "function": lambda: (GAP, jd.FunctionOperator(jnp.cumsum, (24, 24))),
}


@pytest.mark.parametrize("name", PAIRS)
def test_norms_are_exact_and_so_are_their_zeros(name):
    X, B = PAIRS[name]()
    ours, expected = norms_of(X, B), exact(X, B)
    assert_allclose(ours, expected, atol=1e-13)
    assert_array_equal(ours == 0, expected < 1e-14)


@pytest.mark.parametrize("name", PAIRS)
def test_norms_take_the_precision_asked_for(name):
    result = jax.eval_shape(lambda X, B: norms.column_norms(X, B, np.complex64), *PAIRS[name]())
    assert result.dtype == np.float32


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_chunks_give_the_same_norms(name, monkeypatch):
    monkeypatch.setattr(norms, "WHOLE_ENTRIES", 0)
    monkeypatch.setattr(norms, "CHUNK_ENTRIES", 60)
    X, B = PAIRS[name]()
    assert_allclose(norms_of(X, B), exact(X, B), atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [4, 300])
def test_the_product_of_centred_rows_has_a_zero_constant_atom(n, dtype):
    X = np.random.default_rng(1).standard_normal((n, 1024))
    X = (X - X.mean(1, keepdims=True)).astype(dtype)
    B = jd.Dictionary(spikes=jd.Identity(1024), tones=jd.DCT(1024))
    M, lengths = jax.jit(norms.product_and_norms)(Dense(X), B)
    expected = np.hstack([X, scipy.fft.dct(X, norm="ortho")])
    assert M.dtype == lengths.dtype == dtype
    assert_allclose(M, expected, atol=100 * np.finfo(dtype).eps)
    assert_allclose(lengths, np.linalg.norm(expected, axis=0), atol=1000 * np.finfo(dtype).eps)
    assert np.flatnonzero(lengths == 0).tolist() == [1024]


def test_derivatives_match_differences_and_are_zero_at_a_zero_column(monkeypatch):
    monkeypatch.setattr(norms, "WHOLE_ENTRIES", 0)
    monkeypatch.setattr(norms, "CHUNK_ENTRIES", 100)
    X = MATRIX * (np.arange(24) > 1)

    def total(X):
        return norms.column_norms(Dense(X), jd.Haar(24, levels=1), X.dtype).sum()

    both = jax.jit(jax.value_and_grad(total))
    gradient, step = np.asarray(both(X)[1]), 1e-6 * X[::-1]
    difference = (both(X + step)[0] - both(X - step)[0]) / 2
    assert_allclose(np.sum(gradient * step), difference, rtol=1e-6)
    assert_array_equal(gradient[:, :2], 0)


def test_probes_estimate_large_norms_and_keep_zeros():
    gains = np.arange(4096.0)
    X = jd.FunctionOperator(
        lambda g, v: jnp.fft.fft(g * v, norm="ortho"), (4096,) * 2, params=gains
    )
    estimate = norms_of(X, jd.Identity(4096))
    ratio = estimate[1:] / gains[1:]
    assert estimate[0] == 0
    assert abs(ratio.mean() - 1) < 0.01
    assert 0.7 < ratio.min() < ratio.max() < 1.35


@pytest.mark.parametrize("build", [jd.Wavelet, jd.StationaryWavelet])
def test_wavelets_in_a_large_k_space_have_exact_norms(build):
    grid, rng = (64, 128), np.random.default_rng(2)
    X, B = jd.Mask(rng.random(grid) < 0.4) @ jd.Fourier(grid).H, build(grid, "db2", 2)
    some = rng.choice(B.shape[1], 30)
    assert_allclose(norms_of(X, B)[some], exact(X, B.columns(some)))


def test_a_large_random_dct_gets_the_norms_of_the_atoms():
    p, some = 2**13, np.arange(0, 2**13, 2**8)
    X, B = jd.RandomDCT(KEY, p // 4, p), 3 * jd.DCT(p)
    assert_allclose(norms_of(X, B), 3)
    assert_allclose(exact(X, B.columns(some)), 3, rtol=0.07)


@pytest.mark.parametrize(
    ("taps", "boundary", "B"),
    [
        ((6,), "zero", jd.Wavelet(61, "db2", 2)),
        ((35,), "reflect", jd.StationaryWavelet(70, "db2", 2, boundary="cut")),
        ((5,), "periodic", jd.Wavelet(61, "db3", 2, boundary="cut")),
        ((3, 4), "zero", jd.StationaryWavelet((5, 14), "db2", 1)),
        ((4, 3), "reflect", jd.Wavelet((17, 6), "db2", 1, boundary="cut")),
    ],
    ids=str,
)
def test_blurred_wavelets_have_exact_norms_at_any_boundary(taps, boundary, B, monkeypatch):
    monkeypatch.delattr(norms, "_without_closed_form")
    real, imaginary = np.random.default_rng(3).normal(size=(2, *taps))
    X = jd.Convolution(real + 1j * imaginary if boundary == "reflect" else real, B.grid, boundary)
    assert_allclose(norms_of(X, B), exact(X, B), atol=1e-10)


def test_too_long_a_kernel_takes_the_general_route(monkeypatch):
    monkeypatch.setattr("jaxdantzig.operators.blurred_norms.MOST_ENTRIES", 100)
    X, B = jd.Convolution(MATRIX[0], 24), jd.Haar(24, 1)
    assert norms.blurred_energies(X, B, np.dtype(float)) is None
    assert_allclose(norms_of(X, B), exact(X, B))


def test_the_estimate_is_exact_for_shifts_and_keeps_what_stands_out():
    p, kernel = 4096, np.hanning(101)
    gains = np.random.default_rng(4).uniform(0.5, 2, p) * (np.arange(p) % 50 > 0)
    blur = jd.Convolution(kernel, p)

    def function(gains, v):  # Column 0, whose gain is 0, is a tone that the blur cannot make.
        return blur.apply(gains * v) + v[0] * jnp.cos(2.0 * jnp.arange(p))

    estimate = norms_of(jd.FunctionOperator(function, (p, p), params=gains), jd.Identity(p))
    expected = gains * np.sqrt(np.convolve(np.ones(p), kernel**2, "same"))
    assert_allclose(estimate[50:-50], expected[50:-50], rtol=1e-10)
    assert_allclose(estimate, [np.sqrt(p / 2), *expected[1:]], rtol=0.2)
