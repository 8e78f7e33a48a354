"""`separate` and all that follows the solve: refits, the noise level, long recordings."""

from jaxdantzig.separation.result import Separation

__all__ = ["Separation"]
