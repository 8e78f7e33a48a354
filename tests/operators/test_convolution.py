"""`Convolution` against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxdantzig as jd

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}


def convolved(x, kernel, boundary):
    wide = np.pad(x, [(k, k) for k in kernel.shape], MODES[boundary])
    return signal.convolve(wide, kernel, "same")[tuple(slice(k, -k) for k in kernel.shape)]


def matrix_of(kernel, grid, boundary):
    units = np.eye(np.prod(grid)).reshape(-1, *grid)
    return np.array([convolved(unit, kernel, boundary).ravel() for unit in units]).T


# Kernels that are summed and transformed, even and odd, and longer than twice the signal.
@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    ("taps", "grid", "unit"),
    [((4,), (9,), 1j), ((33,), (40,), 0), ((2, 3), (5, 4), 0), ((11, 4), (3, 7), 1j)],
)
def test_products_and_energies_equal_scipys(taps, grid, unit, boundary):
    rng = np.random.default_rng(0)
    kernel = rng.normal(size=taps) + unit * rng.normal(size=taps)
    matrix = matrix_of(kernel, grid, boundary)
    v, w = rng.normal(size=(2, len(matrix))), rng.random(len(matrix))
    u = v[0] + 1j * v[1]
    use = jax.jit(lambda X: (X.apply(v), X.H @ u, X.energies(jnp.asarray(w))))
    forward, backward, energies = use(jd.Convolution(kernel, grid, boundary))
    assert_allclose(forward, v @ matrix.T, atol=1e-12)
    assert_allclose(backward, matrix.conj().T @ u, atol=1e-12)
    assert_allclose(energies, w @ np.abs(matrix) ** 2, atol=1e-12)


def test_the_boundaries_are_those_of_convolve2d():
    x, kernel = np.random.default_rng(1).normal(size=(2, 4, 5))
    for ours, theirs in zip(MODES, ["fill", "wrap", "symm"], strict=True):
        assert_allclose(convolved(x, kernel, ours), signal.convolve2d(x, kernel, "same", theirs))


@pytest.mark.parametrize("taps", [3, 33])
def test_the_kernel_is_differentiated_and_keeps_float32(taps):
    kernel, x = np.random.default_rng(2).normal(size=(2, 40))
    gradient = jax.jit(jax.grad(lambda k: x @ (jd.Convolution(k, 40, "reflect") @ x)))
    expected = [x @ convolved(x, unit, "reflect") for unit in np.eye(taps)]
    assert_allclose(gradient(kernel[:taps]), expected, atol=1e-12)
    X = jd.Convolution(kernel[:taps].astype("f4"), 40, "reflect")
    for method in (X.apply, X.apply_adjoint, X.energies):
        assert jax.eval_shape(method, x.astype("f4")).dtype == np.float32


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], 8), "kernel is empty"),
        (([1, np.nan], 8), "kernel must be finite"),
        ((np.ones((3, 3)), 64), "as many axes"),
        ((1.0, 8), "as many axes"),
        (([1], 8, "same"), "boundary must be 'zero', 'periodic' or 'reflect'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jd.Convolution(*arguments)
