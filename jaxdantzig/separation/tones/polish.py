"""The amplitudes and frequencies of lines, by Gauss-Newton, with other atoms projected out.

The other atoms' coefficients u_j are taken as Gaussian, with the variances |u0_j|^2 that a
separation has found for them. With M the design with unit columns, the lines then minimise

    |y - X lines - M u|^2 + sigma^2 sum |u_j|^2 / |u0_j|^2.

So a large atom is projected out, a faint one hardly counts, and atoms may depend on one another.
In v = u / g, with g^2 = |u0|^2 / (|u0|^2 + sigma^2), the Hessian has a unit diagonal. The
lines' own block of it is factorised, so that conjugate gradients have only the coupling to resolve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.frames.clock import Clock
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.solver.derivatives.implicit import implicit_root
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.pytree import pytree, static
from jaxdantzig.support.vectors import choose, inner, reciprocal, squared

_MAX_STEPS = 30
# A step is solved only roughly, as the next one corrects it.
_STEP_RTOL, _STEP_ITERATIONS = 0.01, 100
_DERIVATIVE_ITERATIONS = 5000
# The most bins that a frequency moves in a step: a tone is linear in it over about this much.
_STRIDE = 0.25


@pytree
class Data:
    """What lines are fitted to."""

    design: Design
    clock: Clock
    y: Array
    g: Array
    is_real: bool = static()

    def measured(self, signal: Array, v: Array) -> Array:
        """X signal + M g v."""
        others = self.design.B.apply(self.g * self.design.inverse_norms * v)
        return self.design.X.apply((signal.real if self.is_real else signal) + others)

    def correlated(self, r: Array) -> tuple[Array, Array]:
        """The adjoint of `measured`."""
        back = self.design.X.apply_adjoint(r)
        v = self.g * self.design.inverse_norms * self.design.B.apply_adjoint(back)
        return back.real if self.is_real else back, v


class Fit(NamedTuple):
    """Lines with the other atoms' v."""

    lines: Lines
    v: Array
    residual: Array
    W: Array  # In white noise of level 1, W^T W is the covariance of the lines' values.

    def rise_without(self) -> Array:
        """How far the squared residual would rise without each line, at the same frequencies."""
        count, gain = len(self.lines.gain), self.lines.gain[None]
        a, b = self.lines.values[:2] * gain
        Wa, Wb = (part * gain for part in jnp.split(self.W[: 2 * count, : 2 * count], 2, axis=1))
        aa, ab, bb = jnp.sum(jnp.stack([Wa * Wa, Wa * Wb, Wb * Wb]), axis=1)
        return (bb * a**2 - 2 * ab * a * b + aa * b**2) * reciprocal(aa * bb - ab**2)


class _Local(NamedTuple):
    """The problem near a point x, which is the lines' values and then v in one vector."""

    cost: Array
    gradient: Array
    residual: Array
    slopes: Array  # The derivatives of the lines' sum in their values, as rows.


def _unpacked(lines: Lines, x: Array) -> tuple[Lines, Array]:
    count = lines.values.size
    return lines._replace(values=x[:count].real.reshape(3, -1)), x[count:]


def _pulled_back(data: Data, slopes: Array, r: Array, v: Array) -> Array:
    back, others = data.correlated(r)
    own = matmul(slopes, back.conj()).real.astype(v.dtype)
    return jnp.concatenate([own, others + (1 - data.g**2) * v])


def _local(data: Data, lines: Lines, x: Array) -> _Local:
    lines, v = _unpacked(lines, x)
    slopes = lines.slopes(data.clock, data.is_real)
    r = data.measured(matmul(lines.values[:2].ravel(), slopes[: 2 * len(lines.gain)]), v) - data.y
    return _Local(
        inner(r, r) + jnp.sum((1 - data.g**2) * squared(v)),
        _pulled_back(data, slopes, r, v),
        -r,
        slopes,
    )


def _whitener(data: Data, slopes: Array) -> Array:
    """A lower triangular W, where W^T W is the inverse of the measured slopes' Gram matrix.

    It is the inverse of Cholesky's factor, by elimination. A slope that the earlier ones span, as
    that of an empty place is, gets a row of zeros.
    """
    rows = data.design.X.apply(slopes)
    gram, count = matmul(rows, rows.conj().T).real, len(slopes)
    least, index = 64 * jnp.finfo(gram.dtype).eps * jnp.diag(gram), jnp.arange(count)[:, None]

    def eliminate(k: Array, A: Array) -> Array:
        row = A[k][None] * jnp.where(A[k, k] > least[k], lax.rsqrt(A[k, k]), 0)
        return jnp.where(index == k, row, A - jnp.where(index > k, row[:, :count].T * row, 0))

    both = jnp.hstack([gram, jnp.eye(count, dtype=gram.dtype)])
    return lax.fori_loop(0, count, eliminate, both)[:, count:]


def _solved(
    hessian: Callable[[Array], Array], W: Array, b: Array, rtol: float, iterations: int
) -> Array:
    def scaled(matrix: Array, d: Array) -> Array:
        return jnp.concatenate([matmul(matrix, d[: len(W)].real).astype(d.dtype), d[len(W) :]])

    whitened = lambda d: scaled(W, hessian(scaled(W.T, d)))  # noqa: E731
    everywhere = jnp.ones(len(b), bool)
    return scaled(W.T, conjugate_gradients(whitened, scaled(W, b), everywhere, rtol, iterations).x)


class _Descent(NamedTuple):
    x: Array
    cost: Array
    residual: Array
    W: Array
    move: Array
    steps: Array
    done: Array


def polish(data: Data, lines: Lines, v: Array, tol: Array) -> Fit:
    """The best lines near these, once a step moves the measurements by less than `tol`."""
    count, eps = lines.values.size, jnp.finfo(tol.dtype).eps

    def step(s: _Descent) -> _Descent:
        x = s.x + s.move
        cost, gradient, residual, slopes = _local(data, lines, x)
        W = _whitener(data, slopes)

        def gauss_newton(d: Array) -> Array:
            r = data.measured(matmul(d[:count].real, slopes), d[count:])
            return _pulled_back(data, slopes, r, d[count:])

        move = _solved(gauss_newton, W, -gradient, _STEP_RTOL, _STEP_ITERATIONS)
        done = ~(-inner(move, gradient) > tol**2)
        move *= _STRIDE / jnp.maximum(jnp.max(jnp.abs(move[2 * count // 3 : count])), _STRIDE)
        # Each residual is rounded at the size of y, and so is a rise of the cost that is none.
        rose = cost > s.cost + 8 * eps * jnp.sqrt(cost * inner(data.y, data.y))
        shorter = s._replace(move=s.move / 4, steps=s.steps + 1)
        return choose(rose, shorter, _Descent(x, cost, residual, W, move, s.steps + 1, done))

    x = jnp.concatenate([lines.values.ravel().astype(v.dtype), v])
    blank = jnp.zeros((count, count), tol.dtype)
    first = _Descent(
        x, jnp.full_like(tol, jnp.inf), data.y, blank, 0 * x, jnp.int32(0), jnp.asarray(False)
    )
    last = lax.while_loop(lambda s: ~s.done & (s.steps < _MAX_STEPS), step, first)
    return Fit(*_unpacked(lines, last.x), last.residual, last.W)


def own_share(data: Data, lines: Lines) -> Array:
    """The share of each line's energy that the other atoms cannot mimic.

    It takes one step of steepest descent, so it is exact for orthogonal atoms, and else high.
    """

    def share(wave: Array) -> Array:
        line = data.design.X.apply(wave.real if data.is_real else wave).astype(data.y.dtype)
        correlation = data.correlated(line)[1]
        image = data.design.measure(data.g * correlation)
        curvature = inner(image, image) + jnp.sum((1 - data.g**2) * squared(correlation))
        mimicked = inner(correlation, correlation) * (
            inner(correlation, correlation) * reciprocal(curvature)
        )
        return 1 - mimicked * reciprocal(inner(line, line))

    return lax.map(share, lines.waves(data.clock))


def _conditions(parameters: tuple[Data, Lines], x: Array) -> Array:
    return _local(*parameters, x).gradient


def _invert(parameters: tuple[Data, Lines], x: Array, b: Array) -> Array:
    hessian = jax.linearize(lambda moved: _conditions(parameters, moved), x)[1]
    rtol = float(jnp.finfo(x.dtype).eps) ** 0.7
    W = _whitener(parameters[0], _local(*parameters, x).slopes)
    return _solved(hessian, W, b, rtol, _DERIVATIVE_ITERATIONS)


def differentiable_lines(data: Data, lines: Lines, v: Array) -> Lines:
    """Return the lines that `polish` found, with their derivative in the data."""
    x = jnp.concatenate([lines.values.ravel().astype(v.dtype), v])
    context = lax.stop_gradient((data, lines))
    return _unpacked(lines, implicit_root(_conditions, _invert, (data, lines), x, context))[0]
