"""The posterior of the coefficients under independent Gaussian priors.

With A = M D^-1, prior variances V and noise variance s2, the measurements have the covariance
C = A V A^H + s2 I. A small design gets exact moments from a factorisation of C. A large one gets
its mean from conjugate gradients, and the rest from one draw of the posterior (Papandreou and
Yuille's perturb-and-MAP), which is noisy for each atom and must be averaged over many.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.native import binding
from jaxdantzig.operators import Operator
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.sensing.gaps import measured_rows
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.refit.cgls import Effort, Iterate, cgls
from jaxdantzig.separation.refit.thresholds import MOST_STEPS, WORK
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.signs import signs
from jaxdantzig.support.vectors import inner, reciprocal, scaled, squared

# C is factorised if that takes up to this many multiplications: the first where X or B has a
# matrix, whose products are slow too, and the second for transforms. More is exact, and slower.
FACTORISED_WORK, _FACTORISED_WORK_OF_TRANSFORMS = 2**30, 2**26
# Conjugate gradients get at least this many steps in a round, and stop sooner at this share of the
# first residual, or in a draw for the error bars at its square. Less of either is more exact.
_LEAST_STEPS, _RESIDUAL_SHARE = 12, 0.03
# The condition number grows with y over its noise, and beyond this ratio that share falls in step.
# More saves steps, and leaves the variances of a nearly noiseless signal less exact.
_USUAL_LOUDNESS = 10
# The error that the native engine may leave in a leverage. Less takes a second pass more often.
_LEVERAGE_TOL = 1e-5


class Gaussians(NamedTuple):
    """A prior for each coefficient, and the noise. An atom of variance 0 is left out."""

    centre: Array
    variance: Array
    noise: Array


class Moments(NamedTuple):
    """What the data says under such a prior."""

    mean: Array
    score: Array  # A^H C^-1 (y - A centre).
    information: Array  # The diagonal of A^H C^-1 A.
    rss: Array  # The mean's residual sum of squares.
    dof: Array  # The residual's degrees of freedom, s2 trace C^-1.


def factorisation_work(X: Operator, B: Operator) -> int:
    """The multiplications in a factorisation of C, up to a constant."""
    n, q = X.shape[0], B.shape[1]
    return min(n, q) ** 2 * (n + q)


def has_matrix(X: Operator, B: Operator) -> bool:
    """Whether a product with the design reads a stored matrix."""
    return any(factor.traits.is_matrix for factor in (X, *leaves(B)))


def is_small(design: Design) -> bool:
    """Whether the design is worth forming and factorising."""
    return can_factorise(design.X, design.B)


def can_factorise(X: Operator, B: Operator) -> bool:
    """The same for its factors."""
    if X.is_foreign or B.is_foreign:
        return False
    limit = FACTORISED_WORK if has_matrix(X, B) else _FACTORISED_WORK_OF_TRANSFORMS
    return factorisation_work(X, B) <= limit


class Diagonal(NamedTuple):
    """Exact moments for a unitary M, in whose coordinates A and C are diagonal."""

    A: Array
    y: Array

    @classmethod
    def build(cls, design: Design, y: Array) -> "Diagonal":
        """Rotate y."""
        return cls(design.inverse_norms, design.rotated(y))

    def moments(self, prior: Gaussians, start: Array, number: Array, is_final: Array) -> Moments:
        """The moments. They need no start, and are always exact."""
        inverse = 1 / (self.A**2 * prior.variance + prior.noise)
        centred, share = self.y - scaled(prior.centre, self.A), prior.noise * inverse
        score, residual = scaled(centred, self.A * inverse), scaled(centred, share)
        mean, rss = prior.centre + scaled(score, prior.variance), inner(residual, residual)
        return Moments(mean, score, self.A**2 * inverse, rss, jnp.sum(share))

    def sampler(self, prior: Gaussians) -> Callable[[Array], Array]:
        """The function from a number to that draw of the posterior, less its mean."""
        variance = prior.noise * prior.variance / (self.A**2 * prior.variance + prior.noise)
        return lambda number: scaled(signs(number, self.y), jnp.sqrt(variance))


class Factorised(NamedTuple):
    """Exact moments, by QR. Forming C would square a condition number as large as y / sigma."""

    A: Array
    y: Array
    rss: Array  # Of the rows that a tall design was rid of.
    spare: Array  # The number of measurements less the rows of A.
    is_native: bool

    @classmethod
    def build(cls, design: Design, y: Array) -> "Factorised":
        """Form A. A tall one is reduced to its triangular factor."""
        (n, q), real = design.shape, design.norms.dtype
        eye = jnp.eye(min(n, q), dtype=real)
        count = jnp.sum(measured_rows(design.X), dtype=real)
        if design.matrix is not None:
            A = design.matrix * design.inverse_norms[None]
        else:
            A = design.correlate(eye).conj() if n <= q else design.measure(eye).T
        # QR wants its matrix by columns. Unless it is flat in between, XLA can pass that wish on to
        # an FFT that made the matrix, which then refuses to run.
        A = lax.optimization_barrier(A.astype(y.dtype).ravel()).reshape(A.shape)
        if n <= q:
            return cls(A, y, jnp.zeros((), real), count - n, design.target.native)
        R = jnp.linalg.qr(jnp.column_stack([A, y]), "r")
        return cls(R[:q, :q], R[:q, q], squared(R[q, q]), count - q, design.target.native)

    def _orthonormalised(self, prior: Gaussians, centred: Array | None) -> tuple[Array, ...]:
        """With [s I; V^1/2 A^H] = Q R: Q R^-H centred and Q's squared row norms, or else Q."""
        (n, q), level, deviations = self.A.shape, jnp.sqrt(prior.noise), jnp.sqrt(prior.variance)
        if self.is_native:
            # A draw takes a difference of nearly equal terms, so it needs every digit of Q.
            eps, dtype, wants_Q = jnp.finfo(level.dtype).eps, self.A.dtype, centred is None
            tol = np.float32(eps if wants_Q else min(eps**0.5, _LEVERAGE_TOL))
            shapes = [((n + q,), dtype), ((n + q,), level.dtype), ((wants_Q * (n + q), n), dtype)]
            given = self.A, deviations, level, self.y if wants_Q else centred, tol
            *moments, Q = binding.call("posterior_dense", shapes, *given)
            return (Q,) if wants_Q else tuple(moments)
        rows = level * jnp.eye(n, dtype=self.A.dtype), deviations[:, None] * self.A.conj().T
        Q, R = jnp.linalg.qr(jnp.concatenate(rows))
        if centred is None:
            return (Q,)
        z = lax.linalg.triangular_solve(
            R, centred[:, None], left_side=True, transpose_a=True, conjugate_a=True
        )
        return matmul(Q, z[:, 0]), squared(Q).sum(1)

    def moments(self, prior: Gaussians, start: Array, number: Array, is_final: Array) -> Moments:
        """The moments. They need no start, and are always exact."""
        both = self._orthonormalised(prior, self.y - matmul(self.A, prior.centre))
        (residual, move), (dof, leverage) = (jnp.split(v, [len(self.y)]) for v in both)
        return Moments(
            prior.centre + jnp.sqrt(prior.variance) * move,
            jnp.sqrt(_precision(prior)) * move,
            _precision(prior) * leverage,
            prior.noise * inner(residual, residual) + self.rss,
            dof.sum() + self.spare,
        )

    def sampler(self, prior: Gaussians) -> Callable[[Array], Array]:
        """The function from a number to that draw of the posterior, less its mean."""
        (Q,), rows = self._orthonormalised(prior, None), len(self.y)

        def error(number: Array) -> Array:
            flips = signs(number, Q[:, 0])
            rest = flips - matmul(Q, matmul(flips, Q.conj()))
            return jnp.sqrt(prior.variance) * rest[rows:]

        return error


class Iterative(NamedTuple):
    """Moments from products with the design alone."""

    design: Design
    y: Array
    # For each atom, the variances of a draw's real and imaginary parts, if not 1/2 each.
    parts: Array | None = None
    is_thorough: bool = False  # Whether a louder y, in units of its noise, gets more steps.

    def moments(self, prior: Gaussians, start: Array, number: Array, is_final: Array) -> Moments:
        """The moments, by some steps from `start`, and with the draw of the given number.

        A final solve gets more steps where they are cheap, since its derivative is the limit's.
        """
        noise, shift = self._draw(prior, number)
        ridge, eps = prior.noise * _precision(prior), jnp.finfo(prior.noise.dtype).eps
        affordable = min(WORK // len(ridge), MOST_STEPS)
        steps = jnp.maximum(jnp.where(is_final, 4 * affordable, affordable), _LEAST_STEPS)
        loudness = jnp.sqrt(jnp.mean(squared(self.y)) / prior.noise) if self.is_thorough else 0
        rough = _RESIDUAL_SHARE / jnp.maximum(loudness / _USUAL_LOUDNESS, 1)
        effort = Effort(steps, jnp.where(is_final, jnp.minimum(eps**0.5, rough), rough))
        pairs = ([self.y, noise], [ridge * prior.centre, shift], [start, jnp.zeros_like(start)])
        solve = jax.vmap(functools.partial(self._solve, prior, effort))
        (mean, error), (residual, unfitted), _ = solve(*map(jnp.stack, pairs))
        return Moments(
            mean,
            _precision(prior) * (mean - prior.centre),
            squared((shift - ridge * error) / prior.noise),
            inner(residual, residual),
            # Hutchinson's estimate of the trace.
            jnp.maximum(inner(noise, unfitted), 0) / prior.noise,
        )

    def sampler(self, prior: Gaussians) -> Callable[[Array], Array]:
        """The function from a number to that draw of the posterior, less its mean."""

        def error(number: Array) -> Array:
            noise, shift = self._draw(prior, number)
            effort = Effort(MOST_STEPS, _RESIDUAL_SHARE**2)
            return self._solve(prior, effort, noise, shift, jnp.zeros_like(shift)).u

        return error

    def _draw(self, prior: Gaussians, number: Array) -> tuple[Array, Array]:
        """Noise, and the ridge times a draw of the prior."""
        noise = jnp.where(measured_rows(self.design.X), signs(2 * number, self.y), 0)
        flips = signs(2 * number + 1, prior.centre)
        if self.parts is not None:
            flips = lax.complex(*(jnp.sqrt(2 * self.parts) * jnp.stack([flips.real, flips.imag])))
        return jnp.sqrt(prior.noise) * noise, prior.noise * jnp.sqrt(_precision(prior)) * flips

    def _solve(
        self, prior: Gaussians, effort: Effort, y: Array, shift: Array, start: Array
    ) -> Iterate:
        ridge = prior.noise * _precision(prior)
        return cgls(self.design, y, start, prior.variance > 0, ridge, effort, shift)


def of_design(design: Design, y: Array) -> Diagonal | Factorised | Iterative:
    """The most exact that is affordable."""
    if design.is_unitary:
        return Diagonal.build(design, y)
    return Factorised.build(design, y) if is_small(design) else Iterative(design, y)


def _precision(prior: Gaussians) -> Array:
    return reciprocal(prior.variance)
