"""`separate` without sigma on Experiments 1 to 3: its error over the oracle's, and its estimate."""

import argparse
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdantzig as jd
from experiments import setups
from experiments.markdown import table
from experiments.paper.plan import DRAWS, EXPERIMENTS, SIGMAS


def _draw(name: str, key: Array, m: int, sigma: Array) -> dict[str, Array]:
    draw = EXPERIMENTS[name].draw(key, m, sigma)
    parts = jd.separate(draw.X, draw.y, draw.dictionary)

    def errors(components: dict[str, Array]) -> Array:
        return jnp.stack(list(setups.relative_errors(draw, components).values()))

    ours, oracle = errors(parts.components), errors(setups.oracle(draw))
    return {"ok": parts.ok, "estimate": parts.sigma / sigma, "ours": ours, "oracle": oracle}


def rows(name: str, sizes: list[int], draws: int) -> Iterator[list[object]]:
    """A row of the table for each size and noise level of one experiment."""
    grid = {"m": sizes, "sigma": SIGMAS}
    study = jd.monte_carlo(partial(_draw, name), draws, grid=grid, static=["m"])
    for (m, sigma), cell in study.to_frame().groupby(["m", "sigma"]):
        worst = np.max(cell.ours.sum() / cell.oracle.sum())
        yield [name, m, sigma, f"{worst:.3f}", f"{cell.estimate.mean():.2f}", (~cell.ok).sum()]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.unknown_noise", description=__doc__
    )
    parser.add_argument("--sizes", nargs="+", type=int, choices=range(1, 11), default=[1, 2, 5])
    parser.add_argument("--draws", type=int, default=DRAWS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    lines = []
    for name in ("1", "2", "3"):
        if sizes := sorted(set(options.sizes) & set(EXPERIMENTS[name].sizes)):
            lines += rows(name, sizes, options.draws)
    print(table(["Experiment", "m", "σ", "Error / oracle's", "Estimate / σ", "Failed"], lines))


if __name__ == "__main__":
    main()
