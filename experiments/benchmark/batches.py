"""One `vmap` over many problems against as many single jitted calls."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark import cases
from experiments.benchmark.cases import SIGMA, Case, Settings
from experiments.benchmark.timing import Row, compiled, in_turn, median, row

FUNCTIONS = {"solve": cases.certified, "separate": cases.separated}


def _remeasured(draws: list[Case]) -> list[Case]:
    """The same signals, all seen through the first X."""
    first, rng = draws[0], np.random.default_rng(0)
    M = first.M()
    return [
        first._replace(y=M @ draw.truth + SIGMA * rng.standard_normal(first.y.size))
        for draw in draws
    ]


def _compare(name: str, function: Callable[..., Any], draws: list[Case], shared: bool) -> Row:
    X, _, delta, dictionary = arguments = jax.device_put(draws[0].arguments())
    Xs = [X if shared else jnp.asarray(draw.X) for draw in draws]
    ys = [jnp.asarray(draw.y) for draw in draws]
    single, _ = compiled(function, *arguments)
    stacked = jax.block_until_ready((X if shared else jnp.stack(Xs), jnp.stack(ys)))
    mapped = jax.vmap(function, (None if shared else 0, 0, None, None))
    batch, compile_seconds = compiled(mapped, *stacked, delta, dictionary)
    pairs = list(zip(Xs, ys, strict=True))
    loop, timing = in_turn(
        lambda: median(lambda: [single(*pair, delta, dictionary) for pair in pairs]),
        lambda: median(lambda: batch(*stacked, delta, dictionary)),
    )

    expected = np.stack([answer.coef for answer in loop.answer])
    difference = float(np.linalg.norm(timing.answer.coef - expected) / np.linalg.norm(expected))
    figures = {"loop": loop.seconds, "difference": difference, "compile": compile_seconds}
    return row(draws[0].name, name, timing, shared=shared, count=len(draws), **figures)


def run(settings: Settings) -> Iterator[Row]:
    draws = [cases.experiment1(2, seed) for seed in range(3 if settings.quick else 50)]
    for shared, batch in ((False, draws), (True, _remeasured(draws))):
        for name in ("separate",) if settings.quick else FUNCTIONS:
            yield _compare(name, FUNCTIONS[name], batch, shared)
