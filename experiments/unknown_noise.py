"""`separate` without sigma on Experiments 1 to 3: its error over the oracle's, and its estimate."""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxdantzig as jd
from experiments import setups
from experiments.paper.plan import DRAWS, EXPERIMENTS, SIGMAS


def _draw(name: str, m: int, key: Array) -> dict[str, Array]:
    def at_level(sigma: Array) -> dict[str, Array]:
        draw = EXPERIMENTS[name].draw(key, m, sigma)
        parts = jd.separate(draw.X, draw.y, draw.dictionary)

        def errors(components: dict[str, Array]) -> Array:
            return jnp.stack(list(setups.relative_errors(draw, components).values()))

        ours, oracle = errors(parts.components), errors(setups.oracle(draw))
        return {"ok": parts.ok, "sigma": parts.sigma / sigma, "ours": ours, "oracle": oracle}

    return lax.map(at_level, jnp.array(SIGMAS))


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.unknown_noise", description=__doc__
    )
    parser.add_argument("--sizes", nargs="+", type=int, choices=range(1, 11), default=[1, 2, 5])
    parser.add_argument("--draws", type=int, default=DRAWS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| Experiment | m | σ | Error / oracle's | Estimate / σ | Failed |\n" + "|---" * 6 + "|")
    for name in ("1", "2", "3"):
        for m in sorted(set(options.sizes) & set(EXPERIMENTS[name].sizes)):
            study = jd.monte_carlo(partial(_draw, name, m), options.draws, progress=False)
            mean = jax.tree.map(partial(np.mean, axis=0), study.results)
            worst = np.max(mean["ours"] / mean["oracle"], axis=1)
            failed = np.sum(~study.results["ok"], axis=0)
            for sigma, *row in zip(SIGMAS, worst, mean["sigma"], failed, strict=True):
                print("| {} | {} | {} | {:.3f} | {:.2f} | {} |".format(name, m, sigma, *row))


if __name__ == "__main__":
    main()
