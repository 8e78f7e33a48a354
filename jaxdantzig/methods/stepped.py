"""The loop around a `Method`, and the checks of what its three functions return."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Algorithm, Goal, Progress
from jaxdantzig.methods.interface import Method, PaperProblem
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.support.objects import Snapshot
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.vectors import choose


class Iteration:
    """A method on one problem. Its `first` state is that of the point `start`."""

    def __init__(self, method: Method, problem: Problem, start: Point) -> None:
        self._method, self._problem, self._paper = method, problem, PaperProblem(problem)
        self._name = type(method).__name__
        state = method.init(self._paper, problem.coef(start), start.tau)
        self.first = self._settled(self._arrays(state, "init"))

    def step(self, state: Any) -> Any:
        """The next state."""
        return _like(state, self._step(state))

    def point(self, state: Any) -> Point:
        """The point of a state."""
        found, origin = self._method.point(self._paper, state), self._problem.origin()
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise TypeError(
                f"{self._name}.point must return the pair (coef, dual), but returns "
                f"{_described(found)}"
            )
        for name, value, like in zip(("coef", "dual"), found, origin, strict=False):
            if getattr(value, "shape", None) != like.shape:
                raise ValueError(
                    f"{self._name}.point must return a {name} of shape {like.shape}, with an entry "
                    f"for each atom, but returns {_described(value)}"
                )
            if jnp.iscomplexobj(value) and not jnp.iscomplexobj(like):
                raise ValueError(f"{self._name}.point returns a complex {name} for real data")
        return self._problem.point(*(jnp.asarray(value, origin.u.dtype) for value in found))

    def _step(self, state: Any) -> Any:
        after = self._arrays(self._method.step(self._paper, state), "step")
        if _layout(state) != _layout(after):
            shapes = [jax.tree.map(jnp.shape, tree) for tree in (state, after)]
            raise ValueError(
                f"{self._name}.step must return a state with the structure and the shapes that "
                f"init returns, {shapes[0]}, but returns {shapes[1]}"
            )
        return after

    def _arrays(self, state: Any, function: str) -> Any:
        try:
            return jax.tree.map(jnp.asarray, state)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{self._name}.{function} must return a state of arrays and numbers, in tuples, "
                f"dicts or other pytrees, but returns {_described(state)}"
            ) from error

    def _settled(self, state: Any) -> Any:
        """The state in dtypes that a step keeps. Real zeros may start a complex iteration."""

        def wider(before: Array, after: Array) -> Array:
            is_same = before.dtype == after.dtype
            return before if is_same else before.astype(jnp.result_type(before, after))

        # A wider dtype reaches at least one more leaf in each step.
        for _ in range(len(jax.tree.leaves(state)) + 1):
            before, state = state, jax.tree.map(wider, state, jax.eval_shape(self._step, state))
            if _dtypes(before) == _dtypes(state):
                break
        return state


def _layout(state: Any) -> tuple[Any, ...]:
    return jax.tree.structure(state), *(leaf.shape for leaf in jax.tree.leaves(state))


def _dtypes(state: Any) -> list[Any]:
    return [leaf.dtype for leaf in jax.tree.leaves(state)]


def _like(before: Any, after: Any) -> Any:
    return jax.tree.map(lambda a, b: b if a.dtype == b.dtype else b.astype(a.dtype), before, after)


def _described(value: Any) -> str:
    if hasattr(value, "shape"):
        return f"an array of shape {value.shape}"
    length = f" of length {len(value)}" if isinstance(value, tuple | list) else ""
    return "None" if value is None else f"a {type(value).__name__}{length}"


@pytree
class Stepped(Algorithm):
    """A `Method`, which takes steps until the certificate holds. It returns its last iterate."""

    method: Snapshot

    takes_positive = takes_analysis = False

    @classmethod
    def of(cls, method: Method) -> Self:
        """The algorithm of a method, with the attributes that it has now."""
        return cls(Snapshot.of(method, Method))

    @property
    def name(self) -> str:
        """That of the method's class."""
        return self.method.kind.__name__

    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Iterate until the goal is met, or the point is no longer finite."""
        method = self.method.restored()
        iteration = Iteration(method, problem, start)

        def iterate_and_certify(carry: tuple[Any, Progress]) -> tuple[Any, Progress]:
            state, done = carry[0], carry[1].steps
            end = done + jnp.minimum(jnp.int32(method.check_every), goal.max_steps - done)
            state = lax.fori_loop(done, end, lambda _, state: iteration.step(state), state)
            return state, Progress.at(problem.terms, iteration.point(state), end)

        _, progress = lax.while_loop(
            lambda carry: goal.is_open(carry[1]) & jnp.isfinite(carry[1].error),
            iterate_and_certify,
            (iteration.first, Progress.at(problem.terms, start)),
        )
        reason = jnp.where(jnp.isfinite(progress.error), Status.MAX_STEPS, Status.PRECISION_LIMIT)
        return _sparse(problem, progress.with_active_set(problem.terms), goal), reason


def _sparse(problem: Problem, progress: Progress, goal: Goal) -> Progress:
    """A point with more atoms than measurements loses the inactive ones, if it stays certified.

    Interior points and averages have no exact zeros, and a refit would take every atom.
    """
    assert progress.active is not None
    u = jnp.where(progress.active[0], progress.point.u, 0)
    point = progress.point._replace(u=u, Gu=problem.forward(u))
    rounded = Progress.at(problem.terms, point, progress.steps)._replace(active=progress.active)
    n, q = problem.design.shape
    is_dense = jnp.count_nonzero(progress.point.u) > min(n, q - 1)
    return choose(is_dense & (rounded.error <= goal.tol), rounded, progress)
