"""The progress bar of long runs, in a terminal or a notebook."""

import warnings
from typing import Any


def progress_bar(**options: Any) -> Any:
    """A `tqdm` bar with these options."""
    with warnings.catch_warnings():
        # In a notebook without widgets tqdm warns, and then falls back on a text bar that works.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(**options)
