"""Operators that are not written in JAX: SciPy's, PyLops's, and functions with their adjoints."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import jaxdantzig as jd
from jaxdantzig.operators import as_operator
from jaxdantzig.operators.function import rounds_to_single
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.target import Target

RNG = np.random.default_rng(0)
A = RNG.standard_normal((12, 20))
Z = A + 1j * A[::-1]
Y = A[:, [3, 11]] @ [[2, 1], [-1, 3]]


def scipys(matvec=A.__matmul__, rmatvec=A.T.__matmul__):
    return LinearOperator(A.shape, matvec, rmatvec, dtype=float)


def in_numpy(matrix):
    return lambda v: np.dot(matrix, v)


def overwriting(v):
    result = A @ v
    v[:] = 0
    return result


def by_a_loop(v):
    """A @ v, in a way that JAX can trace but not transpose."""

    def add(s):
        return s[0] + 1, s[1] + jnp.asarray(A)[:, s[0]] * v[s[0]]

    return jax.lax.while_loop(lambda s: s[0] < len(v), add, (0, jnp.zeros(12, v.dtype)))[1]


def from_pylops():
    pylops = pytest.importorskip("pylops")
    kept = pylops.Restriction(20, np.arange(12), dtype=complex)
    return kept @ pylops.signalprocessing.FFT(20), scipy.fft.fft(np.eye(20), norm="ortho")[:12]


CASES = {
    "scipy": lambda: (scipys(overwriting), A),
    "integers": lambda: (aslinearoperator(np.tri(12, 20, dtype=int)), np.tri(12, 20)),
    "complex but declared real": lambda: (scipys(in_numpy(Z), in_numpy(Z.conj().T)), Z),
    "pylops": from_pylops,
    "product": lambda: (jd.DCT(12).H @ scipys(), scipy.fft.dct(A, axis=0, norm="ortho")),
    "numpy": lambda: (jd.FunctionOperator(in_numpy(Z), Z.shape, adjoint=in_numpy(Z.conj().T)), Z),
    "numpy with params": lambda: (
        jd.FunctionOperator(np.dot, A.shape, adjoint=lambda a, u: u @ a, params=A),
        A,
    ),
    "loop": lambda: (jd.FunctionOperator(by_a_loop, A.shape, adjoint=lambda u: u @ A), A),
}


@pytest.mark.parametrize("name", CASES)
def test_products_under_jit_and_vmap(name):
    given, matrix = CASES[name]()
    op = as_operator(given, "X")
    forward, backward = jax.jit(jax.vmap(lambda v, u: (op @ v, op.H @ u)))(Z[:2], Y.T)
    assert_allclose(forward, Z[:2] @ matrix.T, atol=1e-12)
    assert_allclose(backward, Y.T @ matrix.conj(), atol=1e-12)
    assert jd.Dictionary(a=2 * op, b=np.eye(12)).is_foreign == (name != "loop")


def test_the_callback_of_other_platforms_gives_the_same(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    op = as_operator(scipys(lambda v: A @ v), "X")
    assert "pure_callback" in str(jax.make_jaxpr(op.apply)(A))
    assert_allclose(jax.vmap(op.apply)(A), A @ A.T)


def test_a_solve_equals_that_of_the_matrix_and_an_exception_comes_through():
    left = [np.inf]

    def product(matrix, v):
        left[0] -= 1
        if left[0] < 0:
            raise OSError("the scanner is off")
        return matrix @ v

    X = scipys(lambda v: product(A, v), lambda u: product(A.T, u))
    solve = jax.jit(jax.vmap(lambda y: jd.solve(X, y, 0.1).coef))
    assert_allclose(solve(Y.T), [jd.solve(A, y, 0.1).coef for y in Y.T], atol=1e-6)
    left[0] = 1
    with pytest.raises(Exception, match="the scanner is off"):
        jax.block_until_ready(solve(Y.T))
    with pytest.raises(OSError, match="the scanner is off"):
        jd.solve(X, Y[:, 0], 0.1)


def test_not_even_a_small_operator_is_made_dense():
    X, B = as_operator(scipys(), "X"), jd.Identity(20)
    assert Design.build(X, B, np.ones(20), float, Target(True, True)).matrix is None


def test_the_same_operator_does_not_recompile_and_float32_stays():
    X = aslinearoperator(A.astype("f4"))
    first, second, other = (jax.tree.structure(as_operator(op, "X")) for op in (X, X, 2 * X))
    assert first == second != other
    assert (as_operator(X, "X") @ np.ones(20, "f4")).dtype == np.float32


@pytest.mark.parametrize("name", ["scipy", "numpy"])
def test_a_derivative_is_refused(name):
    X = CASES[name]()[0]
    with pytest.raises(TypeError, match="derivative through foreign code"):
        jax.eval_shape(jax.grad(lambda y: jd.solve(X, y, 0.1).coef.real.sum()), Y[:, 0])


def test_a_given_adjoint_may_close_over_tracers():
    def total(a):
        op = jd.FunctionOperator(lambda v: a @ v, A.shape, adjoint=lambda u: u @ (2 * a) / 2)
        return (op.H @ Y[:, 0]).sum() + (op @ jnp.ones(20)).sum()

    assert_allclose(jax.jit(jax.grad(total))(A), np.outer(Y[:, 0] + 1, np.ones(20)))


@pytest.mark.parametrize("wrap", [in_numpy, lambda matrix: lambda u: jnp.dot(matrix, u)])
@pytest.mark.parametrize(
    ("matrix", "adjoint", "message"),
    [
        (A, np.linalg.pinv(A), "adjoint fails the dot test"),
        (Z, Z.T, "adjoint fails the dot test"),
        (A, A.T[1:], r"adjoint must map a vector of length 12 to one of length 20.*\(19,\)"),
        (A, Z.T, "adjoint returns complex values"),
        (A, A.T * np.nan, "adjoint must return finite values"),
    ],
)
def test_a_wrong_adjoint_is_named(wrap, matrix, adjoint, message):
    with pytest.raises(ValueError, match=message):
        jd.FunctionOperator(wrap(matrix), A.shape, adjoint=wrap(adjoint))


def test_a_foreign_operator_needs_a_true_adjoint():
    with pytest.raises(TypeError, match="X has no adjoint"):
        jd.solve(scipys(rmatvec=None), Y[:, 0], 0.1)
    with pytest.raises(ValueError, match=r"'own'\.rmatvec fails the dot test"):
        jd.Dictionary(own=scipys(rmatvec=in_numpy(1.01 * A.T)))
    with pytest.raises(TypeError, match="adjoint must be callable"):
        jd.FunctionOperator(in_numpy(A), A.shape, adjoint=A.T)


def test_scipy_takes_our_operators():
    op = jd.Dictionary(a=Z, b=jd.Identity(12))
    theirs, matrix = jd.as_linear_operator(op), np.hstack([Z, np.eye(12)])
    assert isinstance(theirs, LinearOperator) and theirs.dtype == complex
    assert_allclose(lsqr(theirs, Y[:, 0] + 0j, atol=0, btol=0)[0], np.linalg.pinv(matrix) @ Y[:, 0])
    assert_allclose(op.as_linear_operator().H @ Y, matrix.conj().T @ Y)
    assert as_operator(theirs, "X") is op


@pytest.mark.core
@pytest.mark.parametrize("batch", [(20,), (12,), (1,), (2, 20)])
def test_scipy_may_pass_batches_of_rows_and_of_columns(batch):
    theirs, rng = jd.as_linear_operator(Z), np.random.default_rng(0)
    V, U = (rng.standard_normal((*batch, size)) for size in (20, 12))
    # Before 1.18, SciPy's public methods refuse a batch, so there its hooks are called.
    prefix = "" if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0" else "_"
    for name, given, expected in [
        ("matvec", V, V @ Z.T),
        ("rmatvec", U, U @ Z.conj()),
        ("matmat", V.mT, Z @ V.mT),
        ("rmatmat", U.mT, Z.conj().T @ U.mT),
    ]:
        assert_allclose(getattr(theirs, prefix + name)(given), expected, atol=1e-12)
    assert_allclose(theirs @ V.reshape(-1, 20)[:1].T, Z @ V.reshape(-1, 20)[:1].T)


def test_no_two_threads_are_in_foreign_code_at_once():
    buffer = np.zeros(20)

    def through_the_buffer(matrix):
        def product(v):
            buffer[: len(matrix)] = matrix @ v
            time.sleep(0.002)
            return buffer[: len(matrix)]

        return product

    def made(matrix):
        return scipys(through_the_buffer(matrix), through_the_buffer(matrix.T))

    B = jd.Dictionary(a=made(A), b=made(A[::-1]))
    both, whole = jax.jit(lambda u: B.H @ u), np.hstack([A, A[::-1]])
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda u: np.array(both(u)), np.eye(12)))
        list(pool.map(lambda matrix: as_operator(made(matrix), "X"), [A, 2 * A, 3 * A, 4 * A]))
    assert_allclose(found, whole, atol=1e-12)


def test_foreign_code_may_wait_for_other_foreign_code():
    inner = jd.as_linear_operator(jd.Dictionary(a=scipys(), b=scipys()))
    inner.rmatvec(Y[:, 0])
    op = as_operator(2 * inner, "X")
    assert_allclose(op.H @ Y, 2 * np.vstack([A.T, A.T]) @ Y)


@pytest.mark.slow
def test_an_operator_in_single_precision_is_named_as_the_cause():
    X = pytest.importorskip("pylops").FirstDerivative(20, dtype="float32")
    with pytest.warns(jd.ConvergenceWarning, match="X rounds its products to float32.*tol=1e-3"):
        jd.solve(X, A[0], 0.01, max_steps=3000)
    assert jd.solve(X, A[0], 0.01, tol=1e-3).converged
    assert not rounds_to_single(jd.DCT(12) @ scipys(), np.dtype(float))


def test_neither_package_is_imported():
    program = (
        "import sys, jaxdantzig; assert not {'pylops', 'scipy.sparse.linalg'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
