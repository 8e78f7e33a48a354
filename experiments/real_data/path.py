"""A path of 50 deltas on the leukemia data: each point against HiGHS, and the cost of them all."""

from functools import partial

import jax
import numpy as np
from matplotlib import pyplot

import jaxdantzig as jd
from experiments import oracles, problems
from experiments.benchmark.timing import compiled, median
from experiments.checks import require
from experiments.real_data import report
from jaxdantzig import plots


def _error(X: np.ndarray, y: np.ndarray, delta: float, coef: np.ndarray) -> float:
    """The larger of the infeasibility and the objective's relative distance from HiGHS's."""
    ours = oracles.check(X, y, delta, coef)
    best = oracles.check(X, y, delta, oracles.highs(X, y, delta)).objective
    return max(ours.infeasibility, abs(ours.objective - best) / (best or 1))


def main(arguments: list[str] | None = None) -> None:
    options = report.parse("path", __doc__, arguments, needs_data=True)
    X, y = problems.regression_set("leukemia_golub", options.data)
    jax.config.update("jax_enable_x64", True)
    data = jax.device_put((X, y))
    follow, _ = compiled(partial(jd.path, num=3 if options.quick else 50), *data)
    path = jax.device_get(follow(*data))
    solve, _ = compiled(jd.solve, *data, path.deltas[0])
    colds = [partial(solve, *data, delta) for delta in path.deltas]
    # The slowest is timed again, as the largest of many times is likely a disturbed one.
    slowest = max(colds, key=lambda cold: median(cold).seconds or 0.0)
    budget = 0.1 if options.quick else 2
    hardest = median(slowest, budget=budget).seconds or 0.0
    whole = median(partial(follow, *data), budget=budget).seconds or 0.0
    worst = max(map(partial(_error, X, y), path.deltas, path.coef))
    row = {
        "Certified": f"{path.converged.sum()} of {len(path.deltas)}",
        "Worst error against HiGHS": f"{worst:.0e}",
        "Path, ms": f"{1e3 * whole:.0f}",
        "Slowest cold solve, ms": f"{1e3 * hardest:.0f}",
        "Ratio": f"{whole / hardest:.1f}",
    }
    figure, axes = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    plots.path(path, ax=axes)
    report.save(options.out, "path", [row], figure)
    if options.quick:
        require(path.converged.all() and worst < 1e-6, "HiGHS's optimum at every delta")


if __name__ == "__main__":
    main()
