"""The amplitudes and frequencies of lines, by Gauss-Newton, with other atoms projected out.

The other atoms' coefficients u_j are taken as Gaussian, with the variances |u0_j|^2 that a
separation has found for them. With M the design with unit columns, the lines then minimise

    |y - X lines - M u|^2 + sigma^2 sum |u_j|^2 / |u0_j|^2.

So a large atom is projected out, a faint one hardly counts, and atoms may depend on one another.
In v = u / g, with g^2 = |u0|^2 / (|u0|^2 + sigma^2), the Hessian has a unit diagonal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Operator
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
    """What lines are fitted to. Without a design there are no other atoms, and g is empty."""

    X: Operator
    y: Array
    design: Design | None
    g: Array
    is_real: bool = static()

    def measured(self, signal: Array, v: Array) -> Array:
        """X signal + M g v."""
        total = self.X.apply(signal.real if self.is_real else signal).astype(self.y.dtype)
        return total if self.design is None else total + self.design.measure(self.g * v)

    def correlated(self, r: Array) -> tuple[Array, Array]:
        """The adjoint of `measured`."""
        back = self.X.apply_adjoint(r)
        v = r[:0] if self.design is None else self.g * self.design.correlate(r)
        return back.real if self.is_real else back, v


class _Local(NamedTuple):
    """The problem near a point x, which is the lines' values and then v in one vector."""

    cost: Array
    gradient: Array
    slopes: Array  # The derivatives of the lines' sum in their values, as rows.
    scale: Array  # Scaled by this on both sides, the Hessian has about a unit diagonal.


def _unpacked(lines: Lines, x: Array) -> tuple[Lines, Array]:
    count = lines.values.size
    return lines._replace(values=x[:count].real.reshape(3, -1)), x[count:]


def _pulled_back(data: Data, slopes: Array, r: Array, v: Array) -> Array:
    back, others = data.correlated(r)
    own = matmul(slopes, back.conj()).real.astype(v.dtype)
    return jnp.concatenate([own, others + (1 - data.g**2) * v])


def _local(data: Data, lines: Lines, x: Array) -> _Local:
    (lines, v), p = _unpacked(lines, x), data.X.shape[1]
    waves = jnp.where(lines.used[:, None], lines.waves(p), 0)
    turning = (jnp.arange(p, dtype=lines.gain.dtype) - p // 2) * (2 * math.pi / p)
    chirps = lines.amplitude[:, None] * waves * turning[None].astype(waves.dtype)
    slopes = jnp.concatenate([waves, 1j * waves, 1j * chirps])
    slopes = slopes.real if data.is_real else slopes
    r = data.measured(matmul(lines.values[:2].ravel(), slopes[: 2 * len(waves)]), v) - data.y
    spread = jnp.abs(lines.amplitude) * (math.pi / math.sqrt(3))
    sizes = jnp.concatenate([lines.gain, lines.gain, lines.gain * spread])
    return _Local(
        inner(r, r) + jnp.sum((1 - data.g**2) * squared(v)),
        _pulled_back(data, slopes, r, v),
        slopes,
        jnp.concatenate(
            [reciprocal(sizes * jnp.tile(lines.used, 3).astype(sizes.dtype)), jnp.sign(data.g)]
        ),
    )


def _solved(
    hessian: Callable[[Array], Array], scale: Array, b: Array, rtol: float, iterations: int
) -> Array:
    scaled = lambda d: scale * hessian(scale * d)  # noqa: E731
    return scale * conjugate_gradients(scaled, scale * b, scale > 0, rtol, iterations).x


class _Descent(NamedTuple):
    x: Array
    cost: Array
    move: Array
    steps: Array
    done: Array


def polish(data: Data, lines: Lines, v: Array, tol: Array) -> tuple[Lines, Array]:
    """The best lines near these, and v, once a step moves the measurements by less than `tol`."""
    count, eps = lines.values.size, jnp.finfo(tol.dtype).eps

    def step(s: _Descent) -> _Descent:
        x = s.x + s.move
        cost, gradient, slopes, scale = _local(data, lines, x)

        def gauss_newton(d: Array) -> Array:
            r = data.measured(matmul(d[:count].real, slopes), d[count:])
            return _pulled_back(data, slopes, r, d[count:])

        move = _solved(gauss_newton, scale, -gradient, _STEP_RTOL, _STEP_ITERATIONS)
        done = ~(-inner(move, gradient) > tol**2)
        move *= _STRIDE / jnp.maximum(jnp.max(jnp.abs(move[2 * count // 3 : count])), _STRIDE)
        # Each residual is rounded at the size of y, and so is a rise of the cost that is none.
        rose = cost > s.cost + 8 * eps * jnp.sqrt(cost * inner(data.y, data.y))
        shorter = s._replace(move=s.move / 4, steps=s.steps + 1)
        return choose(rose, shorter, _Descent(x, cost, move, s.steps + 1, done))

    x = jnp.concatenate([lines.values.ravel().astype(v.dtype), v])
    first = _Descent(x, jnp.full_like(tol, jnp.inf), 0 * x, jnp.int32(0), ~jnp.any(lines.used))
    last = lax.while_loop(lambda s: ~s.done & (s.steps < _MAX_STEPS), step, first)
    return _unpacked(lines, last.x)


def own_share(data: Data, lines: Lines) -> Array:
    """The share of each line's energy that the other atoms cannot mimic.

    It takes one step of steepest descent, so it is exact for orthogonal atoms, and else high.
    """
    v = jnp.zeros(len(data.g), data.y.dtype)

    def share(wave: Array) -> Array:
        line = data.measured(wave, v)
        pull = data.correlated(line)[1]
        image = data.measured(0 * wave, pull)
        curvature = inner(image, image) + jnp.sum((1 - data.g**2) * squared(pull))
        mimicked = inner(pull, pull) * (inner(pull, pull) * reciprocal(curvature))
        return 1 - mimicked * reciprocal(inner(line, line))

    return lax.map(share, lines.waves(data.X.shape[1]))


def _conditions(parameters: tuple[Data, Lines], x: Array) -> Array:
    return _local(*parameters, x).gradient


def _invert(parameters: tuple[Data, Lines], x: Array, b: Array) -> Array:
    hessian = jax.linearize(lambda moved: _conditions(parameters, moved), x)[1]
    rtol = float(jnp.finfo(x.dtype).eps) ** 0.7
    return _solved(hessian, _local(*parameters, x).scale, b, rtol, _DERIVATIVE_ITERATIONS)


def differentiable_lines(data: Data, lines: Lines, v: Array) -> Lines:
    """Return the lines that `polish` found, with their derivative in the data."""
    x = jnp.concatenate([lines.values.ravel().astype(v.dtype), v])
    context = lax.stop_gradient((data, lines))
    return _unpacked(lines, implicit_root(_conditions, _invert, (data, lines), x, context))[0]
