"""Whether draws that were run again agree with the stored ones, allowing for a better solver."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdantzig.study.anatomy import Role


class Slack(NamedTuple):
    """A draw agrees if it moved by at most `spread` times the distance between draws, plus `size`
    times its own norm. Less slack sees smaller changes, and refuses more harmless upgrades."""

    spread: float
    size: float


_TIGHT = Slack(spread=0.002, size=0.0)  # Where the results are all there is to go by.
_LOOSE = Slack(spread=0.5, size=0.05)  # Where the function's own numbers are known to be the same.
_ROUNDING = 16  # Units in the last place, on top of either.
_FEWEST = 3  # Fewer draws than this may all have an optimum that is not unique.


class Verdict(NamedTuple):
    """What differs, if anything does, and whether a changed sigma or data set would have shown."""

    difference: str | None
    is_telling: bool


def compare(
    stored: Mapping[str, np.ndarray],
    rerun: Mapping[str, np.ndarray],
    roles: Mapping[str, Role],
    same_numbers: bool,
) -> Verdict:
    """Compare the leaves, by path, that both have. Each has a row for each draw."""
    telling = []
    for path in stored.keys() & rerun.keys():
        old, new, role = stored[path], rerun[path], roles[path]
        flag = f"{path.removesuffix('.coef')}.converged"
        if flag in stored and flag in rerun:
            # Coefficients that were certified then and now are answers. Others are rough.
            both = (stored[flag] & rerun[flag]).reshape(len(old), -1).all(axis=1)
            old, new = old[both], new[both]
            role = Role.ANSWER if both.all() or len(old) >= _FEWEST else Role.INCIDENTAL
        if role == Role.INCIDENTAL or not old.size:
            continue
        slack = _LOOSE if same_numbers and role == Role.ANSWER else _TIGHT
        agree, counts = _agreement(old, new, slack, role)
        # A solver may settle a near tie the other way in some draws. A new sigma moves them all.
        allowed = counts.sum() // (2 if role == Role.ANSWER else 8)
        if (moved := (counts & ~agree).sum()) > allowed:
            name = f"the result{path}" if path else "the result"
            return Verdict(f"{name} differs in {moved} of {len(old)} draws run again", True)
        varies = len(old) == 1 or (old != old[:1]).any()
        if counts.any() and varies and _is_fine_grained(old, role):
            telling.append(role)
    return Verdict(None, min(max(roles.values()), Role.ANSWER) in telling)


def _agreement(
    old: np.ndarray, new: np.ndarray, slack: Slack, role: Role
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, whether it agrees, and whether that counts."""
    is_inexact = jnp.issubdtype(old.dtype, jnp.inexact)
    eps = float(jnp.finfo(old.dtype).eps) if is_inexact else 0.0
    old, new = (rows.astype(complex).reshape(len(rows), -1) for rows in (old, new))
    same_gaps = (np.isfinite(old) == np.isfinite(new)).all(axis=1)
    old, new = (np.where(np.isfinite(rows), rows, 0) for rows in (old, new))
    size, moved = np.linalg.norm(old, axis=1), np.linalg.norm(new - old, axis=1)
    spread = np.median(np.linalg.norm(old - np.roll(old, 1, axis=0), axis=1))
    agree = same_gaps & (moved <= slack.spread * spread + (slack.size + _ROUNDING * eps) * size)
    # The error of an exact recovery is whatever the solver's tolerance left.
    floor = (1e-3 if eps > 1e-10 else 1e-6) if role == Role.ANSWER and is_inexact else 0
    is_residue = same_gaps & ~agree & (np.maximum(size, np.linalg.norm(new, axis=1)) < floor)
    return agree, ~is_residue & ((size > 0) | ~agree | (not is_inexact))


def _is_fine_grained(rows: np.ndarray, role: Role) -> bool:
    """Whether a small change would move these values. Counts and verdicts can stay as they are."""
    if len(rows) == 1:
        return jnp.issubdtype(rows.dtype, jnp.inexact)
    distinct = len({row.tobytes() for row in rows})
    return distinct > len(rows) / 2 and (role == Role.PLAIN or rows.dtype.kind not in "biu")
