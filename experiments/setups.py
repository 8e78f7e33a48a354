"""Random problems of the paper's Experiments 1 to 3, and the oracle that knows their support.

Every function can be jitted and vmapped over `key` and `sigma`; `m` sets shapes and is static.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import jaxdantzig as jd


class Draw(NamedTuple):
    """Measurements y = X B coef + noise of level sigma, and the truth behind them."""

    X: Array
    y: Array
    dictionary: jd.Dictionary
    coef: Array
    components: dict[str, Array]
    sigma: Array


def experiment1(key: Array, m: int, sigma: ArrayLike) -> Draw:
    """Haar wavelets ("steps") plus cosines ("tones"), with coefficients from N(100, 15^2)."""
    p = 256 * m + 512
    n = p // 4
    s = math.ceil(n / 9)
    where, values, measure = jax.random.split(key, 3)
    coef = _scatter(where, 100 + 15 * jax.random.normal(values, (s,)), 2 * p)
    dictionary = jd.Dictionary(steps=jd.Haar(p, levels=5), tones=jd.DCT(p))
    return _observe(measure, n, dictionary, coef, sigma)


def experiment2(key: Array, m: int, sigma: ArrayLike, *, s_each: bool = True) -> Draw:
    """Spikes plus complex tones.

    Each component has s atoms, which is what the paper's Table 2 fits. With `s_each=False` the
    two have s in all, which is what its text says.
    """
    p, n = 256 * m, 64 * m
    s = math.ceil(n / 9)
    first, second, measure = jax.random.split(key, 3)
    if s_each:
        coef = jnp.concatenate([_spikes(first, s, p), _spikes(second, s, p)])
    else:
        coef = _spikes(first, s, 2 * p)
    return _observe(measure, n, _spikes_and_tones(p), coef, sigma)


def experiment3(key: Array, sigma: ArrayLike) -> Draw:
    """57 spikes on 30 sin(2 pi x / p) + sin(pi x / 2). The measurements are real."""
    p, n, s = 1024, 512, 57
    spikes, measure = jax.random.split(key)
    # In the unitary Fourier basis, a sin(2 pi k x / p) is -+i a sqrt(p) / 2 at the bins +-k.
    bins = jnp.array([1, p - 1, p // 4, p - p // 4])
    sines = 0.5j * math.sqrt(p) * jnp.array([-30.0, 30.0, -1.0, 1.0])
    coef = jnp.concatenate([_spikes(spikes, s, p), jnp.zeros(p, sines.dtype).at[bins].set(sines)])
    return _observe(measure, n, _spikes_and_tones(p), coef, sigma, real=True)


def oracle(draw: Draw) -> dict[str, Array]:
    """The components by least squares on the true support: the floor for an unbiased estimate."""
    # The shapes must be static, and no set-up has more than n / 3 atoms.
    magnitudes, atoms = jax.lax.top_k(jnp.abs(draw.coef), draw.y.size // 3)
    used = magnitudes > 0
    columns = _product(draw.X, draw.dictionary.columns(atoms).to_dense()) * used[None, :]
    gram = _product(columns.conj().T, columns) + jnp.diag(~used)
    values = jnp.linalg.solve(gram, _product(columns.conj().T, draw.y))
    coef = jnp.zeros(draw.coef.shape, values.dtype).at[atoms].set(values)
    return _components(draw.dictionary, coef)


def relative_errors(draw: Draw, components: dict[str, Array]) -> dict[str, Array]:
    """The paper's E of each component, and of their sum under the name "signal"."""
    truth = {**draw.components, "signal": sum(draw.components.values())}
    found = {**components, "signal": sum(components.values())}
    return {
        name: jnp.linalg.norm(found[name] - exact) / jnp.linalg.norm(exact)
        for name, exact in truth.items()
    }


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _spikes_and_tones(p: int) -> jd.Dictionary:
    return jd.Dictionary(spikes=jd.Identity(p), tones=jd.Fourier(p))


def _scatter(key: Array, values: Array, length: int) -> Array:
    support = jax.random.choice(key, length, values.shape, replace=False)
    return jnp.zeros(length, values.dtype).at[support].set(values)


def _spikes(key: Array, s: int, length: int) -> Array:
    """s entries of +-(1 + |N(0, 1)|) at random places."""
    where, values = jax.random.split(key)
    a = jax.random.normal(values, (s,))
    return _scatter(where, jnp.sign(a) + a, length)


def _components(dictionary: jd.Dictionary, coef: Array) -> dict[str, Array]:
    parts = zip(dictionary.blocks, dictionary.split(coef).items(), strict=True)
    return {name: block @ part for block, (name, part) in parts}


def _observe(
    key: Array,
    n: int,
    dictionary: jd.Dictionary,
    coef: Array,
    sigma: ArrayLike,
    *,
    real: bool = False,
) -> Draw:
    sensing, noise = jax.random.split(key)
    components = _components(dictionary, coef)
    if real:
        components = {name: part.real for name, part in components.items()}
    X = jd.gaussian_sensing(sensing, n, dictionary.shape[0])
    y = _product(X, sum(components.values())) + sigma * jax.random.normal(noise, (n,))
    return Draw(X, y, dictionary, coef, components, jnp.asarray(sigma))
