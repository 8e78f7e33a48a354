"""The rows of Experiments 1 to 3, and how each method is set up for them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

import jaxdantzig as jd
from experiments import setups

SIGMAS = (0.01, 0.05)
DRAWS = 50
STEP_CAP = 1000  # For POA and ADM. A step of either is two products with the Gram matrix.
# The paper gives no alpha. This one is near ||A|| over the size of a spike. The library's default
# follows the largest coefficient instead, which in Experiment 3 is 250 times a spike.
_SPIKE_ALPHA = 8.0


class Experiment(NamedTuple):
    """A set-up and the paper's settings for it. `phi` and `psi` name the paper's components."""

    number: int
    draw: Callable[[Array, int, ArrayLike], setups.Draw]
    phi: str
    psi: str
    methods: tuple[str, ...]
    etas: tuple[int, int]
    eps: float = 1e-4
    alpha: float | None = None
    sizes: range = range(1, 11)

    def solver(self, method: str, eta: ArrayLike) -> jd.POA | jd.ADM | None:
        """The `method` argument of `separate`."""
        if method == "adm":
            return jd.ADM(eps=1e-3)
        return jd.POA(alpha=self.alpha, eps=self.eps, eta=eta) if method == "poa" else None


def separate(
    draw: setups.Draw, solver: jd.POA | jd.ADM | None, cap: ArrayLike = STEP_CAP
) -> jd.Separation:
    """The library's defaults, or a method of the paper with the paper's refit."""
    run = partial(jd.separate, draw.X, draw.y, draw.dictionary, sigma=draw.sigma)
    return run() if solver is None else run(method=solver, refit="paper", max_steps=cap)


_FIRST = Experiment(
    1, setups.experiment1, "steps", "tones", ("poa", "adm", "default", "oracle"), (20, 20)
)
_SECOND = Experiment(
    2, setups.experiment2, "spikes", "tones", ("poa", "default", "oracle"), (6, 30),
    alpha=_SPIKE_ALPHA,
)  # fmt: skip
EXPERIMENTS = {
    "1": _FIRST,
    # The noise as a percentage of the mean amplitude, which is 100.
    "1-percent": _FIRST._replace(
        draw=lambda key, m, sigma: setups.experiment1(key, m, 100 * sigma),
        methods=("default", "oracle"),
    ),
    "2": _SECOND,
    # s atoms in the two components together.
    "2-total": _SECOND._replace(draw=partial(setups.experiment2, s_each=False)),
    "3": _SECOND._replace(
        number=3,
        draw=lambda key, m, sigma: setups.experiment3(key, sigma),
        phi="tones",
        psi="spikes",
        eps=1e-6,
        sizes=range(1, 2),
    ),
}
