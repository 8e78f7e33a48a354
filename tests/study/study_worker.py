"""A study in a process of its own, for the tests of kills, devices and `jax.distributed`."""

import argparse
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdantzig as jd
from jaxdantzig import monte_carlo

DRAWS = 23
OFFSETS = np.arange(3.0)


def walk(key):
    """Closed-over data, a derivative rule, and a loop whose length differs between draws."""
    start = jax.random.uniform(key, (3,))
    steps, value = jax.lax.while_loop(
        lambda state: state[1] < 50, lambda state: (state[0] + 1, 2 * state[1]), (0, start[0])
    )
    return {"point": jax.nn.relu(start) + jnp.asarray(OFFSETS), "steps": steps, "value": value}


def moved_walk(key, shift, name):
    return {field: rows + shift + len(name) for field, rows in walk(key).items()}


SWEEP = {"function": moved_walk, "grid": {"name": ["", "a"], "shift": [0, 10]}, "static": ["name"]}
X = np.random.default_rng(0).standard_normal((12, 20))


def recover(key, X=X, sigma=0.05):
    y = X[:, 0] + sigma * jax.random.normal(key, (12,))
    solution = jd.solve(X, y, 0.15)
    return {"first": solution.coef[0], "steps": solution.steps, "dual": solution.dual}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("output")
    parser.add_argument("--checkpoint")
    parser.add_argument("--chunk-size", type=int)
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--sigma", type=float, help="run a study that solves, at this noise")
    parser.add_argument("--grid", action="store_true")
    parser.add_argument("--port", type=int)
    parser.add_argument("--process", type=int)
    parser.add_argument("--hang-after", type=int, help="chunks to save before waiting for a kill")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", options.devices)
    if options.port:
        address = f"127.0.0.1:{options.port}"
        jax.distributed.initialize(
            address,
            2,
            options.process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    if options.hang_after:
        hang_while_saving(options.hang_after)
    function = partial(recover, sigma=options.sigma) if options.sigma else walk
    call = SWEEP if options.grid else {"function": function}
    study = monte_carlo(
        **call, draws=DRAWS, seed=7, checkpoint=options.checkpoint, chunk_size=options.chunk_size
    )
    refusal = ""
    if options.port:
        try:
            monte_carlo(walk, DRAWS, seed=8, checkpoint=options.checkpoint)
        except (ValueError, RuntimeError) as error:
            refusal = str(error)
    np.savez(
        options.output,
        resumed=study.resumed,
        devices=jax.device_count(),
        refusal=refusal,
        versions=list(study.versions),
        **study.results,
    )


def hang_while_saving(chunks):
    """Stop at the worst moment: with a file half written."""
    saves, savez = iter(range(chunks)), np.savez

    def save(file, **arrays):
        if next(saves, None) is None:
            file.write(b"PK\x03\x04 half a file")
            file.flush()
            print("hanging", flush=True)
            time.sleep(600)
        savez(file, **arrays)

    np.savez = save


if __name__ == "__main__":
    main()
