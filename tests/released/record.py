"""Record what a release offers and stores, for tests/test_released.py.

With that release first on the path: `python tests/released/record.py NAME`. Add its new classes
here first.
"""

import inspect
import json
import pickle
import sys
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdantzig as jd
import jaxdantzig.plots
import jaxdantzig.sklearn

HERE = Path(__file__).parent
P = 16
_rng = np.random.default_rng(0)
X = _rng.standard_normal((12, P)).astype(np.float32)
TRUTH = np.eye(P, dtype=np.float32)[3] * 2
Y = X @ TRUTH + 0.01 * _rng.standard_normal(12).astype(np.float32)
EXAMPLES = _rng.standard_normal((30, P)).astype(np.float32)


def operators():
    key, bins = jax.random.key(0), [1, 3, P - 3, P - 1]
    tones = jd.Dictionary(spikes=jd.Identity(P), tones=jd.Fourier(P).columns(bins))
    matrices = jd.Dictionary(dense=X, sparse=scipy.sparse.csr_array(X * (X > 1)))
    return {
        "Identity": jd.Identity(P),
        "Fourier": jd.Fourier(P),
        "Fourier, image": jd.Fourier((4, 4)),
        "DCT": jd.DCT(P),
        "DCT, image": jd.DCT((4, 4)),
        "Haar": jd.Haar(P, levels=3),
        "Wavelet": jd.Wavelet(P, "db2", levels=2),
        "Wavelet, image": jd.Wavelet((4, 8), "sym4", levels=1),
        "Mask": jd.Mask([5, 2, 2, 9], P),
        "Mask, boolean": jd.Mask(np.arange(P) % 3 > 0, P),
        "RandomDCT": jd.RandomDCT(key, 8, P),
        "FunctionOperator": jd.FunctionOperator(scale, (P, P), params=TRUTH + 1),
        "Dictionary": tones,
        "Dictionary, nested": jd.Dictionary({"a b": tones, "steps": jd.Haar(P, levels=2)}),
        "Dictionary, matrices": matrices,
        "adjoint": jd.Fourier(P).H,
        "scaled": (1j * jd.DCT(P)).H / 2,
        "product": jd.Mask(bins, P) @ jd.Fourier(P).H @ tones,
        "columns": jd.DCT(P).columns(slice(2, 9)),
    }


def scale(factors, x):
    return factors * x


def results():
    B = jd.Dictionary(spikes=jd.Identity(P), tones=jd.DCT(P))
    classes = jd.class_dictionary(EXAMPLES, np.repeat(["a", "b", "c"], 10), components=2)
    mixed = X @ (EXAMPLES[0] + EXAMPLES[25])

    def draw(key):
        return jd.separate(X, Y + 0.01 * jax.random.normal(key, Y.shape), B, sigma=0.02)

    def distance(centre, example):
        return jnp.sum((centre["at"] - example) ** 2)

    return {
        "Solution": jd.solve(X, Y, 0.1),
        "Separation": jd.separate(X, Y, B, sigma=0.02),
        "Path": jd.path(X, Y, num=4),
        "FrameSeparation": jd.separate_frames(np.tile(TRUTH, 3), B, sigma=0.02),
        "History": jd.poa_history(X, Y, 0.1, steps=5),
        "POAState": jd.POAState(*map(jnp.asarray, EXAMPLES[:3])),
        "POA": jd.POA(alpha=1.0, eta=50),
        "ADM": jd.ADM(eps=1e-3),
        "ClassDictionary": classes,
        "Mixture": jd.classify_mixture(X, mixed, classes, rule="residual"),
        "Training": jd.train(distance, {"at": TRUTH}, EXAMPLES, steps=3, progress=False),
        "Study": jd.monte_carlo(draw, 3, progress=False),
        "Status": jd.Status.MAX_STEPS,
        "CheckpointError": jd.CheckpointError("text"),
        "ConvergenceWarning": jd.ConvergenceWarning("text"),
        "DantzigSelector": jaxdantzig.sklearn.DantzigSelector(0.1, refit=True).fit(X, Y),
        "DantzigSelectorCV": jaxdantzig.sklearn.DantzigSelectorCV(cv=3, num=5).fit(X, Y),
    }


def added_in_9106dfb():
    hum = np.sin(0.9 * np.arange(4 * P), dtype=np.float32) + 0.01 * EXAMPLES[:4].ravel()
    tones = jd.Dictionary(hum=jd.Tones(4 * P, max_tones=2), clicks=jd.Identity(4 * P))
    B, observed = jd.Dictionary(spikes=jd.Identity(P), tones=jd.DCT(P)), np.arange(P) % 5 > 0
    return {
        "Gabor": jd.Gabor(P, 8, hop=4),
        "StationaryWavelet": jd.StationaryWavelet((4, 6), "db2", levels=1),
        "Tones": jd.Tones(P, band=(1, 3), rate=8),
        "Wavelet, biorthogonal": jd.Wavelet(P - 2, "bior2.2", levels=1),
        "Separation, tones": jd.separate(None, hum, tones, sigma=0.01),
        "Separation, channels": jd.separate(
            None, np.stack([TRUTH, -TRUTH]), B, sigma=0.02, observed=observed, channel_axis=0
        ),
    }


def added_in_82b113e():
    times = np.cumsum(1 + EXAMPLES[:3].ravel() ** 2, dtype=float)
    star, edge = jd.Tones(times=times, band=(0.05, 0.3), max_tones=2), np.cumsum(TRUTH)
    curve = np.sin(0.9 * times) + 0.01 * EXAMPLES[3:6].ravel()

    def draw(key, scale, size):
        return scale * jax.random.normal(key, (size,)).sum()

    grid = {"scale": [0.5, 2.0], "size": [2, 3]}
    return {
        "Convolution": jd.Convolution([1.0, 2.0, 0.5], P, boundary="reflect"),
        "Convolution, image": jd.Convolution(EXAMPLES[:2, :3], (4, 4), boundary="periodic"),
        "TotalVariation": jd.TotalVariation((4, 4)),
        "Analysis": jd.Analysis(jd.Haar(P, levels=2)),
        "StationaryWavelet, cut": jd.StationaryWavelet(P, "db2", levels=1, boundary="cut"),
        "Tones, uneven": star,
        "Separation, uneven": jd.separate(None, curve, star, sigma=0.01),
        "Separation, edges": jd.separate(None, edge, jd.TotalVariation(P), sigma=0.02),
        "Separation, error bars": jd.separate(X, Y, sigma=0.02, error_bars=True),
        "Solution, edges": jd.solve(None, edge, 0.1, dictionary=jd.TotalVariation(P)),
        "Study, grid": jd.monte_carlo(draw, 2, grid=grid, static=["size"], progress=False),
    }


def attributes(thing):
    """The public fields and properties of an instance."""
    properties = inspect.getmembers(type(thing), lambda member: isinstance(member, property))
    names = [*getattr(thing, "__dict__", ()), *getattr(thing, "_fields", ()), *dict(properties)]
    return sorted(name for name in names if name[0] != "_" and hasattr(thing, name))


def facts(thing, path=""):
    """Every number and text that a user can read from an object, by the expression that does."""
    if isinstance(thing, jd.Operator):
        yield f"{path}.to_dense()", np.asarray(thing.to_dense())
        yield f"{path}.signal_shape", np.asarray(thing.signal_shape)
    elif isinstance(thing, Mapping):
        for key, item in thing.items():
            yield from facts(item, f"{path}[{key!r}]")
    elif isinstance(thing, Exception):
        yield f"{path}.args", np.asarray(thing.args)
    elif type(thing).__module__.startswith("jaxdantzig") and not isinstance(thing, int):
        for name in attributes(thing):
            yield from facts(getattr(thing, name), f"{path}.{name}")
    else:
        yield path, np.asarray(thing)


def arguments(function):
    """Each parameter's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [f"{each.name} {each.kind.name} {each.default!r}" for each in parameters]


def interface():
    """The arguments of each exported function and class, and of the estimators' methods."""
    found = {}
    for module in (jd, jaxdantzig.plots, jaxdantzig.sklearn):
        for name in module.__all__:
            thing = getattr(module, name)
            is_plain = inspect.isclass(thing) and issubclass(thing, Exception | int)
            found[f"{module.__name__}:{name}"] = [] if is_plain else arguments(thing)
            for method in METHODS:
                if inspect.isclass(thing) and hasattr(thing, method):
                    found[f"{module.__name__}:{name}.{method}"] = arguments(getattr(thing, method))
    return found


METHODS = [
    "apply",
    "apply_adjoint",
    "columns",
    "to_dense",
    "split",
    "frequency_weights",
    "residuals",
    "fit",
    "predict",
    "score",
]

if __name__ == "__main__":
    from tests.released.record import operators  # A pickle must not name `__main__.scale`.

    things = {**operators(), **results(), **added_in_9106dfb(), **added_in_82b113e()}
    stored = {name: (pickle.dumps(thing), dict(facts(thing))) for name, thing in things.items()}
    (HERE / f"classes_{sys.argv[1]}.pickle").write_bytes(pickle.dumps(stored))
    offered = {"statuses": {code.name: code.value for code in jd.Status}, "names": interface()}
    (HERE / f"interface_{sys.argv[1]}.json").write_text(json.dumps(offered, indent=1) + "\n")
