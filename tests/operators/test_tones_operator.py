"""`Tones` as an operator, against its matrix written out."""

import pickle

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


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 3e-6)])
def test_uneven_times_have_the_products_of_their_matrix(dtype, tol):
    rng = np.random.default_rng(0)
    times = 2_459_000.5 + np.r_[rng.uniform(0, 900, 20), 7, 7]
    op = pickle.loads(pickle.dumps(jd.Tones(times=times, band=(3, 3.2))))
    frequencies = np.array(op.cosines) * op.rate / op.period
    assert isinstance(op, jd.Tones) and 0.22 < np.diff(frequencies)[0] * np.ptp(times) <= 0.25
    np.testing.assert_allclose(frequencies[[0, -1]], [3, 3.2], atol=3e-4)
    phases = 2 * np.pi * np.outer(times - times.min() - np.ptp(times) / 2, frequencies)
    expected = np.c_[np.cos(phases), np.sin(phases), np.full(22, 0.5**0.5)] / 11**0.5
    v, u, w = (rng.random(size).astype(dtype) for size in ((2, op.shape[1]), (2, 22), 22))
    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(lambda op: (op.apply(v), op.apply_adjoint(u), op.energies(w)))(op)
    for value, right in zip(found, (v @ expected.T, u @ expected, w @ expected**2), strict=True):
        assert value.dtype == dtype
        np.testing.assert_allclose(value, right, atol=tol * np.abs(right).max())


def test_integer_times_keep_their_digits():
    counts = np.array([0, 3, 4, 11])
    late, early = (jd.Tones(times=t, band=(0.1, 0.3)) for t in (counts + 2**60, counts))
    np.testing.assert_array_equal(late.ticks, early.ticks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, np.nan, 2]}, "times must be finite.*index \\[1\\]"),
        ({"times": np.arange(3).astype("datetime64[D]")}, "Give dates as numbers"),
        ({"times": np.ma.masked_equal([0, 1, 2], 1)}, "masked entries"),
        ({"times": [3, 3]}, "two different times"),
        ({"times": np.eye(2)}, "must be a vector"),
        ({"times": [0, 1e9]}, "units agree"),
        ({"band": None}, "give band"),
        ({"rate": 2}, "no rate"),
        ({"p": 4}, "there are 3 times"),
        ({"times": None}, "length p, or the times"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jd.Tones(**{"times": [0, 1, 3], "band": (0, 1), **options})


def test_times_that_have_lost_their_digits_are_reported():
    with pytest.warns(UserWarning, match="float32, so rounded to 0.25"):
        jd.Tones(times=np.float32([2_459_000.3, 2_459_009.4]), band=(0, 1))
