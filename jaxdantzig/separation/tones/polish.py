"""The amplitudes and frequencies of lines, by Gauss-Newton, with other atoms projected out.

The other atoms' coefficients u_j are taken as Gaussian, with variances of gamma_j times the
noise's. With M the design with unit columns, the lines then minimise

    |y - X lines - M u|^2 + sum |u_j|^2 / gamma_j.

So a large atom is projected out, a faint one hardly counts, and atoms may depend on one another.
In v = u / g, with g^2 = gamma / (1 + gamma), the Hessian has a unit diagonal. The lines' own block
of it is factorised, so that conjugate gradients have only the coupling to resolve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.frames.clock import Clock
from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.solver.derivatives.implicit import implicit_root
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.pytree import pytree, static
from jaxdantzig.support.vectors import choose, inner, reciprocal, squared

_MAX_STEPS = 30
# The share of its error that a step leaves to the next, and of the noise's level that a rough fit
# may be off. More saves time, and loses tones where the spectrum is that much quieter than usual.
ROUGH = 0.1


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
        return self.design.X.apply(signal + others)

    def pulled_back(self, slopes: Array, r: Array, v: Array) -> tuple[Array, Array]:
        """Half the cost's gradient at a misfit r, and the atoms' correlations with r."""
        back = self.design.X.apply_adjoint(r)
        own = matmul(slopes, back.real if self.is_real else back.conj()).real.astype(v.dtype)
        others = self.design.inverse_norms * self.design.B.apply_adjoint(back)
        return jnp.concatenate([own, self.g * others + (1 - self.g**2) * v]), others


class Point(NamedTuple):
    """Lines with the other atoms' v, and the problem near them."""

    lines: Lines
    v: Array
    cost: Array
    gradient: Array  # In the lines' values and then v.
    residual: Array
    correlations: Array  # Of the other atoms with the residual.
    slopes: Array
    W: Array  # In white noise of level 1, W^T W is the covariance of the lines' values.

    @classmethod
    def at(cls, data: Data, lines: Lines, x: Array) -> "Point":
        """x is the lines' values and then v."""
        lines, v = _unpacked(lines, x)
        slopes = lines.slopes(data.clock, data.is_real)
        r = data.measured(matmul(lines.values[:2].ravel(), slopes[: 2 * len(lines.owner)]), v)
        r -= data.y
        cost = inner(r, r) + jnp.sum((1 - data.g**2) * squared(v))
        gradient, correlations = data.pulled_back(slopes, r, v)
        W = _whitener(data.design.X.apply(slopes))
        return cls(lines, v, cost, gradient, -r, -correlations, slopes, W)

    @classmethod
    def blank(cls, data: Data, lines: Lines) -> "Point":
        """A point that any other is better than."""
        shapes = jax.eval_shape(cls.at, data, lines, _packed(lines, data.g.astype(data.y.dtype)))
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        return zeros._replace(lines=lines, cost=zeros.cost + jnp.inf)

    def rise_without(self) -> Array:
        """How far the squared residual would rise without each line, by Wald's statistic."""
        (a, b, _), W = self.lines.values, self.W.reshape(len(self.W), 3, -1)
        (aa, ab, af), (_, bb, bf), (_, _, ff) = jnp.sum(W[:, :, None] * W[:, None], axis=0)
        # The covariance of its amplitude, given its own frequency but not the others'.
        aa, ab, bb = (
            c - x * y * reciprocal(ff) for c, x, y in ((aa, af, af), (ab, af, bf), (bb, bf, bf))
        )
        slope = ab * reciprocal(aa)
        return a**2 * reciprocal(aa) + (b - slope * a) ** 2 * reciprocal(bb - slope * ab)


def _packed(lines: Lines, v: Array) -> Array:
    return jnp.concatenate([lines.values.ravel().astype(v.dtype), v])


def _unpacked(lines: Lines, x: Array) -> tuple[Lines, Array]:
    count = lines.values.size
    return lines._replace(values=x[:count].real.reshape(3, -1)), x[count:]


def _whitener(rows: Array) -> Array:
    """A lower triangular W, where W^T W is the inverse of the rows' Gram matrix.

    It is the inverse of Cholesky's factor, by elimination. A row that the earlier ones span, as
    that of an empty place is, gets a row of zeros.
    """
    gram, count = matmul(rows, rows.conj().T).real, len(rows)
    least, index = 64 * jnp.finfo(gram.dtype).eps * jnp.diag(gram), jnp.arange(count)[:, None]

    def eliminate(k: Array, A: Array) -> Array:
        row = A[k][None] * jnp.where(A[k, k] > least[k], lax.rsqrt(A[k, k]), 0)
        return jnp.where(index == k, row, A - jnp.where(index > k, row[:, :count].T * row, 0))

    both = jnp.hstack([gram, jnp.eye(count, dtype=gram.dtype)])
    return lax.fori_loop(0, count, eliminate, both)[:, count:]


def _solved(hessian: Callable[[Array], Array], W: Array, b: Array, rtol: float, most: int) -> Array:
    def scaled(matrix: Array, d: Array) -> Array:
        return jnp.concatenate([matmul(matrix, d[: len(W)].real).astype(d.dtype), d[len(W) :]])

    whitened = lambda d: scaled(W, hessian(scaled(W.T, d)))  # noqa: E731
    everywhere = jnp.ones(len(b), bool)
    return scaled(W.T, conjugate_gradients(whitened, scaled(W, b), everywhere, rtol, most).x)


def polish(data: Data, lines: Lines, v: Array, share: Array, rounding: Array) -> Point:
    """The best lines near these, once a step gains less than a `share` of the cost or rounding."""
    count = lines.values.size

    def step(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        last, tried, steps, _ = state
        new = Point.at(data, lines, _packed(last.lines, last.v) + tried)

        def gauss_newton(d: Array) -> Array:
            r = data.measured(matmul(d[:count].real, new.slopes), d[count:])
            return data.pulled_back(new.slopes, r, d[count:])[0]

        move = _solved(gauss_newton, new.W, -new.gradient, ROUGH, _MAX_STEPS)
        is_done = ~(-inner(move, new.gradient) > share * new.cost + rounding**2)
        # A tone is linear in its frequency over about a step of the grid.
        move /= jnp.maximum(FINENESS * jnp.max(jnp.abs(move[2 * count // 3 : count])), 1)
        # Each residual is rounded at the size of y, and so is a rise of the cost that is none.
        rose = new.cost > last.cost + 2 * rounding * jnp.sqrt(new.cost)
        return *choose(rose, (last, tried / 4), (new, move)), steps + 1, is_done & ~rose

    first = Point.blank(data, lines)._replace(v=v)
    state = first, first.gradient, jnp.int32(0), jnp.asarray(False)
    return lax.while_loop(lambda s: ~s[3] & (s[2] < _MAX_STEPS), step, state)[0]


def own_share(design: Design, g: Array, point: Point) -> Array:
    """The share of each line's energy that these atoms cannot mimic.

    It takes one step of steepest descent, so it is exact for orthogonal atoms, and else high.
    """
    lines = design.X.apply(point.lines.signals(point.slopes)).astype(point.v.dtype)
    g = g[None]
    direction = g * design.correlate(lines)
    energy, slope, image, penalty = (
        squared(rows).sum(axis=1)
        for rows in (lines, direction, design.measure(g * direction), g * direction)
    )
    return 1 - slope * reciprocal(energy) * (slope * reciprocal(image + slope - penalty))


def _conditions(parameters: tuple[Data, Lines], x: Array) -> Array:
    return Point.at(*parameters, x).gradient


def _invert(context: tuple[Data, Lines, Array], x: Array, b: Array) -> Array:
    data, lines, W = context
    hessian = jax.linearize(lambda moved: _conditions((data, lines), moved), x)[1]
    return _solved(hessian, W, b, float(jnp.finfo(x.dtype).eps) ** 0.7, 2 * len(b))


def differentiable(data: Data, point: Point) -> tuple[Lines, Array]:
    """The lines and the v that `polish` found, with their derivatives in the data."""
    lines, context = point.lines, lax.stop_gradient((data, point.lines, point.W))
    root = implicit_root(_conditions, _invert, (data, lines), _packed(lines, point.v), context)
    return _unpacked(lines, root)
