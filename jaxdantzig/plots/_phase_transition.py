"""The share of a sweep's draws that are recovered, over two of its parameters."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdantzig.plots._canvas import PLAIN, axes_or_new, legend, whole_figure
from jaxdantzig.study import Study
from jaxdantzig.study.l1_limit import l1_limit
from jaxdantzig.support.scalars import require_in_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def phase_transition(
    study: Study,
    x: str | None = None,
    y: str | None = None,
    recovered: Any = "recovered",
    *,
    p: int | None = None,
    ratios: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """The share of draws that are recovered in each cell of a sweep, with the limit of l1.

    The limit is Donoho and Tanner's, for real coefficients of either sign, Gaussian measurements
    and no noise. It needs `p` or `ratios`, which say what the axes mean. The measurements are "n"
    if that is a name, and else x. If no axis is named, they are the one along which recovery rises.

    Args:
        study: What `monte_carlo` or `load_study` returns for a grid. Other parameters are pooled.
        x: The name of the parameter that runs across. By default "n", or else the grid's first.
        y: That of the parameter that runs up. By default the grid's other one.
        recovered: The name of a boolean result, a function from `study.results` to a boolean for
            each draw, or those booleans. A failed draw counts as not recovered.
        p: The number of unknowns, where the axes count the measurements n and the nonzeros k.
        ratios: Whether the axes are n / p and k / n.
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must be what jd.monte_carlo returns, not a {type(study).__name__}")
    require_in_range(p, "p", at_least=1)
    if ratios and p is not None:
        raise ValueError("Give p where the axes are n and k, or ratios=True, but not both")
    names = _names(study, x, y)
    (across, column), (up, row) = (_levels(study, name) for name in names)
    counts, wins = np.zeros((2, len(up), len(across)))
    np.add.at(counts, (row, column), 1)
    np.add.at(wins, (row, column), _read_recovered(study, recovered) & ~study.failed)
    shares = np.ma.masked_where(counts == 0, wins / np.maximum(counts, 1))

    ax = axes_or_new(ax)
    columns, rows = _edges(across), _edges(up)
    cells = ax.pcolormesh(columns, rows, shares, vmin=0, vmax=1)
    ax.figure.colorbar(cells, ax=ax, label="share recovered")
    if ratios or p is not None:
        is_guess = x is None and y is None and "n" not in names
        order = -1 if names[1] == "n" or (is_guess and _rises_upwards(shares)) else 1
        edges = (columns, rows)[::order][0]
        n = np.linspace(max(edges[0], 0), min(edges[-1], p or 1), 201)[1:]
        k = l1_limit(n / (p or 1)) * (1 if ratios else n)
        legend(ax, [(ax.plot(*(n, k)[::order], color="tab:red")[0], "limit of l1")])
    ax.set(xlim=columns[[0, -1]], ylim=rows[[0, -1]])
    ax.set_xlabel(names[0], **PLAIN)
    ax.set_ylabel(names[1], **PLAIN)
    return whole_figure(ax)


def _names(study: Study, x: str | None, y: str | None) -> tuple[str, str]:
    known = list(study.parameters)
    others = sorted((name for name in known if name not in (x, y)), key=lambda name: name != "n")
    if len(others) == [x, y].count(None):
        x, y = (others.pop(0) if name is None else name for name in (x, y))
    if x is None or y is None or x == y or x not in known or y not in known:
        raise ValueError(
            f"x and y must name two parameters of the study's grid, which has {known}, but are "
            f"{x!r} and {y!r}"
        )
    return x, y


def _rises_upwards(shares: np.ndarray) -> bool:
    up, across = (np.ma.filled(np.ma.diff(shares, axis=axis), 0).sum() for axis in (0, 1))
    return bool(up > across)


def _levels(study: Study, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A parameter's values in order, and the place among them of each draw."""
    values = study.parameters[name]
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or not values.size:
        raise ValueError(f"The parameter {name!r} must have finite numbers as its values")
    return np.unique(values.astype(float), return_inverse=True)


def _edges(levels: np.ndarray) -> np.ndarray:
    """Each cell reaches half-way to its neighbours."""
    if len(levels) == 1:
        return levels + np.array([-0.5, 0.5]) * (min(abs(levels[0]), 1) or 1)
    padded = np.pad(levels, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _read_recovered(study: Study, recovered: Any) -> np.ndarray:
    if isinstance(recovered, str):
        leaves = jax.tree.leaves_with_path(study.results)
        # A bare array has no name, and is the only result.
        named = {
            jax.tree_util.keystr(path, simple=True, separator=".") or recovered: rows
            for path, rows in leaves
        }
        if recovered not in named:
            raise ValueError(
                f"recovered names the result {recovered!r}, but the study has {list(named)}. Name "
                "a boolean one, or pass a test such as lambda results: results['error'] < 0.1"
            )
        recovered = named[recovered]
    flags = np.asarray(recovered(study.results) if callable(recovered) else recovered)
    if flags.dtype != bool or flags.shape != study.failed.shape:
        raise ValueError(
            f"recovered must give a boolean for each of the {study.failed.size} draws, but gives "
            f"{flags.dtype} of shape {flags.shape}. For an error, pass a test such as "
            "lambda results: results['error'] < 0.1"
        )
    return flags
