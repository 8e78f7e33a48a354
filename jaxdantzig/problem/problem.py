"""The Dantzig selector in the coordinates that the methods work in.

The paper's problem is min sum w|c| subject to |Ac - gamma| <= delta, with M = XB, D the column
norms of M, A = D^-1 M^H M and gamma = D^-1 M^H y. With u = Dc and the Hermitian G = A D^-1, whose
diagonal is 1, it reads

    minimise sum cost |u|  subject to  |G u - gamma| <= delta,   where cost = w / d,

and its dual is: maximise -Re<gamma, tau> - sum delta |tau| subject to |G^H tau| <= cost. An atom
that must not be negative keeps only the bound -G^H tau <= cost. If it is one-sided too, it keeps
only gamma - G u <= delta, and its tau is not positive. `solve_gram` gives G and gamma themselves,
and its G need not be Hermitian. `analysis` says what an analysis block adds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Operator
from jaxdantzig.problem.analysis import Penalty, build_penalties, joined, on_samples, unstacked
from jaxdantzig.problem.design import Design
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.vectors import scaled, soft_threshold


def primal_activity(correlations: Array, one_sided: Array | None) -> Array:
    """The size of each correlation with the residual. A one-sided atom's counts only above 0."""
    if one_sided is None:
        return jnp.abs(correlations)
    return jnp.where(one_sided & (correlations.real < 0), 0, jnp.abs(correlations))


class Point(NamedTuple):
    """A primal-dual pair, G u and G^H tau, which the certificate needs."""

    u: Array
    tau: Array
    Gu: Array
    Gtau: Array


class Terms(NamedTuple):
    """Everything in the problem but G. Each field is a scalar or has one entry for each atom."""

    gamma: Array
    delta: Array
    cost: Array
    inverse_norms: Array
    floor: Array  # Infeasibility is measured against max(delta, floor).
    positive: Array | None = None  # The atoms whose coefficients must not be negative, if any.
    gram_norms: Array | None = None  # Of the columns of G, unless its entries are at most 1.
    one_sided: Array | None = None  # `positive` again, if those atoms' bounds are one-sided.
    penalties: tuple[Penalty, ...] = ()

    def primal_activity(self, Gu: Array) -> Array:
        """What delta must cover at a point."""
        return primal_activity(self.gamma - unstacked(self.penalties, Gu)[0], self.one_sided)

    def padded(self, values: Array) -> Array:
        """gamma or delta, with zeros for the rows of W."""
        if not self.penalties:
            return values
        rows = sum(penalty.block.W.shape[0] for penalty in self.penalties)
        return jnp.pad(jnp.broadcast_to(values, self.gamma.shape), (0, rows))

    def allowed(self, u: Array) -> Array:
        """The nearest u with the signs that are allowed."""
        return u if self.positive is None else jnp.where(self.positive & (u.real < 0), 0, u)

    def allowed_dual(self, tau: Array) -> Array:
        """The same for tau, and the nearest nu within its bounds."""
        tau, nus = unstacked(self.penalties, tau)
        if self.one_sided is not None:
            tau = jnp.where(self.one_sided & (tau.real > 0), 0, tau)
        return jnp.concatenate([tau, *(joined(penalty.project(nu)) for penalty, nu in nus)])

    def shrink(self, u: Array, threshold: Array) -> Array:
        """The soft threshold, among the coefficients that are allowed."""
        return self.allowed(soft_threshold(u, threshold))


@pytree
class _PaperMatrix(Operator):
    """A = G D, which is not Hermitian, with any W stacked under it."""

    problem: "Problem"

    @property
    def shape(self) -> tuple[int, int]:
        terms = self.problem.terms
        return len(terms.padded(terms.gamma)), len(terms.gamma)

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return self.problem.design.X.dtypes + self.problem.design.B.dtypes

    def apply(self, v: Array) -> Array:
        return self.problem.forward(self.problem.scales * v)

    def apply_adjoint(self, u: Array) -> Array:
        return self.problem.scales * self.problem.backward(u)


class Problem(NamedTuple):
    """One Dantzig selector: a design, measurements and the terms that they give."""

    design: Design
    y: Array
    weights: Array
    terms: Terms

    @classmethod
    def build(
        cls,
        design: Design,
        y: Array,
        delta: Array,
        weights: Array,
        positive: Array | None = None,
        one_sided: Array | None = None,
    ) -> "Problem":
        """The problem for measurements y, which set the dtype of the coefficients."""
        inverse = design.inverse_norms
        plain = design.direct() if design.target.native else design
        raw = plain._replace(inverse_norms=jnp.ones_like(inverse)).correlate(y)
        # A column whose squares underflow must not pass for a zero column.
        faint = jnp.sqrt(jnp.finfo(y.dtype).tiny) * jnp.sum(jnp.abs(y))
        gamma = jnp.where(
            (inverse == 0) & (raw != 0) & (jnp.abs(raw) < faint), jnp.nan, raw * inverse
        )
        # Rounding leaves errors of a few eps * delta_max in Ac - gamma. At the default tolerances
        # these floors allow 1e-11 delta_max in float64 and 4e-6 delta_max in float32.
        level = 1e-5 if jnp.finfo(y.dtype).bits == 64 else 4e-3
        # A zero column constrains nothing. Any positive cost keeps its coefficient at 0.
        cost = jnp.where(inverse == 0, 1, weights * inverse)
        floor = level * jnp.max(jnp.abs(gamma))
        gram_norms = design.gram_norms() if design.is_gram else None
        penalties = build_penalties(design, weights, gamma)
        cost = on_samples(penalties, cost, lambda _: 0)
        inverse = on_samples(penalties, inverse, lambda penalty: 1 / penalty.scale)
        if one_sided is not None:
            # With no bound from above, a high constant would cost an analysis block nothing.
            one_sided = on_samples(penalties, one_sided, lambda _: False)
        terms = Terms(
            gamma, delta, cost, inverse, floor, positive, gram_norms, one_sided, penalties
        )
        return cls(design, y, weights, terms)

    @property
    def gamma(self) -> Array:
        """D^-1 M^H y."""
        return self.terms.gamma

    @property
    def delta(self) -> Array:
        """The bound on the correlations of the residual."""
        return self.terms.delta

    @property
    def delta_max(self) -> Array:
        """The smallest delta whose solution is zero."""
        return jnp.max(primal_activity(self.gamma, self.terms.one_sided))

    @property
    def may_be_infeasible(self) -> bool:
        """Otherwise least squares, kept to `positive`, meets every constraint."""
        is_two_sided = self.terms.positive is not None and self.terms.one_sided is None
        return is_two_sided or self.design.is_gram

    def at(self, delta: Array) -> "Problem":
        """The same problem with another delta."""
        return self._replace(terms=self.terms._replace(delta=delta))

    @property
    def A(self) -> Operator:
        """The paper's A."""
        return _PaperMatrix(self)

    @property
    def scales(self) -> Array:
        """u over c: the diagonal of D, but for the samples of analysis blocks."""
        return on_samples(self.terms.penalties, self.design.norms, lambda penalty: penalty.scale)

    @property
    def stretch(self) -> Array:
        """D c over u."""
        return self.design.norms * self.terms.inverse_norms

    def forward(self, u: Array) -> Array:
        """G u, and then each W u."""
        if not self.terms.penalties:
            return self.design.gram(u)
        Gu = self.design.gram(scaled(u, self.stretch))
        return jnp.concatenate(
            [Gu, *(joined(penalty.analyse(u)) for penalty in self.terms.penalties)]
        )

    def backward(self, tau: Array) -> Array:
        """The adjoint of `forward`."""
        tau, nus = unstacked(self.terms.penalties, tau)
        activity = self.design.gram_adjoint(tau)
        if not nus:
            return activity
        activity = scaled(activity, self.stretch)
        return sum((penalty.synthesise(nu, len(activity)) for penalty, nu in nus), activity)

    def origin(self) -> Point:
        """The point c = tau = 0."""
        zero = jnp.zeros_like(self.gamma)
        return Point(zero, self.terms.padded(zero), self.terms.padded(zero), zero)

    def point(self, c: Array, tau: Array) -> Point:
        """The point with coefficients c and dual tau."""
        u = self.scales * c
        return Point(u, tau, self.forward(u), self.backward(tau))

    def dual_units(self) -> Array:
        """A `Solution`'s dual over a point's: 1 for tau, and for nu what W was scaled by."""
        units = (jnp.full(p.block.W.shape[0], p.scale * p.gain) for p in self.terms.penalties)
        return jnp.concatenate([jnp.ones_like(self.weights), *units])

    def coef(self, point: Point) -> Array:
        """The coefficients c of a point."""
        return point.u * self.terms.inverse_norms
