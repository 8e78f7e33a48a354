"""Monte Carlo studies: many random draws of one function, in resumable chunks, on any devices."""

from jaxdantzig.study.checkpoint import CheckpointError
from jaxdantzig.study.runner import Study, monte_carlo

__all__ = ["CheckpointError", "Study", "monte_carlo"]
