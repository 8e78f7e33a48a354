"""`path` against HiGHS and against `solve`."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdantzig as jd
from experiments import oracles
from jaxdantzig import plots
from tests.cases import sparse_problem


@pytest.mark.core
def test_the_default_grid_is_certified_and_warm_started():
    X, y, _, _ = sparse_problem(0, 100, 400, atoms=30)
    path = jd.path(X, y, num=20, min_ratio=1e-3)
    np.testing.assert_allclose(path.deltas, jd.delta_max(X, y) * np.geomspace(1, 1e-3, 20))
    assert path.coef.shape == (20, 400)
    assert path.converged.all()
    assert not path.coef[0].any()
    for delta, coef, dual in zip(
        *map(np.asarray, (path.deltas, path.coef, path.dual)), strict=True
    ):
        assert oracles.check(X, y, delta, coef, dual).error < 1e-6
    # From nothing, each atom would take a pivot at the least.
    assert path.steps[-1] < np.count_nonzero(path.coef[-1])
    assert "20 CONVERGED" in repr(path)
    silence = jd.path(X, 0 * y, num=20)
    assert silence.converged.all()
    assert not silence.coef.any()
    with pytest.warns(jd.ConvergenceWarning, match="of 20 deltas"):
        jd.path(X, y, num=20, max_steps=1)


def test_a_fine_grid_on_a_wide_design_needs_only_a_few_pivots_a_point():
    """Here the one violated atom is often idle in the working set, and must not be exchanged."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((40, 2000)), rng.standard_normal(40)
        X[30:] = y[30:] = 0
        assert jd.path(X, y, num=100, max_steps=200).converged.all()


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_deltas_in_any_order_with_derivatives(is_complex):
    X, y, _, _ = sparse_problem(is_complex=is_complex)
    deltas = np.array([0.1, 50, 0, 0.5, 0.1, np.nan])
    path, slope = jax.jvp(jax.jit(lambda d: jd.path(X, y, d)), (deltas,), (np.ones(6),))
    np.testing.assert_array_equal(path.converged, [1, 1, 1, 1, 1, 0])
    for row, delta in enumerate(deltas[:-1]):
        np.testing.assert_allclose(path.coef[row], jd.solve(X, y, delta).coef, atol=1e-8)
    difference = (jd.solve(X, y, 0.5 + 1e-6).coef - jd.solve(X, y, 0.5 - 1e-6).coef) / 2e-6
    np.testing.assert_allclose(slope.coef[3], difference, atol=1e-5)


def test_the_plot_tells_infeasible_deltas_from_failures():
    status = np.array([jd.Status.INFEASIBLE, jd.Status.CONVERGED, jd.Status.MAX_STEPS])
    deltas, coef = np.array([1, 3, 2.0]), np.array([[np.nan], [1], [2]])
    path = jd.Path(deltas, coef, coef, status == 0, status, 0 * deltas, 0 * status, np.ones(1))
    (ax,) = plots.path(path, ax=Figure().subplots()).axes
    assert [t.get_text() for t in ax.get_legend().texts] == ["0", "not converged", "infeasible"]
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [2, 1]
