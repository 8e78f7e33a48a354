"""Unusual and bad input to arrays and operators."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import pywt
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxdantzig as jd
from jaxdantzig.operators import as_operator
from jaxdantzig.support.arrays import as_array, matmul, require_finite

KEY = jax.random.key(0)
CLEAN = np.array([[1.0, 0.0, 200.0], [3.0, 4.0, 255.0]])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (np.ndarray.tolist, "f8"),
        (np.matrix, "f8"),
        (np.asfortranarray, "f8"),
        (np.ma.array, "f8"),
        (pd.DataFrame, "f8"),
        (lambda a: pd.DataFrame(a).convert_dtypes(), "f8"),
        (lambda a: np.broadcast_to(a, a.shape), "f8"),
        (lambda a: a.astype(object), "f8"),
        (lambda a: a.astype(complex).astype(object), "c16"),
        (lambda a: a.astype(">f8"), "f8"),
        (lambda a: a.astype(">c8"), "c8"),
        (lambda a: a.astype(np.uint8), "f8"),
        (lambda a: a.astype(np.float16), "f4"),
        (lambda a: a.astype(np.longdouble), "f8"),
        (lambda a: a.astype(jnp.bfloat16), "f4"),
        (lambda a: jnp.asarray(a, jnp.int16), "f8"),
    ],
)
def test_array_likes_give_the_clean_array(convert, dtype):
    array = as_array(convert(CLEAN), "X")
    assert isinstance(array, jax.Array)
    assert array.dtype == dtype
    assert_array_equal(array, CLEAN)


def test_huge_integers_and_lists_of_tracers_convert():
    assert as_array([2**70, True], "y").tolist() == [2.0**70, 1.0]
    assert jax.jit(lambda x: as_array([x, 2], "y"))(1).tolist() == [1.0, 2.0]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (np.ma.masked_equal(CLEAN, 0), "masked.*Mask"),
        (list(np.ma.masked_equal(CLEAN, 0)), "masked.*Mask"),
        ([[1, 2], [3]], "rectangular"),
        ([["1", "2"]], "numbers"),
        (pd.DataFrame({"a": [1], "b": ["2"]}), "numbers.*str"),
        (pd.DataFrame({"a": [1, None], "b": [1, 2]}, dtype="Int64"), "missing"),
        (np.zeros((2, 2), "m8[s]"), "numbers"),
        ({"a": 1}, "numbers.*dict"),
        (CLEAN[0], r"matrix.*\(3,\)"),
        (CLEAN[:0], "at least one row"),
        (CLEAN[None], "vmap"),
        (np.cumsum, "FunctionOperator"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(value, cause):
    with pytest.raises((TypeError, ValueError), match=f"^X .*{cause}"):
        as_operator(value, "X")


def test_require_finite_sees_concrete_leaves_only():
    B = jd.Dictionary(a=jd.Mask([0, 1], 3), b=np.where(CLEAN == 4, np.inf, CLEAN))
    with pytest.raises(ValueError, match=r"B must be finite.*\[1, 1\]"):
        require_finite(B, "B")
    assert jax.jit(lambda B: require_finite((B, KEY), "B"))(B) is None


def test_matmul_never_makes_a_real_matrix_complex():
    z = np.array([1j, 2, 3 - 1j])
    for a, b in ((CLEAN, z), (z, CLEAN.T)):
        assert_allclose(matmul(a, b), a @ b)
        products = [e for e in jax.make_jaxpr(matmul)(a, b).eqns if "precision" in e.params]
        assert [e.outvars[0].aval.dtype for e in products] == [np.float64] * 2
        assert all("HIGHEST" in str(e.params["precision"]) for e in products)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.DCT(0), "p must be at least 1"),
        (lambda: jd.Fourier(8.0), "p must be an integer"),
        (lambda: jd.Identity(()), "p must be a length or a shape"),
        (lambda: jd.Haar(1000, levels=11), "too many for a length of 1000. Use levels=10 or"),
        (lambda: jd.Haar(32, levels=0), "levels must be at least 1"),
        (lambda: jd.Haar(32, levels=10**9), "levels=5 or fewer"),
        (lambda: jd.Wavelet(32, pywt.Wavelet("w", [[0, 0]] * 4)), "zero or not finite"),
        (lambda: jd.StationaryWavelet((9, 4), "haar", 3), "side of 4. Use levels=2 or fewer"),
        (lambda: jd.StationaryWavelet((9, 1), "haar", 1), "axis of length 1"),
        (lambda: jd.Gabor(32, 8, hop=9), "hop=9 exceeds window=8"),
        (lambda: jd.Gabor(32, 0), "window must be at least 1"),
        (lambda: jd.Gabor(32, "hann"), "window must be an integer"),
        (lambda: jd.Gabor(32, np.hanning(8)), "window must be a number of samples"),
        (lambda: jd.Wavelet(32, "morl"), "not a discrete wavelet"),
        (lambda: jd.Mask([0, 8], 8), "8 is out of range"),
        (lambda: jd.Mask([-1], 8), "-1 is out of range"),
        (lambda: jd.Mask(([0, 1], [0, 4]), (3, 4)), "4 is out of range"),
        (lambda: jd.Mask([0.5], 8), "indices must be integers"),
        (lambda: jd.Mask([], 8), "indices is empty"),
        (lambda: jd.Mask([[0, 1]], 8), "indices must be a vector"),
        (lambda: jd.Mask([True, False], 8), "boolean mask of shape"),
        (lambda: jd.Mask([0, 1]), "needs p"),
        (lambda: jax.jit(jd.Mask)(np.ones(8, bool)), "traced boolean mask"),
        (lambda: jd.DCT(8).columns([8]), "8 is out of range"),
        (lambda: jd.DCT(8) @ np.ones(7), r"\(8, 8\) and \(7,\)"),
        (lambda: jd.DCT(8) @ jd.DCT(7), r"\(8, 8\) and \(7, 7\)"),
        (lambda: jd.DCT((2, 4)).H @ np.ones((2, 4)), "ravel"),
        (lambda: jd.DCT(8) * np.ones(8), "Use @"),
        (lambda: jd.DCT(8) / 0, "by zero"),
        (lambda: jd.DCT(2**20).to_dense(), "8,192.0 GiB.*limit is 4 GiB"),
        (lambda: jd.Dictionary(), "empty"),
        (lambda: jd.Dictionary(jd.DCT(8)), "name for each block"),
        (lambda: jd.Dictionary(jd.DCT(8), jd.DCT(8)), "name for each block"),
        (lambda: jd.Dictionary({"a": CLEAN}, a=CLEAN), "two blocks named 'a'"),
        (lambda: jd.Dictionary(a=jd.DCT(8), b=CLEAN), "height.*'a': 8, 'b': 2"),
        (lambda: jd.Dictionary(a=jd.DCT((2, 4)), b=jd.DCT((4, 2))), "image shape"),
        (lambda: jd.Dictionary(a=jd.DCT), "block 'a'"),
        (lambda: jd.Dictionary(a=CLEAN).split([1, 2]), "coef must have"),
        (lambda: jd.RandomDCT(KEY, 9, 8), "n must be at most p"),
        (lambda: jd.RandomDCT(0, 4, 8), "key must be"),
        (lambda: jd.gaussian_sensing(KEY, 10**6, 10**6), "too large"),
        (lambda: jd.bernoulli_sensing(KEY, 2, 2, dtype=int), "dtype must be"),
        (lambda: jd.FunctionOperator(jnp.cumsum, (7, 8)), r"returned \(8,\)"),
        (lambda: jd.FunctionOperator(jnp.cumsum, 8), "shape must be"),
        (lambda: jd.FunctionOperator(np.fft.fft, (8, 8)), "jax.numpy"),
        (lambda: jd.FunctionOperator(lambda v: v + 1, (8, 8)), "must be linear"),
        (
            lambda: jd.FunctionOperator(jnp.fft.rfft, (5, 8)),
            "accept complex.*For jnp.fft.rfft",
        ),
        (lambda: jd.FunctionOperator(jnp.diag, (9, 3)), r"pass signal_shape=\(3, 3\)"),
        (lambda: jd.FunctionOperator(jnp.diag, (9, 3), signal_shape=(2, 4)), "must hold.* 9 "),
        (lambda: jd.FunctionOperator(jnp.fft.fft2, (4, 4)), "Reshape it inside"),
        (lambda: jd.Mask(np.eye(3, dtype=int)), "needs p.*indices != 0"),
        (lambda: jd.Mask(np.eye(3, dtype=int), (3, 3)), "vector.*indices != 0"),
        (lambda: jd.Mask([0.0, 1.0, 1.0], 3), "integers.*indices != 0"),
        (lambda: jd.Mask([0, 255, 255], 3), "out of range.*indices != 0"),
        (lambda: jd.DCT(8) @ scipy.sparse.eye_array(7), r"\(8, 8\) and \(7, 7\)"),
        (lambda: jd.Gabor(32, 8).frequency_weights(-1), "power must"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=message):
        call()


@pytest.mark.parametrize("build", [jd.Mask, lambda at, p: jd.DCT(p).columns(at)])
@pytest.mark.parametrize(
    ("indices", "p"),
    [
        ([1, 0, 1], 3),
        (jnp.ones(5, int), 5),
        (np.arange(300, dtype=int) % 2 * 255, 300),
        (pd.Series([0, 1] * 4), 64),
        (np.arange(12) % 2, (3, 4)),
    ],
)
def test_integers_that_look_like_a_mask_are_warned_of(build, indices, p):
    with pytest.warns(UserWarning, match="looks like a mask.*indices != 0") as caught:
        op = build(indices, p)
    assert caught[0].filename == __file__
    assert_array_equal(op.selection.indices, indices)


def test_ordinary_positions_give_no_warning():
    rows_and_columns = np.arange(8) // 4, np.arange(8) % 4
    cases = [([1, 0], 2), ([0, 1, 1], 9), (range(9), 9), (np.arange(9) < 2, 9)]
    with warnings.catch_warnings(action="error"):
        counts = [jd.Mask(*case).shape[0] for case in [*cases, (rows_and_columns, (8, 4))]]
    assert counts == [2, 3, 9, 2, 8]
