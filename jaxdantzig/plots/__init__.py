"""Plots of results. They need the `plot` extra, and each returns its matplotlib `Figure`."""

from jaxdantzig.plots._components import components
from jaxdantzig.plots._convergence import convergence
from jaxdantzig.plots._paths import cross_validation, path
from jaxdantzig.plots._phase_transition import phase_transition

__all__ = ["components", "convergence", "cross_validation", "path", "phase_transition"]
