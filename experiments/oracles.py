"""The Dantzig selector by HiGHS and by Clarabel, and a check of any answer, all without JAX.

The problem is min sum_j w_j |c_j| subject to |M_j^H (M c - y)| <= delta ||M_j|| for every j.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from experiments.problems import delta_max


class OracleError(RuntimeError):
    """An outside solver did not reach an optimum."""


class Check(NamedTuple):
    """How good an answer is. Without a dual point, its two measures are 0."""

    objective: float
    infeasibility: float
    dual_infeasibility: float = 0.0
    gap: float = 0.0

    @property
    def error(self) -> float:
        """The certificate, NaN if any of its parts is."""
        return float(np.max([self.infeasibility, self.dual_infeasibility, self.gap]))


class Scaled(NamedTuple):
    """min cost . |x| subject to |G^H r| <= delta and G x + r = z, where G has unit columns.

    Stating the residual r keeps the q x q Gram matrix and its squared condition number out.
    """

    G: np.ndarray
    z: np.ndarray
    delta: float
    cost: np.ndarray
    live: np.ndarray
    unit: np.ndarray

    def coef(self, x: np.ndarray) -> np.ndarray:
        """Undo the scaling; all-zero columns get the coefficient 0."""
        coef = np.zeros(self.live.size, x.dtype)
        coef[self.live] = x * self.unit
        return coef


def _double(array: ArrayLike) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(np.result_type(array, np.float64), copy=False)


def _weights(weights: ArrayLike | None, q: int) -> np.ndarray:
    return np.ones(q) if weights is None else np.broadcast_to(_double(weights), (q,))


def _has_dependent_rows(G: np.ndarray) -> bool:
    n, q = G.shape
    return bool(n > q or np.linalg.matrix_rank(G @ G.conj().T, hermitian=True) < n)


def scaled(M: ArrayLike, y: ArrayLike, delta: float, weights: ArrayLike | None = None) -> Scaled:
    """Bring the columns, the data and the costs to order 1, as absolute tolerances assume."""
    M, y = _double(M), _double(y)
    norms = np.linalg.norm(M, axis=0)
    live = norms > 0
    G = M[:, live] / norms[live]
    if G.size and (delta == 0 or _has_dependent_rows(G)):
        # Only the part of y in the range of G matters, and there G^H r = 0 means r = 0.
        left, values, right = np.linalg.svd(G, full_matrices=False)
        rank = np.count_nonzero(values > 1e-12 * values[0])
        G, y = values[:rank, None] * right[:rank], left[:, :rank].conj().T @ y
    size = float(np.abs(G.conj().T @ y).max(initial=0)) or 1.0
    cost = _weights(weights, live.size)[live] / norms[live]
    if cost.any():
        cost = cost / np.sqrt(cost.max() * cost[cost > 0].min())
    G = G.astype(np.result_type(G, y), copy=False)
    return Scaled(G, y.astype(G.dtype) / size, float(delta) / size, cost, live, size / norms[live])


def highs(
    M: ArrayLike, y: ArrayLike, delta: float, weights: ArrayLike | None = None, *, tol: float = 1e-9
) -> np.ndarray:
    """The optimal coefficients of a real problem, by the simplex method."""
    problem = scaled(M, y, delta, weights)
    if np.iscomplexobj(problem.G):
        raise ValueError("HiGHS solves real problems only: use clarabel for complex M or y")
    G, (n, q) = sparse.csc_array(problem.G), problem.G.shape
    if q == 0:
        return problem.coef(np.zeros(0))
    # The variables are the positive and negative parts of x, then r, then G^T r.
    rows = sparse.block_array(
        [[G, -G, sparse.eye_array(n), None], [None, None, G.T, -sparse.eye_array(q)]]
    )
    residual = (None, None) if delta > 0 else (0, 0)
    result = linprog(
        np.concatenate([problem.cost, problem.cost, np.zeros(n + q)]),
        A_eq=rows,
        b_eq=np.concatenate([problem.z, np.zeros(q)]),
        bounds=[(0, None)] * (2 * q) + [residual] * n + [(-problem.delta, problem.delta)] * q,
        method="highs-ds",
        options={
            "presolve": False,
            "primal_feasibility_tolerance": tol,
            "dual_feasibility_tolerance": tol,
        },
    )
    if not result.success:
        raise OracleError(f"HiGHS: {result.message}")
    return problem.coef(result.x[:q] - result.x[q : 2 * q])


class Conic(NamedTuple):
    """min cost . v subject to b - A v in {0}^equalities x (second-order cones of equal size)."""

    cost: np.ndarray
    A: Any
    b: np.ndarray
    equalities: int
    cones: int
    cone_size: int
    units: np.ndarray

    def x(self, v: ArrayLike) -> np.ndarray:
        """The x of the scaled problem within a solution v."""
        x = np.asarray(v)[: self.units.size] * self.units
        return x.view(complex) if self.cone_size == 3 else x


def conic(problem: Scaled, ceiling: float = np.inf) -> Conic:
    """The cone program in (x, r, u), with |x_j| <= u_j; a complex number is two adjacent reals.

    Atoms that cost more than `ceiling` are measured in units small enough to cost just that.
    """
    G, (n, q) = problem.G, problem.G.shape
    width = 2 if np.iscomplexobj(G) else 1
    if width == 2:
        G = np.kron(G.real, np.eye(2)) + np.kron(G.imag, [[0, -1], [1, 0]])
    units = np.repeat(1 / np.maximum(problem.cost / ceiling, 1), width)
    head = sparse.kron(sparse.eye_array(q), np.eye(width + 1)[:, :1], format="csr")
    tail = sparse.kron(sparse.eye_array(q), np.eye(width + 1)[:, 1:], format="csr")
    # A cone of radius 0 has no interior, so at delta = 0 r leaves the equalities instead.
    residual = sparse.eye_array(n * width) * (problem.delta > 0)
    rows = [[sparse.csc_array(G * units), residual, None], [-tail, None, -head]]
    b = [np.ascontiguousarray(problem.z).view(float), np.zeros(head.shape[0])]
    if problem.delta > 0:
        rows.append([None, -tail @ sparse.csc_array(G.T), None])
        b.append(head @ np.full(q, problem.delta))
    cost = np.minimum(problem.cost, ceiling)
    cost = np.concatenate([np.zeros((q + n) * width), cost / (cost.max() or 1)])
    A = sparse.csc_matrix(sparse.block_array(rows))
    return Conic(cost, A, np.concatenate(b), n * width, q * (len(rows) - 1), width + 1, units)


def _interior_point(form: Conic, tol: float) -> list[float]:
    import clarabel as api

    settings = api.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    cones = [api.ZeroConeT(form.equalities)] + [api.SecondOrderConeT(form.cone_size)] * form.cones
    quadratic = sparse.csc_matrix((form.cost.size, form.cost.size))
    # On degenerate problems the last digits can be out of reach, and chasing them breaks down.
    for attempt, step in itertools.product(tol * np.logspace(0, 3, 4), (0.99, 0.7)):
        settings.max_step_fraction = step
        settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = attempt
        result = api.DefaultSolver(quadratic, form.cost, form.A, form.b, cones, settings).solve()
        if result.status == api.SolverStatus.Solved:
            return result.x
    raise OracleError(f"Clarabel: {result.status}")


def clarabel(
    M: ArrayLike,
    y: ArrayLike,
    delta: float,
    weights: ArrayLike | None = None,
    *,
    tol: float = 1e-10,
) -> np.ndarray:
    """The optimal coefficients of a real or complex problem, by an interior-point method."""
    problem = scaled(M, y, delta, weights)
    if problem.G.size == 0:
        return problem.coef(np.zeros(0, problem.G.dtype))
    ceiling = problem.cost.max() or 1.0
    cheapest = problem.cost[problem.cost > 0].min(initial=ceiling)
    while True:
        form = conic(problem, ceiling)
        x = form.x(_interior_point(form, tol))
        # No atom comes back exactly 0, and the dust on dear ones can swamp a small optimum.
        value = max(problem.cost @ np.abs(x), cheapest)
        if value > 0.1 * ceiling:
            return problem.coef(x)
        ceiling = value


def check(
    M: ArrayLike,
    y: ArrayLike,
    delta: float,
    coef: ArrayLike,
    dual: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Check:
    """Measure an answer in double precision, or in that of M if it is higher.

    The infeasibility is relative to delta, but to no less than 1e-5 delta_max (4e-3 delta_max
    where `coef` is in single precision), below which rounding decides. The dual infeasibility is
    relative to each weight, but to no less than a tenth of the mean weight in use.
    """
    floor = 4e-3 if np.asarray(coef).real.dtype == np.float32 else 1e-5
    M, y, coef, delta = _double(M), _double(y), _double(coef), float(delta)
    weights = _weights(weights, coef.size)
    norms = np.linalg.norm(M, axis=0)
    norms[norms == 0] = 1
    tiny = np.finfo(float).tiny

    objective = float(weights @ np.abs(coef))
    violation = np.abs((M @ coef - y).conj() @ M / norms).max() - delta
    infeasibility = float(np.maximum(violation, 0) / max(delta, floor * delta_max(M, y), tiny))
    if dual is None or objective == 0:  # Nothing is below 0, so there feasibility is proof enough.
        return Check(objective, infeasibility)

    dual = _double(dual)
    image = M @ (dual / norms)
    unit = np.maximum(weights, 0.1 * objective / np.abs(coef).sum())
    dual_violation = np.max((np.abs(image.conj() @ M) - weights) / unit, initial=0)
    bound = -np.vdot(y, image).real - delta * np.abs(dual).sum()
    gap = abs(objective - bound) / max(objective, abs(bound), tiny)
    return Check(objective, infeasibility, float(dual_violation), float(gap))


def differences(shape: tuple[int, ...]) -> np.ndarray:
    """For each sample, the rows that give its forward differences: 0 beyond an edge."""
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    parts = [np.diff(units, axis=k, append=units.take([-1], k)) for k in range(len(shape))]
    return np.stack(parts, -2).reshape(units.shape[-1], len(shape), -1)


def clarabel_of_groups(
    M: np.ndarray, y: np.ndarray, delta: float, groups: np.ndarray
) -> np.ndarray:
    """The c of the least sum_g ||groups[g] @ c|| under those constraints, for data of order 1."""
    norms = np.linalg.norm(M, axis=0)
    unit = (M[:, norms > 0] / norms[norms > 0]).conj().T
    A, gamma = (unit @ M)[:, None], (unit @ y)[:, None]
    is_complex = any(map(np.iscomplexobj, (M, y, groups)))
    if is_complex:
        A, groups = (np.block([[R.real, -R.imag], [R.imag, R.real]]) for R in (A, groups))
        gamma = np.hstack([gamma.real, gamma.imag])
    # The variables are c and a bound for each group. Cones are padded with zeros to one size.
    count, size, q = groups.shape
    rows, b = np.zeros((count + len(A), size + 1, q + count)), np.zeros((count + len(A), size + 1))
    rows[:count, 0, q:], rows[:count, 1:, :q] = -np.eye(count), groups
    rows[count:, 1 : 2 + is_complex, :q] = A
    b[count:, 0], b[count:, 1 : 2 + is_complex] = delta, gamma
    cost, matrix = np.r_[np.zeros(q), np.ones(count)], sparse.csc_matrix(np.vstack(rows))
    form = Conic(cost, matrix, b.ravel(), 0, len(rows), size + 1, np.ones(q))
    c = np.array(_interior_point(form, 1e-10)[:q])
    return c[: q // 2] + 1j * c[q // 2 :] if is_complex else c
