"""Monte Carlo studies: many random draws of one function, in resumable chunks, on any devices."""

from jaxdantzig.study.checkpoint import load_study
from jaxdantzig.study.chunks import CheckpointError
from jaxdantzig.study.result import Study
from jaxdantzig.study.runner import monte_carlo
