"""Learning through the solver."""

from jaxdantzig.learning.loop import Training, train
