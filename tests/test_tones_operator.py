"""`Tones` as an operator, against its matrix written out."""

import jax
import numpy as np
import pytest

import jaxdantzig as jd


def matrix(p, low, high):
    frequencies = np.arange(2 * p + 1) / (4 * p)
    frequencies = frequencies[(low - 1e-12 <= frequencies) & (frequencies <= high + 1e-12)]
    phases = 2 * np.pi * np.outer(np.arange(p) - p // 2, frequencies)
    cosines, sines = np.cos(phases), np.sin(phases)
    atoms = np.hstack([cosines, sines[:, np.abs(sines).max(0) > 1e-9]])
    return atoms / np.linalg.norm(atoms, axis=0)


@pytest.mark.parametrize(
    ("p", "band"), [(1, None), (2, None), (13, None), (36, (40, 170)), (13, (0, 9))]
)
def test_products_and_energies_are_those_of_the_matrix(p, band):
    op, rng = jd.Tones(p, band, 360), np.random.default_rng(p)
    expected = matrix(p, *np.divide(band or (0, 180), 360))
    v, u = (rng.normal(size=(3, size, 2)) @ [1, 1j] for size in expected.shape[::-1])
    w = rng.random(p)
    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(lambda v, u, w: (op.apply(v), op.apply_adjoint(u), op.energies(w)))(v, u, w)
    for value, right in zip(found, (v @ expected.T, u @ expected, w @ expected**2), strict=True):
        np.testing.assert_allclose(value, right, atol=1e-12)
    assert (op @ np.ones(op.shape[1], np.float32)).dtype == np.float32


def test_a_band_between_two_frequencies_gets_the_nearer():
    np.testing.assert_allclose(
        jd.Tones(8, (0.13, 0.131)).to_dense(), matrix(8, 0.125, 0.125), 0, 1e-12
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((64, (40, 170)), "Give rate"),
        ((64, (40, 190), 360), "half the sampling rate"),
        ((64, (70, 40), 360), "70 is above 40"),
        ((64, (-1, 40), 360), "band must not be negative"),
        ((64, 50, 360), "a pair"),
        ((64, None, 0), "rate must be above 0"),
        (((8, 8),), "must be a length"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jd.Tones(*arguments)
