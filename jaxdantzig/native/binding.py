"""Find the compiled engine, check that it suits this JAX and this processor, and call it."""

import ctypes
import functools
import hashlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdantzig.support import polling, watch
from jaxdantzig.support.processors import allowed_cores

_FOLDER = Path(__file__).parent
# The copies of the engine, by the vector instructions that they use, narrowest first.
_COPIES = ("baseline", "avx2", "avx512")
_REMEDY = "To build it, run `pip install .` in the jaxdantzig folder, with a C++17 compiler."


class _UnusableError(Exception):
    """The engine is there, and cannot be used."""


def engine() -> str:
    """The engine of programs on the default device: "native" or "jax".

    The native engine needs a CPU, and a C++ compiler when jaxdantzig is installed. Both engines
    give certified results. The environment variable `JAXDANTZIG_ENGINE` is read once: "jax" forces
    the JAX engine, and "native" makes it an error, with the reason, if the other cannot be loaded.
    Like `jax.devices()`, this starts JAX's backends.
    """
    return "native" if serves(jax.default_backend()) else "jax"


def serves(platform: str) -> bool:
    """Whether programs that are lowered for a platform use the native engine."""
    return platform == "cpu" and _is_loaded()


def call(name: str, results: list[tuple[tuple[int, ...], Any]], *arguments: Any) -> Any:
    """Call a kernel for results of these shapes and dtypes. Under `vmap` it gets every lane."""
    shapes = [jax.ShapeDtypeStruct(*result) for result in results]
    kernel = jax.ffi.ffi_call(polling.TARGET, shapes, vmap_method="expand_dims")
    return kernel(np.int32(_threads()), *arguments, kernel=name)


def uninitialised(like: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """A large array to overwrite, with a lane of its own wherever the scalar `like` has one."""
    return call("uninitialised", [(shape, dtype)], like)[0]


@functools.cache
def _threads() -> int:
    if given := os.environ.get("JAXDANTZIG_THREADS"):
        if not given.isdecimal() or not 1 <= int(given) <= 4096:
            raise ValueError(f"JAXDANTZIG_THREADS must be a number from 1 to 4096, not {given!r}")
        return int(given)
    return allowed_cores()


def _setting(name: str, choices: tuple[str, ...]) -> str | None:
    value = os.environ.get(name) or None
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but is {value!r}")
    return value


@functools.cache
def _is_loaded() -> bool:
    wanted = _setting("JAXDANTZIG_ENGINE", ("native", "jax"))
    if wanted == "jax":
        return False
    reason = "it was not built when jaxdantzig was installed"
    # A script in a clone imports the clone, and the engine is then in the installed copy.
    places = [*sys.modules[__package__].__path__, *(f"{p}/jaxdantzig/native" for p in sys.path)]
    built = [Path(place) for place in places if _copies_in(Path(place))]
    for folder in built:
        try:
            _register(_load(folder))
            return True
        except (_UnusableError, OSError) as error:
            reason = str(error)
    message = f"jaxdantzig's native engine cannot be used: {reason}. {_REMEDY}"
    if wanted == "native":
        raise RuntimeError(message)
    if built:
        warnings.warn(f"{message} The slower JAX engine is used.", RuntimeWarning, stacklevel=2)
    return False


def _file(folder: Path, copy: str) -> Path:
    return folder.absolute() / f"engine_{copy}.so"


def _copies_in(folder: Path) -> list[str]:
    return [copy for copy in _COPIES if _file(folder, copy).exists()]


def _load(folder: Path) -> ctypes.CDLL:
    """The widest copy in a folder that this processor runs, and that the user allows."""
    built = _copies_in(folder)
    # In every copy, the functions of `binding.cc` run on any processor.
    widest = _text(_open(_file(folder, built[0])).jaxdantzig_widest)
    limit = min(widest, _setting("JAXDANTZIG_VECTORS", _COPIES) or widest, key=_COPIES.index)
    usable = [copy for copy in built if _COPIES.index(copy) <= _COPIES.index(limit)]
    if not usable:
        raise _UnusableError(
            f"it was built for {built[0]}, and the processor or JAXDANTZIG_VECTORS allows only "
            f"{limit}. With JAXDANTZIG_COPIES=all set, it is built for every processor"
        )
    return _open(_file(folder, usable[-1]))


def _open(file: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(file))
    if _text(library.jaxdantzig_sources) != _digest_of_sources():
        raise _UnusableError("it was built from another version of jaxdantzig")
    built, offered = divmod(library.jaxdantzig_interface(), 1000), _offered_interface()
    if built[0] != offered[0] or built > offered:
        raise _UnusableError(
            f"it was built for version {built[0]}.{built[1]} of XLA's interface, and JAX "
            f"{jax.__version__} has {offered[0]}.{offered[1]}"
        )
    return library


def _text(function: Any) -> str:
    function.restype = ctypes.c_char_p
    return function().decode()


@functools.cache
def _digest_of_sources() -> str:
    """As CMakeLists.txt makes it."""
    files = [file for pattern in ("*.cc", "*.h") for file in _FOLDER.rglob(pattern)]
    digests = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def _offered_interface() -> tuple[int, ...]:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    version = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
    if len(version) != 2:
        raise _UnusableError(f"JAX {jax.__version__} does not state its version of XLA's interface")
    return version


def _register(library: ctypes.CDLL) -> None:
    try:
        # A handler that XLA turns down while it starts keeps the whole CPU backend from starting.
        # Afterwards that is only an error here.
        jax.local_devices(backend="cpu")
        for target in (polling.TARGET, polling.WATCHED_TARGET):
            handler = jax.ffi.pycapsule(getattr(library, f"{target}_call"))
            jax.ffi.register_ffi_target(target, handler, "cpu")
    except RuntimeError as error:
        # Only XLA knows the oldest version of its interface that it still takes.
        raise _UnusableError(
            f"JAX {jax.__version__} turned it down ({error}). If it is too old for this JAX, "
            "install scikit-build-core and give pip --no-build-isolation"
        ) from error
    library.jaxdantzig_set_watch(ctypes.byref(watch.STATE))
    polling.native_poll = lambda value, *u: call("poll", [((), value.dtype)], value, *u)[0]
