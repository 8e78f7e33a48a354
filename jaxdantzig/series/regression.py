"""The regression of the data on the modes and on some atoms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.series import peaks
from jaxdantzig.series.atoms import Atoms, peak_spans, shapes
from jaxdantzig.series.model import Data, Model
from jaxdantzig.series.noise import Chain, is_sampled, quantum
from jaxdantzig.series.variances import Regression, degrees_of_freedom

_ROUNDING = 32  # The least sigma, in units of the last place of the data's typical size.
_HELD = 1e6  # The precision that holds a parameter of a peak, over that which the data gives it.


class Guess(NamedTuple):
    """Atoms, the coefficients of the modes and of them, and the parameters of the spectra."""

    atoms: Atoms
    coef: Array
    parameters: Array


def chain_of(data: Data) -> Chain:
    """Noise is white where its level is given, or where a sensing matrix has mixed the samples."""
    is_white = (data.sigma is not None or not is_sampled(data.X)) | data.is_white
    return Chain.of(data.X, data.y.dtype, is_white)


def on_modes(model: Model, data: Data) -> tuple[Regression, Array]:
    """The regression without atoms, and the unit to which the data was rounded, or 0."""
    chain, y, columns = chain_of(data), data.y, data.X.apply(jnp.asarray(model.modes.shapes))
    count, unit = jnp.sum(chain.seen), quantum(y, chain.seen) * is_sampled(data.X)
    # A low power keeps one wild value from setting the size. A peak's rounding counts in full.
    power = 1 if peak_spans(model.blocks) else 0.5
    size = (jnp.sum(jnp.abs(y) ** power) / count) ** (1 / power)
    rounding = _ROUNDING * max(float(jnp.finfo(y.dtype).eps), 1e-12) * size
    levels = unit / 12**0.5, rounding, data.resolution, 0 if data.sigma is None else data.sigma
    floor = jnp.max(jnp.array(levels, y.dtype), initial=1e-15) ** 2
    gain = jnp.max(jnp.sum(columns**2, axis=1), initial=1e-20)
    grams, dof = chain.terms(columns) @ columns.T, degrees_of_freedom(model.modes, count)
    return Regression(columns, grams, y[:0], y, chain, dof, floor, gain), unit


def with_atoms(
    model: Model, data: Data, base: Regression, guess: Guess, variance: Array
) -> Regression:
    """The regression with the atoms of a guess. `variance` is that of the noise, so far."""
    k, room = len(base.columns), model.room
    own = data.X.apply(shapes(model, guess.atoms, tangents=True))
    columns, is_used = jnp.concatenate([base.columns, own]), guess.atoms.number >= 0
    border = base.chain.terms(own) @ columns.T
    grams = jnp.concatenate([jnp.concatenate([base.grams, border[..., :k].mT], 2), border], 1)
    precisions = 1 - is_used.astype(own.dtype)
    if guess.atoms.forms is not None:
        # A prior on the free tangents damps the step, as in Levenberg and Marquardt.
        reach = jnp.outer(peaks.REACH.astype(own.dtype), guess.coef[k : k + room]).ravel()
        free, held = variance / (reach**2 + 1e-6 * variance), jnp.sum(own[room:] ** 2, axis=1) + 1
        is_free = guess.atoms.forms.is_free.T.ravel()
        precisions = jnp.append(precisions, jnp.where(is_free, free, _HELD * held))
    dof = jnp.maximum(base.dof - jnp.sum(is_used), 1)
    return base._replace(columns=columns, grams=grams, precisions=precisions, dof=dof)
