"""Small random problems with the faults that trip solvers. An index fixes the whole problem."""

from typing import NamedTuple

import numpy as np

from experiments.problems import delta_max

Shape = tuple[int, int, bool]  # n, q, and whether the data is complex.

# Every shape costs a compilation, so tests keep to these.
SHAPES = (
    (12, 30, False),
    (30, 12, False),
    (12, 30, True),
    (40, 160, False),
    (30, 12, True),
    (12, 30, False),
    (20, 136, True),
    (150, 140, False),
)
DESIGNS = ("gaussian", "correlated", "low rank", "duplicates", "signs")

# The campaign takes SHAPES in turn up to FIRST_RUN. From there problems come in runs of one shape:
# short runs of these, which are degenerate or reach the code for large passes, then random shapes.
FIRST_RUN, SHORT_RUN, LONG_RUN = 2400, 20, 500
EXTREME_SHAPES = (
    *((n, q, field) for n, q in [(1, 1), (1, 9), (9, 1), (2, 3)] for field in (False, True)),
    (33, 67, False),
    (67, 33, True),
    (60, 5000, False),
    (250, 1100, False),
    (1100, 250, False),
    (70, 700, True),
)
FIRST_LONG_RUN = FIRST_RUN + SHORT_RUN * len(EXTREME_SHAPES)


def campaign_shape(index: int) -> Shape:
    """The shape of the campaign's problem of that number."""
    if index < FIRST_RUN:
        return SHAPES[index % len(SHAPES)]
    if index < FIRST_LONG_RUN:
        return EXTREME_SHAPES[(index - FIRST_RUN) // SHORT_RUN]
    rng = np.random.default_rng([1, (index - FIRST_LONG_RUN) // LONG_RUN])
    is_complex = bool(rng.random() < 0.3)
    n, q = np.exp(rng.uniform(np.log(4), np.log([40, 80] if is_complex else [70, 200])))
    return int(n), int(q), is_complex


class Traits(NamedTuple):
    """The names of what a random problem has been given so far."""

    rng: np.random.Generator
    names: list[str]

    def sometimes(self, chance: float, name: str) -> bool:
        """Draw whether the problem gets this trait."""
        if chosen := self.rng.random() < chance:
            self.names.append(name)
        return chosen


class Instance(NamedTuple):
    M: np.ndarray
    y: np.ndarray
    delta: float
    weights: np.ndarray
    description: str


def instance(index: int, shape: Shape | None = None) -> Instance:
    """By default the problems take `SHAPES` in turn."""
    rng = np.random.default_rng(index)
    n, q, is_complex = shape or SHAPES[index % len(SHAPES)]
    design = rng.choice(DESIGNS)
    traits = Traits(rng, [f"{n} x {q}", "complex" if is_complex else "real", str(design)])
    sometimes = traits.sometimes

    def normal(*shape: int) -> np.ndarray:
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if is_complex else real

    def some_columns(share: float) -> np.ndarray:
        return rng.choice(q, max(1, int(share * q)), replace=False)

    M, coef, noise = normal(n, q), np.zeros_like(normal(q)), normal(n)
    support = rng.choice(q, rng.integers(1, max(min(n, q) // 2, 2)), replace=False)
    coef[support] = normal(support.size)
    if design == "correlated":
        M = 0.2 * M + normal(n, 1)
    elif design == "low rank":
        rank = int(rng.integers(1, max(min(n, q), 2)))
        M = normal(n, rank) @ normal(rank, q)
    elif design == "duplicates":
        M[:, some_columns(0.3)] = M[:, some_columns(0.3)]
    elif design == "signs":
        # Integer data throughout, so that many correlations tie exactly.
        M, coef, noise = (np.sign(part.real).astype(M.dtype) for part in (M, coef, noise))
        M = M * 1j ** rng.integers(2, size=M.shape) if is_complex else M
    if sometimes(0.25, "zero columns"):
        M[:, some_columns(0.15)] = 0
    y = M @ coef
    if sometimes(0.7, "noise"):
        y = y + noise * (1 if design == "signs" else 10 ** rng.uniform(-3, 0.5))
    if sometimes(0.3, "column scales"):
        M = M * 10 ** rng.uniform(-4, 4, q)
    if sometimes(0.2, "y scaled"):
        y = y * 10 ** rng.uniform(-6, 6)

    weights = rng.uniform(0.2, 5, q) if sometimes(0.2, "weights") else np.ones(q)
    if sometimes(0.15, "zero weights"):
        weights[some_columns(0.05)] = 0
    shares = 0, 10 ** rng.uniform(-4, -2), 10 ** rng.uniform(-2, 0), 0.5, 1, rng.uniform(1, 2)
    share = rng.choice(shares, p=(0.15, 0.2, 0.5, 0.07, 0.03, 0.05))
    traits.names.append(f"delta = {share:.3g} delta_max")
    return Instance(M, y, float(share * delta_max(M, y)), weights, ", ".join(traits.names))
