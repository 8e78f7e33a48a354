"""What every form of the refit agrees on. `native/refit.h` holds the same rules in C++."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Identity
from jaxdantzig.operators.halves import Halved
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.support.vectors import inner, reciprocal, squared

# An atom joins at this multiple of the level under which it would leave, so that none can cycle.
ADD_MARGIN = 1.1
# The selector's atoms under this share of the threshold would nearly all leave again, so pruning
# starts without them. One that is significant joins later.
FAINT = 0.4

# An atom under this many thresholds is doubtful: a compressible signal has many, a sparse one few.
_DOUBTFUL = 2.0
# Their energy, in squared thresholds, that passes: this much, for atoms that noise let in ...
_DOUBT_BY_CHANCE = 4.0
# ... and this much for each atom. More finds weaker sparse signals, and prunes more real ones.
_DOUBT_WITH_GAP, _DOUBT_IF_SAFE = 0.1, 1.0
# A safe fit has at most this many atoms for each measurement, and moves the coefficients at most
# this many times as far as it moves the measurements.
_SAFE_LOAD, _SAFE_LEVERAGE = 0.25, 2.5
# A fit that moves them over this many times as far is bold, and may have no doubtful atom.
_BOLD_LEVERAGE = 6.0
# Unless this share of its atoms have statistics of this many thresholds: then the selector was
# wrong. Less would keep more fits at the limit of recovery, and trust more that are far out.
_MOST_ATOMS, _BEYOND_DOUBT = 0.75, 10.0
# No fit passes for sparse with more atoms for each measurement than this, or with an l1 norm this
# many times the selector's, its bias taken out.
_MOST_LOAD, _MOST_GROWTH = 0.5, 1.25
# Nor does one with an atom under this share of the threshold at the residual's own level.
_LEAST_STATISTIC = 0.8
# An atom under this many thresholds is near the threshold. Iterative pruning gives up if over this
# many, and this share of all, are. Less saves time on recordings, and shrinks more weak signals.
_NEAR, _NEAR_BY_CHANCE, _MOST_NEAR = 1.5, 8, 0.15
# The share of the selector's own pull to zero that the shrunken fit keeps: this, and this for each
# atom over sigma per measurement. It holds large coefficients in place along what X cannot see,
# which is more as the atoms crowd, and costs that share of the bias.
_LEAST_PULL, _PULL_BY_LOAD = 0.02, 0.5
# The prior is set against this share of sigma, as the selector's coefficients are too small, or
# against this share of delta if that is less.
_OF_SIGMA, _OF_DELTA = 0.7, 0.5


class Mode(enum.IntEnum):
    """Which fit is wanted."""

    PRUNE = 0
    AUTO = 1  # The pruned fit if it shows a sparse signal, and else the shrunken one.
    SHRINK = 2


class Request(NamedTuple):
    """One refit's settings. All may change from one pass of a loop to the next."""

    mode: Array
    threshold: Array  # sigma sqrt(2 ln q). If NaN, the data is invalid and no work is done.
    sigma: Array
    count: Array  # type: ignore[assignment]  # Of the measurements.
    is_draft: Array  # The fit only serves a search, and need not be exact.


class Fit(NamedTuple):
    """u minimises ||y - M D^-1 u||^2 + sum ridge |u|^2 on its support."""

    u: Array
    ridge: Array
    misfit: Array  # The first term.
    freedom: Array  # An estimate of the divergence of the fitted y.
    has_gap: Array  # The fit is pruned, and nearly all of its atoms are far above the threshold.


class Pruned(NamedTuple):
    """A least-squares fit, with what it takes to judge it."""

    u: Array
    errors: Array  # The standard errors over sigma, or 1 where they are not known.
    correlation: Array  # Of the residual.
    misfit: Array


def plain_fit(problem: Problem, u: Array) -> Fit:
    """A fit with no ridge, and with none of the figures that a search would need."""
    unknown = jnp.full_like(problem.delta, jnp.nan)
    return Fit(u, jnp.zeros_like(problem.weights), unknown, unknown, jnp.asarray(False))


def universal_factor(q: int) -> float:
    """sqrt(2 ln q): the largest of q standard normal values rarely exceeds it."""
    return math.sqrt(2 * math.log(max(q, 2)))


def least_threshold(problem: Problem) -> Array:
    """The level of rounding, which stands in for the noise where there is none."""
    return default_tol(problem.y.dtype) * problem.terms.floor


def shares(problem: Problem) -> Array:
    """How many atoms each entry of u stands for: 2 for a conjugate pair in a halved problem."""
    B, ones = problem.design.B, jnp.ones_like(problem.weights)
    return B.shares(ones, 1) if isinstance(B, Halved) else ones


def sizes(problem: Problem, u: Array) -> Array:
    """The modulus for each atom. Where an atom must be positive, it keeps its sign."""
    size, positive = jnp.sqrt(squared(u)) / shares(problem), problem.terms.positive
    return size if positive is None else jnp.where(positive, u.real, size)


def atom_count(problem: Problem, chosen: Array) -> Array:
    """The number of atoms under a mask."""
    return jnp.sum(jnp.where(chosen, shares(problem), 0))


def _relative_costs(problem: Problem, start: Array) -> Array:
    """Each atom's cost, over the mean cost of the selector's solution."""
    cost, size = problem.terms.cost, jnp.where(problem.terms.cost > 0, jnp.abs(start), 0)
    total = jnp.sum(cost * size)
    return jnp.where(total > 0, cost * (jnp.sum(size) * reciprocal(total)), jnp.sign(cost))


def looks_sparse(
    problem: Problem, point: Point, pruned: Pruned, request: Request
) -> tuple[Array, Array]:
    """Whether to trust a pruned fit, and whether that is because it has a gap.

    An atom that X hardly sees has a high cost, and counts for as much more as its coefficient is
    larger.
    """
    (u, errors, correlation, misfit), threshold = pruned, request.threshold
    share = shares(problem)
    cost, k = _relative_costs(problem, point.u), atom_count(problem, u != 0)
    size = sizes(problem, u) / threshold
    # A crowded fit has larger errors, and so needs larger atoms.
    clear = size * (1 - jnp.minimum(k / request.count, _MOST_LOAD))
    # The residual shows it if sigma is too low, and the atoms are then judged by its level.
    level = universal_factor(len(u)) * jnp.sqrt(misfit / jnp.maximum(request.count - k, 1))
    statistic = size * reciprocal(errors * jnp.maximum(level / threshold, 1))
    is_doubtful = jnp.minimum(clear, statistic) < _DOUBTFUL
    doubt = jnp.sum(jnp.where(is_doubtful, share * (cost * clear) ** 2, 0)) - _DOUBT_BY_CHANCE
    unbiased = jnp.where(point.u != 0, sizes(problem, point.u) / threshold + 1, 0)
    modest = jnp.sum(share * cost * (size - _MOST_GROWTH * unbiased)) <= 0
    modest &= k <= jnp.maximum(_MOST_LOAD * request.count, 1)
    modest &= ~jnp.any((u != 0) & (cost > 0) & (statistic < _LEAST_STATISTIC))

    move = u - point.u
    seen = inner(move, problem.gamma - point.Gu - correlation)
    moved = jnp.sum(squared(cost * move) / share)
    is_safe = moved <= _SAFE_LEVERAGE**2 * seen
    is_safe &= (k <= _SAFE_LOAD * request.count) & (doubt <= _DOUBT_IF_SAFE * k)
    has_gap = modest & (doubt <= _DOUBT_WITH_GAP * k)
    is_emphatic = atom_count(problem, statistic > _BEYOND_DOUBT) >= _MOST_ATOMS * k
    has_gap &= (moved <= _BOLD_LEVERAGE**2 * seen) | (doubt <= -_DOUBT_BY_CHANCE) | is_emphatic
    return has_gap | (modest & is_safe), has_gap


def is_hopeless(problem: Problem, u: Array, request: Request) -> Array:
    """Whether a fit that is half pruned already has too many doubtful atoms to pass for sparse."""
    size = sizes(problem, u) / request.threshold
    is_kept = size > 1
    doubt = jnp.sum(jnp.where(is_kept & (size < _DOUBTFUL), shares(problem) * size**2, 0))
    k = atom_count(problem, is_kept)
    is_crowded = k > jnp.maximum(_MOST_LOAD * request.count, 1)
    near = atom_count(problem, is_kept & (size < _NEAR))
    is_crowded |= near > _NEAR_BY_CHANCE + _MOST_NEAR * k
    return is_crowded | (doubt > _DOUBT_BY_CHANCE + _DOUBT_IF_SAFE * k)


def pruned_freedom(problem: Problem, u: Array, threshold: Array) -> Array:
    """One for each atom, and for the jumps the threshold times the density of atoms near it."""
    near = (u != 0) & (sizes(problem, u) < _NEAR * threshold)
    return atom_count(problem, u != 0) + 2 * atom_count(problem, near)


def pull_by_load(problem: Problem) -> float:
    """Where every sample is measured, nothing is hidden, and the pull would only be bias."""
    return 0.0 if isinstance(problem.design.X, Identity) else _PULL_BY_LOAD


def shrinkage(problem: Problem, start: Array, request: Request) -> tuple[Array, Array]:
    """The shrunken fit's ridge, and minus its derivative in the log of the selector's modulus.

    The main term is that of a prior whose variance is the square of the selector's coefficient.
    The ridge is rounded to half octaves. So, like the choice of atoms, it stands still as the data
    moves, and the fit's derivative does not depend on how far the selector converged.
    """
    eps = jnp.finfo(start.dtype).eps
    level = jnp.maximum(problem.delta, least_threshold(problem))
    size = jnp.maximum(sizes(problem, start), eps**0.5 * level)
    price = _relative_costs(problem, start) * reciprocal(size)
    load = jnp.minimum(
        atom_count(problem, sizes(problem, start) > request.sigma) / request.count, 1
    )
    prior = (price * jnp.minimum(_OF_SIGMA * request.sigma, _OF_DELTA * level)) ** 2
    pull = (_LEAST_PULL + pull_by_load(problem) * load) * price * level
    ridge = jnp.exp2(jnp.round(2 * jnp.log2(jnp.minimum(prior + pull, 1 / eps))) / 2)
    return jnp.where(start != 0, ridge, 0), jnp.where(start != 0, 2 * prior + pull, 0)


def shrunken_freedom(problem: Problem, start: Array, u: Array, request: Request) -> Array:
    """The divergence as if the atoms were orthogonal, with the part that acts through the ridge."""
    ridge, slope = shrinkage(problem, start, request)
    ratio = sizes(problem, u) * reciprocal(sizes(problem, start))
    # Only one of a complex coefficient's two directions changes its modulus.
    through_ridge = jnp.where(start.imag == 0, 1, 0.5) * slope * ratio
    return jnp.sum(jnp.where(u != 0, shares(problem) * (1 + through_ridge) / (1 + ridge), 0))
