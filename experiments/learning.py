"""Studies of learning through the solver, judged on held-out signals."""

import argparse
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pywt.data
from jax import Array
from sklearn.datasets import load_digits

import jaxdantzig as jd
from experiments.checks import require
from experiments.markdown import table

SHAPE, PIXELS = (8, 8), 64
MEASUREMENTS = 24
SIGMA = 0.02  # Pixels are in [0, 1].
USUAL_DELTA = SIGMA * np.sqrt(2 * np.log(PIXELS))
HELD_OUT_SHARE = 0.3
FISTA_STEPS = 100


class Model(NamedTuple):
    """All that a reconstruction depends on."""

    X: Array
    delta: Array
    weights: Array


class Examples(NamedTuple):
    """Flat images, and the noise in the measurements of each."""

    image: Array
    noise: Array


class Plan(NamedTuple):
    """The sizes of a run."""

    images: int | None
    steps: int
    deltas: int
    gaussians: int
    decoders: tuple[str, ...]


class Row(NamedTuple):
    """A model's result on the held-out images."""

    model: str
    delta: float
    error: float  # The mean of the losses: relative l2 errors, or their squares.
    standard_error: float
    unconverged: int


class Sparse(NamedTuple):
    """Sparse vectors to learn a sensing matrix for."""

    shape: tuple[int, int]
    entries: int
    skew: float  # The chance of a place falls as this power of its index.
    sigma: float
    delta: float
    is_squared: bool  # Whether the loss is the squared error, rather than the relative one.


SPARSE = {
    "gradients": Sparse((20, 60), 6, 1, 0.01, 0.03, False),
    "gradients-small": Sparse((10, 30), 3, 1, 0.01, 0.02, True),
    "gradients-even": Sparse((16, 48), 4, 0, 0.02, 0.05, True),
    "gradients-crowded": Sparse((12, 50), 5, 1.5, 0.005, 0.01, True),
    "gradients-noisy": Sparse((24, 64), 5, 0.5, 0.08, 0.15, False),
}
FULL = Plan(None, 600, 13, 5, ("exact", "fista", "support"))
QUICK = Plan(200, 40, 3, 1, ("fista", "support"))


def reconstruct(model: Model, example: Examples) -> tuple[Array, jd.Solution]:
    """The image that the Dantzig selector finds in the cosine basis, without a refit."""
    B = jd.DCT(SHAPE)
    y = jnp.matmul(model.X, example.image, precision="highest") + example.noise
    # A linear program's vertex stands still as its costs move, so `weights` alone would get a
    # gradient of zero. Each weight therefore also scales its atom's bound.
    bounds = model.weights * jnp.linalg.norm(B.H @ model.X.T, axis=1)
    solution = jd.solve(
        model.X,
        y,
        model.delta,
        dictionary=B,
        weights=model.weights,
        column_norms=bounds,
        gradient="support",
    )
    return B @ solution.coef, solution


def error(model: Model, example: Examples) -> tuple[Array, jd.Solution]:
    """The relative l2 error of one image."""
    found, solution = reconstruct(model, example)
    return jnp.linalg.norm(found - example.image) / jnp.linalg.norm(example.image), solution


_errors = jax.jit(jax.vmap(error, (None, 0)))


def judge(name: str, model: Model, held_out: Examples, score: Callable = _errors) -> Row:
    errors, solutions = jax.device_get(score(model, held_out))
    spread = errors.std(ddof=1) / np.sqrt(len(errors))
    failed = int(np.sum(~solutions.converged))
    return Row(name, float(model.delta), float(errors.mean()), float(spread), failed)


def with_best_delta(name: str, model: Model, held_out: Examples, plan: Plan) -> Row:
    """The baseline picks its delta on the held-out images themselves, which can only favour it."""
    deltas = USUAL_DELTA * jnp.geomspace(1 / 4, 4, plan.deltas)
    rows = [judge(name, model._replace(delta=delta), held_out) for delta in deltas]
    return min(rows, key=lambda row: row.error)


def gaussian(key: Array) -> Model:
    X = jd.gaussian_sensing(key, MEASUREMENTS, PIXELS)
    return Model(X, jnp.asarray(USUAL_DELTA), jnp.ones(PIXELS))


def split(key: Array, images: np.ndarray, plan: Plan) -> tuple[Examples, Examples]:
    """Examples for training, and those that are held out."""
    order, noise = jax.random.split(key)
    flat = jax.random.permutation(order, images.reshape(-1, PIXELS))[: plan.images]
    noises = SIGMA * jax.random.normal(noise, (len(flat), MEASUREMENTS))
    cut = round(HELD_OUT_SHARE * len(flat))
    return Examples(flat[cut:], noises[cut:]), Examples(flat[:cut], noises[:cut])


def trained(
    build: Callable[[Any], Model],
    start: Any,
    examples: Examples,
    plan: Plan,
    loss: Callable = error,
) -> Model:
    """The model `build(params)` after training, with one optimiser for all studies."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, plan.steps))
    training = jd.train(
        lambda params, example: loss(build(params), example),
        start,
        examples,
        steps=plan.steps,
        batch_size=16,
        optimizer=optimizer,
        progress=sys.stderr.isatty(),
    )
    print(training)
    return build(training.params)


def weights_study(key: Array, plan: Plan) -> tuple[list[Row], Model]:
    """Learn delta and a weight for each cosine, on disjoint patches of a photograph."""
    data, sensing = jax.random.split(key)
    patches = pywt.data.camera().reshape(64, 8, 64, 8).swapaxes(1, 2) / 255
    (examples, held_out), plain = split(data, patches, plan), gaussian(sensing)

    def build(logs: tuple[Array, Array]) -> Model:
        return Model(plain.X, *map(jnp.exp, logs))

    learned = trained(build, (jnp.log(plain.delta), jnp.zeros(PIXELS)), examples, plan)
    return [
        judge("equal weights, usual delta", plain, held_out),
        with_best_delta("equal weights, best delta", plain, held_out, plan),
        judge("equal weights, learned delta", plain._replace(delta=learned.delta), held_out),
        judge("learned weights and delta", learned, held_out),
    ], learned


def sensing_study(key: Array, plan: Plan) -> tuple[list[Row], Model]:
    """Learn X and delta on handwritten digits, starting from the first of the Gaussian matrices."""
    data, *keys = jax.random.split(key, 1 + plan.gaussians)
    examples, held_out = split(data, load_digits().images / 16, plan)
    plain = [gaussian(key) for key in keys]

    def build(params: tuple[Array, Array]) -> Model:
        # A larger X would drown the noise, so it keeps the Gaussian's Frobenius norm.
        X, log_delta = params
        X = X * jnp.linalg.norm(plain[0].X) / jnp.linalg.norm(X)
        return Model(X, jnp.exp(log_delta), plain[0].weights)

    learned = trained(build, (plain[0].X, jnp.log(plain[0].delta)), examples, plan)
    rows = [
        with_best_delta(f"Gaussian X number {number}, best delta", model, held_out, plan)
        for number, model in enumerate(plain, 1)
    ]
    return [*rows, judge("learned X and delta", learned, held_out)], learned


def sparse_examples(key: Array, count: int, setup: Sparse) -> Examples:
    """Vectors with a few Gaussian entries."""
    places, values, noise = jax.random.split(key, 3)
    n, p = setup.shape
    ranks = jax.random.gumbel(places, (count, p)) - setup.skew * jnp.log(jnp.arange(1, p + 1))
    is_used = ranks >= jnp.sort(ranks)[:, -setup.entries, None]
    vectors = is_used * jax.random.normal(values, (count, p))
    return Examples(vectors, setup.sigma * jax.random.normal(noise, (count, n)))


def unrolled_fista(X: Array, y: Array, delta: Array) -> Array:
    """The lasso whose bound on the residual's correlations is the selector's, in fixed steps."""
    step = 1 / jax.lax.stop_gradient(jnp.linalg.norm(X, 2) ** 2)
    threshold = step * delta * jnp.linalg.norm(X, axis=0)

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        c, ahead = carry
        moved = ahead + step * (y - X @ ahead) @ X
        new = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - threshold, 0)
        return (new, new + k / (k + 3) * (new - c)), None

    zero = jnp.zeros(X.shape[1])
    return jax.lax.scan(advance, (zero, zero), jnp.arange(float(FISTA_STEPS)))[0][0]


def gradients_study(setup: Sparse, key: Array, plan: Plan) -> tuple[list[Row], Model]:
    """Learn X for sparse vectors through three decoders, and score each X with `solve`."""
    sensing, training, testing = jax.random.split(key, 3)
    start, delta = jd.gaussian_sensing(sensing, *setup.shape), jnp.asarray(setup.delta)
    examples = sparse_examples(training, plan.images or 10_000, setup)
    held_out = sparse_examples(testing, plan.images or 4000, setup)

    def build(X: Array) -> Model:
        return Model(X / jnp.linalg.norm(X, axis=0, keepdims=True), delta, jnp.ones(X.shape[1]))

    def loss(decoder: str, model: Model, example: Examples) -> tuple[Array, Any]:
        y = model.X @ example.image + example.noise
        if decoder == "fista":
            found, solution = unrolled_fista(model.X, y, delta), None
        else:
            solution = jd.solve(model.X, y, delta, gradient=decoder)
            found = solution.coef
        if setup.is_squared:
            return jnp.sum((found - example.image) ** 2) / setup.entries, solution
        return jnp.linalg.norm(found - example.image) / jnp.linalg.norm(example.image), solution

    names = {"exact": "exact gradient", "fista": "unrolled FISTA", "support": "on the support"}
    models = {"Gaussian X": build(start)}
    for decoder in plan.decoders:
        through = functools.partial(loss, decoder)
        models[names[decoder]] = trained(build, start, examples, plan, through)
    score = jax.jit(jax.vmap(functools.partial(loss, "exact"), (None, 0)))
    rows = [judge(name, model, held_out, score) for name, model in models.items()]
    return rows, models["on the support"]


STUDIES = {"weights": weights_study, "sensing": sensing_study} | {
    name: functools.partial(gradients_study, setup) for name, setup in SPARSE.items()
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.learning", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES)
    parser.add_argument("--quick", action="store_true", help="few images and steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/learning"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    for name in options.only or list(STUDIES)[: 3 if options.quick else None]:
        rows, model = STUDIES[name](jax.random.key(options.seed), QUICK if options.quick else FULL)
        lines = (
            [
                row.model,
                f"{row.delta:.2g}",
                f"{row.error:.2%} ± {row.standard_error:.2%}",
                row.unconverged,
            ]
            for row in rows
        )
        print(table(["Model", "delta", "Held-out error", "Unconverged"], lines))
        share = rows[-1].error / min(row.error for row in rows[:-1])
        print(f"{name}: the last error is {share:.1%} of the best of the others.\n")
        stored = {
            "format": 1,
            "rows": [row._asdict() for row in rows],
            "learned": {field: value.tolist() for field, value in model._asdict().items()},
        }
        (options.out / f"{name}{'-quick' * options.quick}.json").write_text(json.dumps(stored))
        if options.quick:
            require(rows[-1].error < rows[0].error, "training to lower the error")


if __name__ == "__main__":
    main()
