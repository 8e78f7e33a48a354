"""Every operator against a matrix built by SciPy, PyWavelets or NumPy."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose

import jaxdantzig as jd
from jaxdantzig.operators import as_operator

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
REAL = RNG.standard_normal((6, 8)) * (RNG.random((6, 8)) < 0.5)
COMPLEX = REAL + 1j * REAL[::-1]
EYE = np.eye(8)


def matrix_of(transform, *grid):
    size = int(np.prod(grid))
    return np.array([transform(unit.reshape(grid)).ravel() for unit in np.eye(size)]).T


def cosines(*grid):
    return matrix_of(functools.partial(scipy.fft.idctn, norm="ortho"), *grid)


def tones(*grid):
    return matrix_of(functools.partial(scipy.fft.ifftn, norm="ortho"), *grid)


def wavedec(x, name, levels):
    with warnings.catch_warnings(action="ignore"):  # Filters may be longer than a level.
        if x.ndim == 1:
            return np.concatenate(pywt.wavedec(x, name, "periodization", levels))
        smooth, *details = pywt.wavedec2(x, name, "periodization", levels)
    return np.concatenate([smooth.ravel(), *map(np.ravel, details)])


def wavelets(name, levels, *grid):
    return matrix_of(lambda x: wavedec(x, name, levels), *grid).T


def random_dct(n, *grid):
    X = jd.RandomDCT(KEY, n, grid)
    return X, (np.prod(grid) / n) ** 0.5 * cosines(*grid).T[np.asarray(X.rows)] * np.array(X.signs)


def running_sum(v):
    return jnp.cumsum(v)


CASES = {
    "identity": lambda: (jd.Identity((2, 4)), EYE),
    "fourier prime": lambda: (jd.Fourier(7), tones(7)),
    "fourier image": lambda: (jd.Fourier((3, 4)), tones(3, 4)),
    "dct 1": lambda: (jd.DCT(1), cosines(1)),
    "dct prime": lambda: (jd.DCT(7), cosines(7)),
    "dct 12": lambda: (jd.DCT(12), cosines(12)),
    "dct image": lambda: (jd.DCT((2, 6)), cosines(2, 6)),
    "haar": lambda: (jd.Haar(96), wavelets("haar", 5, 96)),
    "long filter": lambda: (jd.Wavelet(8, "sym4", levels=3), wavelets("sym4", 3, 8)),
    "wavelet image": lambda: (jd.Wavelet((4, 12), "db3", levels=2), wavelets("db3", 2, 4, 12)),
    "repeated mask": lambda: (jd.Mask([5, 0, 5], 8), EYE[[5, 0, 5]]),
    "random dct": lambda: random_dct(3, 2, 5),
    "dense": lambda: (as_operator(COMPLEX, "X"), COMPLEX),
    "sparse": lambda: (as_operator(scipy.sparse.csc_array(COMPLEX), "X"), COMPLEX),
    "function": lambda: (jd.FunctionOperator(running_sum, (8, 8)), np.tri(8)),
    "complex function": lambda: (jd.FunctionOperator(jnp.fft.ifft, (8, 8)), tones(8) / 8**0.5),
    "algebra": lambda: (
        (1j * (as_operator(REAL, "X") @ jd.Fourier(8)).columns([7, 1, 1])).H / 2,
        (1j * (REAL @ tones(8))[:, [7, 1, 1]]).conj().T / 2,
    ),
    "dictionary": lambda: (
        jd.Dictionary(z=REAL.T, a=jd.Dictionary(b=-jd.Identity(8), a=jd.Fourier(8))),
        np.hstack([REAL.T, -EYE, tones(8)]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_an_operator_equals_its_matrix(name):
    op, matrix = CASES[name]()
    rng = np.random.default_rng(1)
    u, v = (rng.standard_normal((2, 1, size)) for size in matrix.shape)
    u = u + 1j * u[::-1]

    @jax.jit
    def use(op):
        return op.to_dense(), op.apply(v), op.H @ u[0, 0], jd.dot_test(op)

    dense, forward, backward, passed = use(pickle.loads(pickle.dumps(op)))
    assert (op.shape, op.dtype, dense.dtype) == (matrix.shape, matrix.dtype, matrix.dtype)
    assert_allclose(dense, matrix, atol=1e-13)
    assert_allclose(forward, v @ matrix.T, atol=1e-13)
    assert_allclose(backward, matrix.conj().T @ u[0, 0], atol=1e-13)
    assert passed
    assert len(repr(op)) < 120


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
def test_result_dtype_is_that_of_the_products(name, dtype):
    op, _ = CASES[name]()
    for apply, size in ((op.apply, op.shape[1]), (op.apply_adjoint, op.shape[0])):
        result = jax.eval_shape(apply, jax.ShapeDtypeStruct((size,), dtype))
        assert result.dtype == op.result_dtype(dtype)
    if name not in ("dense", "sparse", "algebra", "dictionary"):
        assert jnp.finfo(op.result_dtype(dtype)).bits == jnp.finfo(dtype).bits


def test_single_precision_survives_double_scalars():
    B = jd.Dictionary(a=np.float64(2) * jd.DCT(8), b=jd.Haar(8, 1) * jnp.float64(3))
    result = (as_operator(REAL.astype("f4"), "X") @ B) @ np.ones(16, "f4")
    assert result.dtype == np.float32
    expected = REAL @ (2 * cosines(8) + 3 * wavelets("haar", 1, 8)).sum(1)
    assert_allclose(result, expected, atol=1e-5)


def test_long_transforms_equal_scipy():
    x = np.random.default_rng(2).standard_normal(3 * 2**16)
    ops = jd.DCT(len(x)), jd.Fourier(len(x))
    ours = jax.jit(lambda x: [side @ x for op in ops for side in (op, op.H)])(x)
    references = scipy.fft.idct, scipy.fft.dct, scipy.fft.ifft, scipy.fft.fft
    for result, reference in zip(ours, references, strict=True):
        assert_allclose(result, reference(x, norm="ortho"), atol=1e-12)


@pytest.mark.parametrize("name", ["db2", "coif1", "sym5", "db12", pywt.Wavelet("bior1.1")])
def test_wavelets_equal_pywavelets(name):
    x = np.random.default_rng(3).standard_normal(20)
    W = jd.Wavelet(20, name, levels=2)
    coef, back = jax.jit(lambda x: (W.H @ x, W @ (W.H @ x)))(x)
    assert_allclose(coef, wavedec(x, name, 2), atol=1e-13)
    assert_allclose(back, x, atol=1e-10)


def test_every_orthogonal_family_is_accepted():
    names = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
    assert [jd.Wavelet(32, name).name for name in names] == names


def test_arrays_multiply_from_either_side():
    assert_allclose(REAL @ jd.Fourier(8), REAL @ tones(8), atol=1e-14)
    assert_allclose(jnp.asarray(COMPLEX) @ jd.Fourier(8), COMPLEX @ tones(8), atol=1e-14)
    assert_allclose(jd.Fourier(8) @ REAL.T.tolist(), tones(8) @ REAL.T, atol=1e-14)


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_every_scipy_format_is_read(form):
    op = as_operator(scipy.sparse.coo_matrix(REAL).asformat(form), "X")
    assert op.values.size < REAL.size
    assert_allclose(op @ np.arange(8), REAL @ np.arange(8), atol=1e-14)


def test_repeated_and_padded_sparse_entries_are_summed():
    data, at = np.array([200, 200, 7], np.uint8), np.array([[0, 1], [0, 1], [2, 3]])
    from_scipy = as_operator(scipy.sparse.coo_array((data[:2], at[:2].T), (2, 3)), "X")
    from_jax = jax.jit(lambda X: as_operator(X, "X"))(jax_sparse.BCOO((data, at), shape=(2, 3)))
    for op in (from_scipy, from_jax):
        assert op.to_dense().tolist() == [[0, 400, 0], [0, 0, 0]]
        assert op.energies(jnp.ones(2)).tolist() == [0, 400**2, 0]


@pytest.mark.parametrize("dtype", [np.int8, np.int64])
def test_negative_sparse_indices_count_from_the_end(dtype):
    at = np.array([[-1, 2], [1, -198 if dtype == np.int64 else 2], [0, -1], [-3, 0], [2, 1]], dtype)
    matrix = jax_sparse.BCOO((np.arange(1.0, 6), at), shape=(2, 200))
    expected = np.zeros((2, 200))
    expected[1, 2], expected[0, -1] = 3, 3
    op = jax.jit(lambda X: as_operator(X, "X"))(matrix)
    assert_allclose(op.to_dense(), expected)
    assert_allclose(op.energies(jnp.ones(2)), (expected**2).sum(0))
    if dtype == np.int64:
        assert_allclose(matrix.todense(), expected)


def test_masks_of_an_image():
    image = np.arange(12.0).reshape(3, 4)
    seen = image % 5 < 2
    for mask in (jd.Mask(seen), jd.Mask(seen.ravel(), (3, 4)), jd.Mask(seen.nonzero(), (3, 4))):
        assert_allclose(mask @ image.ravel(), image[seen])


def test_signal_shape_is_kept():
    B = jd.Dictionary(flat=np.ones((12, 1)), image=2 * jd.DCT((3, 4)).columns(slice(2, 5)))
    assert (B.shape, B.signal_shape, B.H.signal_shape) == ((12, 4), (3, 4), (4,))


def test_conjugate_closure():
    F, image = jd.Fourier(8), jd.Fourier((3, 4))
    both = jd.Dictionary(a=jd.DCT(8), b=jd.Dictionary(c=F))
    closed = [F, 2 * F, jd.DCT(8) @ F, both, F.columns([0, 4, 3, 5]), image.columns([5, 11])]
    closed += [both.columns([0, 9, 15]), (2 * F).columns([1, 2, 7]).columns([0, 2])]
    others = [1j * F, F @ F.H, F.columns([1, 2]), F.columns([1, 1, 7]), image.columns([5, 7])]
    others += [both.columns([1, 9]), jax.jit(F.columns)(np.array([1, 7]))]
    assert [op.conjugate_closed for op in closed] == [True] * len(closed)
    assert [op.conjugate_closed for op in others] == [False] * len(others)


def test_a_dictionary_keeps_its_order_through_jit():
    B = jax.jit(lambda B: B)(jd.Dictionary({"z z": jd.DCT(8)}, mapping=REAL.T))
    parts = B.split(np.arange(14))
    assert B.names == tuple(parts) == ("z z", "mapping")
    assert parts["mapping"].tolist() == [8, 9, 10, 11, 12, 13]


def test_only_a_new_structure_recompiles():
    traces = []

    @jax.jit
    def shape_of(op):
        traces.append(op)
        return op.shape

    for k in range(3):
        shape_of(jd.Mask([k, 4], 8) @ (k * jd.Wavelet(8, "db2", levels=1).columns([k, 5])))
        shape_of(jd.RandomDCT(jax.random.key(k), 3, (2, 5)))
        shape_of(jd.FunctionOperator(jnp.multiply, (8, 8), params=EYE[k]))
        for basis in (jd.DCT, jd.Fourier, jd.Identity):
            shape_of(basis(8))
    assert len(traces) == 6


def test_a_traced_index_out_of_range_gives_nan():
    @jax.jit
    @jax.vmap
    def use(at):
        mask, chosen = jd.Mask(at, 8), jd.Identity(8).columns(at)
        return jnp.concatenate([mask @ jnp.arange(8), mask.H @ jnp.ones(2), chosen @ jnp.ones(2)])

    results = use(np.array([[1, 7], [1, 8], [-1, 2], [2**32 + 1, 2]]))
    assert_allclose(results[0], [1, 7, *EYE[1] + EYE[7], *EYE[1] + EYE[7]])
    assert np.isnan(results[1:]).all()


def test_random_dct_draws_under_vmap():
    X = jax.jit(jax.vmap(lambda key: jd.RandomDCT(key, 16, 64).to_dense()))(jax.random.split(KEY))
    assert_allclose(X @ X.mT, [4 * np.eye(16)] * 2, atol=1e-13)
    assert not np.allclose(X[0], X[1])


@pytest.mark.parametrize("sensing", [jd.gaussian_sensing, jd.bernoulli_sensing])
@pytest.mark.parametrize(("options", "dtype"), [({}, np.float64), ({"dtype": "f4"}, np.float32)])
def test_random_matrices_have_unit_columns(sensing, options, dtype):
    X = np.asarray(sensing(KEY, 100, 60, **options))
    assert (X.shape, X.dtype) == ((100, 60), dtype)
    assert_allclose(np.linalg.norm(X, axis=0), 1, rtol=1e-5)
    assert abs(X.mean()) < 0.005
    assert np.abs(np.triu(X.T @ X, 1)).max() < 0.5


@pytest.mark.parametrize("closure", [False, True])
def test_a_function_is_differentiated_through_its_leaves(closure):
    def blur(kernel, v):
        return jnp.convolve(v, kernel, "valid")

    @jax.custom_batching.sequential_vmap
    def opaque(op):
        return op.H @ jnp.ones(6)

    def build(kernel):
        if closure:
            return jd.FunctionOperator(lambda v: blur(kernel, v), (6, 8))
        return jd.FunctionOperator(blur, (6, 8), params=kernel)

    kernels = REAL[:2, :3] + 1
    adjoints = jax.jit(jax.vmap(lambda kernel: opaque(build(kernel))))(kernels)
    assert_allclose(adjoints, [np.convolve(np.ones(6), kernel[::-1]) for kernel in kernels])
    gradient = jax.jit(jax.grad(lambda kernel: (build(kernel) @ jnp.arange(8)).sum()))(kernels[0])
    assert_allclose(gradient, [27, 21, 15])


def test_a_function_of_fixed_dtype_takes_any_data():
    def twice(v):
        return jax.lax.mul(v, np.float32(2))

    result = jd.FunctionOperator(twice, (2, 2), dtype=np.float32).H @ np.array([1j, 2])
    assert (result.dtype, result.tolist()) == (np.complex128, [2j, 4])


def test_the_dot_test_catches_a_wrong_adjoint():
    @jax.tree_util.register_static
    class Wrong(jd.Operator):
        shape = (8, 8)
        apply = apply_adjoint = staticmethod(jnp.cumsum)

    assert not jd.dot_test(Wrong(), key=KEY)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_product_with_a_sparse_matrix_is_an_operator(form):
    assert_allclose((jd.DCT(8) @ form(REAL.T)).to_dense(), cosines(8) @ REAL.T, atol=1e-14)
    assert_allclose((form(REAL) @ jd.DCT(8)).to_dense(), REAL @ cosines(8), atol=1e-14)


@pytest.mark.parametrize("function", [jnp.diag, lambda v: jnp.diag(v).ravel()])
def test_a_function_can_make_an_image(function):
    op = jd.FunctionOperator(function, (9, 3), signal_shape=(3, 3))
    assert jd.Dictionary(a=op, b=jd.Identity(9)).signal_shape == (3, 3)
    assert_allclose(op.to_dense(), np.eye(9)[:, ::4])


@pytest.mark.parametrize("closure", [False, True])
def test_the_products_of_a_function_ask_for_the_highest_precision(closure):
    @jax.jit
    def mix(matrix, v):
        return jnp.convolve(matrix @ v, matrix[0, :3], "same")

    def use(matrix, v):
        op = jd.FunctionOperator(mix, (6, 8), params=matrix)
        op = jd.FunctionOperator(lambda v: mix(matrix, v), (6, 8)) if closure else op
        return op.apply_adjoint(op.apply(v))

    lines = jax.jit(use).lower(REAL, EYE[0]).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line or "convolution" in line]
    assert len(products) >= 4
    assert all("HIGHEST" in line for line in products)
