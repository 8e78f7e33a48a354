"""What a block of a dictionary tells `separate` about its atoms."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from jax import Array


class Band(NamedTuple):
    """Consecutive atoms of one kind, which share what their prior learns.

    Attributes:
        grid: Their shape as an array, if atoms next to each other in it are near in time and
            frequency.
        is_redundant: Whether they overlap, as a frame's do.
        prior: A `Prior`, if the one that suits those two facts will not do.
        is_smooth: Whether they make the signal's local mean, which is not sparse.
    """

    size: int
    is_complex: bool
    grid: tuple[int, ...] = ()
    is_redundant: bool = False
    prior: Any = None
    is_smooth: bool = False


class Traits(NamedTuple):
    """The facts about a block that no array holds.

    Attributes:
        bands: In the order of the coefficients.
        kind: "spikes" are single samples, "tones" may leave their grid of frequencies, and
            "analysis" has samples for coefficients and its cost on a transform of them. "smooth"
            has samples for coefficients too. "steps" and "peaks" are events, as spikes are.
        estimator: An `Estimator` that the whole dictionary then needs in place of the usual one.
        is_normalised: Whether the atoms' norms are 1, or else are meant as they are.
        is_matrix: Whether the atoms are stored, so that products with them are slow.
        constant: The function from a signal of ones to its coefficients, if the block holds it.
        spread: For a frame, the function from coefficients to those of least norm with the same
            signal, and to the number of each atom's shifts that overlap.
    """

    bands: tuple[Band, ...]
    kind: Literal["atoms", "spikes", "tones", "analysis", "smooth", "steps", "peaks"] = "atoms"
    estimator: Any = None
    is_normalised: bool = False
    is_matrix: bool = False
    constant: Callable[[Array], Array] | None = None
    spread: Callable[[Array], tuple[Array, Array]] | None = None
