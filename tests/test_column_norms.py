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
