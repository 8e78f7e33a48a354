"""Bad input is refused by every entry point, with the argument and the cause named."""

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from tests.cases import N, Q, sparse_problem

X, y, delta, _ = sparse_problem()

ENTRIES = {
    "solve": lambda X, y, **options: jd.solve(X, y, delta, **options),
    "separate": lambda X, y, **options: jd.separate(X, y, sigma=0.05, **options),
    "path": lambda X, y, **options: jd.path(X, y, [delta], **options),
    "history": lambda X, y, **options: jd.poa_history(X, y, delta, steps=3, **options),
    "delta_max": jd.delta_max,
}
every_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)


def spoil(array, value):
    array = array.copy()
    array.flat[5] = value
    return array


@every_entry
@pytest.mark.parametrize(
    ("X", "y", "options", "message"),
    [
        (X.T, y, {}, "X looks transposed"),
        (X, y[:-1], {}, f"X has shape .* y has {N - 1}"),
        (X, y, {"dictionary": jd.DCT(Q + 1)}, f"dictionary.* {Q + 1} .*X has {Q} columns"),
        (X, y, {"dictionary": np.ones((5, Q))}, "dictionary looks transposed"),
        (None, y, {"dictionary": jd.DCT(Q)}, f"y has {N} samples"),
        (X, np.stack([y, y], 1), {}, r"y has shape.*jax.vmap.*in_axes=1"),
        (X, np.stack([y, y]), {}, r"y has shape.*jax.vmap.*in_axes=0"),
        (X, [], {}, "y is empty"),
        (X, np.ma.masked_array(y, y > 0), {}, "y .*Mask"),
        (spoil(X, np.nan), y, {}, "X must be finite"),
        (X, spoil(y, np.inf), {}, "y must be finite"),
        (X, y, {"dictionary": spoil(np.eye(Q), np.nan)}, "dictionary must be finite"),
    ],
)
def test_bad_data(entry, X, y, options, message):
    # Traced, the values are scanned without the cost of compiling a solver.
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: entry(X, y, **options))


def test_an_eager_solve_names_the_argument_that_is_not_finite():
    with pytest.raises(ValueError, match="X must be finite"):
        jd.solve(spoil(X, np.inf), y, delta)
    with pytest.raises(ValueError, match="y must be finite"):
        jd.solve(X, spoil(y, np.nan), delta)


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_data_whose_squares_leave_the_dtype_is_refused(scale):
    with pytest.raises(ValueError, match="Rescale"):
        jd.solve(X * scale, y, delta)


@pytest.mark.parametrize("entry", ["solve", "separate", "path"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(Q)}, "weights must not be negative"),
        ({"weights": spoil(np.ones(Q), np.nan)}, "weights must be finite"),
        ({"weights": np.ones(Q) * 1j}, "weights must be real"),
        ({"weights": np.ones(3)}, f"weights has shape .* {Q} atoms"),
        ({"column_norms": -np.ones(Q)}, "column_norms must not be negative"),
        ({"tol": -1}, "tol must not be negative"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
        ({"max_steps": -1}, "max_steps must not be negative"),
    ],
)
def test_bad_options(entry, options, message):
    with pytest.raises(ValueError, match=message):
        ENTRIES[entry](X, y, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.solve(X, y, -1), "delta must not be negative"),
        (lambda: jd.solve(X, y, np.nan), "delta must be finite"),
        (lambda: jd.solve(X, y, None), "delta must be one real number"),
        (lambda: jd.solve(X, y, [1, 2]), "delta must be one number.*jd.path"),
        (lambda: jd.solve(X, y, 1, method="poa"), "method must be"),
        (lambda: jd.solve(X, y + 0j, 1, method=jd.ADM()), "ADM is for real data"),
        (lambda: jd.separate(X, y, jd.Fourier(Q), method=jd.ADM()), "ADM is for real data"),
        (lambda: jd.solve(X, y, 1, init=y), "init must be an earlier Solution"),
        (lambda: jd.solve(X, y, 1, init=jd.Solution(*[y] * 7)), f"init .* {Q} atoms"),
        (lambda: jd.separate(X, y, sigma=-1), "sigma must not be negative"),
        (lambda: jd.separate(X, y, delta=np.inf), "delta must be finite"),
        (lambda: jd.separate(X, y, refit="ols"), "refit must be"),
        (lambda: jd.path(X, y, [1, -1]), "deltas must not be negative"),
        (lambda: jd.path(X, y, []), "deltas must be a vector"),
        (lambda: jd.path(X, y, min_ratio=2), "min_ratio must be at most 1"),
        (lambda: jd.path(X, y, num=0), "num must be at least 1"),
        (lambda: jd.path(X, y, num=10**9), "too large"),
        (lambda: jd.POA(alpha=0), "alpha must be above 0"),
        (lambda: jd.POA(eta=0), "eta must be at least 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: jd.separate(None, y, [jd.DCT(8), jd.Identity(8)]), "with Dictionary"),
        (lambda y: jd.separate(None, y, {"tones": jd.DCT(8)}), "with Dictionary"),
        (lambda y: jd.separate(y, jd.DCT(8)), "pass None as X"),
        (lambda y: jd.separate(None, y, sigma="auto"), "'auto'. Leave it out"),
        (lambda y: jd.solve(None, y, "auto"), "'auto'. Only `separate`"),
        (lambda y: jd.separate(None, y * np.nan, observed=y > 0), "count as observed"),
        (lambda y: jd.Gabor(8, 4.0), "must be an integer, not 4.0"),
    ],
)
def test_likely_slips_are_told_the_way_out(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones(8))


def test_an_infeasible_result_prints_no_atoms():
    with pytest.warns(jd.ConvergenceWarning):
        assert "atoms: 0 of 2" in repr(jd.solve_gram(np.ones((2, 2)), [1.0, -1.0], 0.1))
