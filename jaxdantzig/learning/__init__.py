"""Learning through the solver."""

from jaxdantzig.learning.loop import Training, train

__all__ = ["Training", "train"]
