"""The USPS handwritten digits of the paper's Experiment 4."""

import hashlib
import io
import os
from pathlib import Path

import numpy as np

from jaxdantzig.support.extras import require

_NAME = "usps_all.mat"
_SHA256 = "da2c8d6e8bd743da00c67020f444e0f28250dfbd16c55d8135c50ffa7719a5f9"
_URL = (
    "https://raw.githubusercontent.com/marionmari/pyGPs/"
    "792f3c6cb91126ade9f23a8e39d9cbcd30cfbc7b/pyGPs/Demo/USPS/usps_all.mat"
)


def load_usps(
    path: str | os.PathLike[str] | None = None, *, download: bool = False, url: str = _URL
) -> tuple[np.ndarray, np.ndarray]:
    """The 11,000 USPS digits (Hull 1994) as distributed by Sam Roweis, checked by their SHA-256.

    Args:
        path: The file usps_all.mat, or a folder for it. By default the folder named by the
            environment variable JAXDANTZIG_DATA, or else the user's cache folder.
        download: Whether to fetch the file if it is not there. Nothing else uses the network.
        url: Where to fetch it from.

    Returns:
        Upright images of shape (11000, 16, 16) with pixels in [0, 1], and their digits: 1,100
        zeros, then 1,100 ones, and so on.
    """
    file = _locate(path)
    if not file.exists():
        if not download:
            raise FileNotFoundError(
                f"There is no file {file}. Call load_usps(download=True) once, or save {url} there."
            )
        _fetch(url, file)
    content = file.read_bytes()
    if (found := hashlib.sha256(content).hexdigest()) != _SHA256:
        raise ValueError(
            f"{file} is not the expected USPS file: {_diagnose(content)}. Its SHA-256 is {found}, "
            f"not {_SHA256}. Move it away and call load_usps(download=True)."
        )
    # The file's axes are (pixel, example, digit), with the pixels by columns and zero last.
    by_digit = np.roll(_variables(content)["data"], 1, axis=2).T
    images = by_digit.reshape(-1, 16, 16).transpose(0, 2, 1)
    return np.ascontiguousarray(images) / 255, np.repeat(np.arange(10), by_digit.shape[1])


def _locate(path: str | os.PathLike[str] | None) -> Path:
    if path is None:
        path = os.environ.get("JAXDANTZIG_DATA") or require("pooch", "data").os_cache("jaxdantzig")
    place = Path(path).expanduser()
    is_file = place.is_file() or (place.suffix.lower() == ".mat" and not place.is_dir())
    return place if is_file else place / _NAME


def _fetch(url: str, file: Path) -> None:
    """pooch moves the download into place only once its checksum is right."""
    pooch = require("pooch", "data")
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        pooch.retrieve(url, f"sha256:{_SHA256}", fname=file.name, path=file.parent)
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). Fetch it elsewhere, and save it as {file}."
        ) from error
    except ValueError as error:
        raise ValueError(f"{url} did not give the expected USPS file. {error}") from error


def _variables(content: bytes) -> dict[str, np.ndarray]:
    from scipy.io import loadmat  # It would slow down `import jaxdantzig`.

    return loadmat(io.BytesIO(content))


def _diagnose(content: bytes) -> str:
    """What is wrong with a file whose checksum differs."""
    try:
        variables = _variables(content)
    except Exception:  # SciPy's reader fails in many ways on damaged input.
        return "it is cut short, damaged or not a MATLAB file"
    data = variables.get("data")
    if data is None or data.ndim != 3:
        return "it holds another data set (several go by this name)"
    if len({digit.tobytes() for digit in data.T}) < data.shape[2]:
        return "it is a damaged copy, in which some digits repeat the images of another"
    return "its images or its header differ"
