"""Time against accuracy on one real problem, as each solver's effort is raised."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax

import jaxdantzig as jd
from experiments import oracles
from experiments.benchmark import cases, peers
from experiments.benchmark.cases import Settings
from experiments.benchmark.names import GENERATION, OURS
from experiments.benchmark.solvers import by_generation
from experiments.benchmark.timing import Row, Timing, capped, compiled, median, row

CAP_SECONDS = 8.0

# The method, the option that sets its effort, and that option's values.
LADDERS: dict[str, tuple[Any, str, tuple[float, ...]]] = {
    OURS: (None, "tol", (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)),
    "POA": (jd.POA(), "max_steps", (30, 100, 300, 1000, 3000, 10000)),
    "ADM": (jd.ADM(), "tol", (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)),
}


def run(settings: Settings) -> Iterator[Row]:
    case = cases.gaussian(40, 120, 4, 0) if settings.quick else cases.gaussian(200, 1000, 20, 0)
    problem = case.X, case.y, case.delta
    generation = by_generation(case)
    best = oracles.highs(*problem) if generation.answer is None else generation.answer
    optimum = oracles.check(*problem, best).objective

    def point(solver: str, timing: Timing) -> Row:
        return row(case.name, solver, timing, error=case.error(timing.answer, optimum))

    yield point(GENERATION, generation)
    for name, (method, option, values) in LADDERS.items():

        def solve(X: Any, y: Any, value: Any, method: Any = method, option: str = option) -> Any:
            return jd.solve(X, y, case.delta, method=method, **{option: value}).coef

        arrays = jax.device_put(case.arguments()[:2])
        solver, _ = compiled(solve, *arrays, values[0])
        for value in values:
            timing = median(partial(solver, *arrays, value))
            yield point(name, timing)
            if (timing.seconds or 0.0) > CAP_SECONDS / 16:
                break
    yield point("HiGHS", capped(peers.highs, *problem, cap=CAP_SECONDS))
