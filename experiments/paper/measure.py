"""The errors and the times of one method at one size of Experiments 1 to 3."""

import time
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxdantzig as jd
from experiments import setups
from experiments.paper.plan import EXPERIMENTS, SIGMAS, STEP_CAP, Experiment, separate
from experiments.paper.records import Row


def _seed(experiment: Experiment, m: int) -> int:
    """Every method gets the same draws."""
    return 100 * experiment.number + m


def _problem(experiment: Experiment, m: int, key: Array, level: ArrayLike) -> setups.Draw:
    """Each noise level has a problem of its own."""
    keys = jax.random.split(key, len(SIGMAS))
    return experiment.draw(keys[level], m, jnp.array(SIGMAS)[level])


def accuracy(
    name: str, m: int, method: str, draws: int, folder: Path
) -> tuple[list[Row], jd.Study]:
    """A row for each noise level."""
    experiment = EXPERIMENTS[name]

    def at_level(key: Array, level: Array) -> dict[str, Any]:
        draw, facts = _problem(experiment, m, key, level), {}
        if method == "oracle":
            components = setups.oracle(draw)
        else:
            parts = separate(draw, experiment.solver(method, jnp.array(experiment.etas)[level]))
            components, solution = parts.components, parts.solution
            facts = {
                "ok": parts.ok,
                "status": solution.status,
                "steps": solution.steps,
                "certificate": solution.error,
                "excess_atoms": jnp.count_nonzero(parts.coef) / jnp.count_nonzero(draw.coef),
            }
        errors = setups.relative_errors(draw, components)
        named = {"phi": experiment.phi, "psi": experiment.psi, "signal": "signal"}
        return {"errors": {label: errors[part] for label, part in named.items()}, **facts}

    study = jd.monte_carlo(
        at_level,
        draws,
        grid={"level": range(len(SIGMAS))},
        seed=_seed(experiment, m),
        checkpoint=folder,
        chunk_size=5,
        failed=None if method == "oracle" else lambda result: ~result["ok"],
    )
    rows = []
    for level, sigma in enumerate(SIGMAS):
        results = jax.tree.map(itemgetter(study.parameters["level"] == level), study.results)
        row = {"experiment": name, "sigma": sigma, "m": m, "method": method, "draws": draws}
        rows.append(row | _statistics(results))
    return rows, study


def _statistics(results: dict[str, Any]) -> Row:
    """Over all draws: those that were capped or failed are counted, and stay in the means."""
    row: Row = {}
    for label, errors in results["errors"].items():
        row |= {label: errors.mean(), f"{label}_sd": errors.std(ddof=1)}
    if "status" in results:
        capped = results["status"] == jd.Status.MAX_STEPS
        row |= {
            "capped": capped.sum(),
            "failed": (~results["ok"] & ~capped).sum(),
            "steps": results["steps"].mean(),
            "certificate": np.median(results["certificate"]),
            "excess_atoms": results["excess_atoms"].mean(),
        }
    return row


def timing(name: str, m: int, methods: list[str], draws: int) -> list[Row]:
    """The wall time of `separate` alone, one problem at a time, on the first draws of the study."""
    experiment, rows = EXPERIMENTS[name], []

    @jax.jit
    def problem(index: int, level: int) -> setups.Draw:
        key = jax.random.fold_in(jax.random.key(_seed(experiment, m)), index)
        return _problem(experiment, m, key, level)

    for method in methods:
        solvers = [experiment.solver(method, eta) for eta in experiment.etas]
        first = jax.block_until_ready(problem(0, 0))
        started = time.perf_counter()
        run = jax.jit(separate).lower(first, solvers[0], STEP_CAP).compile()
        compiling = {} if has_compile_cache() else {"compile": time.perf_counter() - started}
        jax.block_until_ready(run(first, solvers[0], 1))  # The first call also allocates.
        for level, sigma in enumerate(SIGMAS):
            seconds = []
            for index in range(draws):
                draw = jax.block_until_ready(problem(index, level))
                started = time.perf_counter()
                jax.block_until_ready(run(draw, solvers[level], STEP_CAP))
                seconds.append(time.perf_counter() - started)
            times = {"seconds": np.mean(seconds), "seconds_sd": np.std(seconds, ddof=1)}
            row = {"experiment": name, "sigma": sigma, "m": m, "method": method}
            rows.append(row | {"timed_draws": draws} | times | compiling)
    return rows


def has_compile_cache() -> bool:
    """Whether JAX may load programs from disk, in which case no compile time can be measured."""
    return bool(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
