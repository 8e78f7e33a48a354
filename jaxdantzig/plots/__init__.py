"""Plots of results. They need the `plot` extra, and each returns its matplotlib `Figure`."""

from jaxdantzig.plots._components import components
from jaxdantzig.plots._convergence import convergence
from jaxdantzig.plots._paths import cross_validation, path

__all__ = ["components", "convergence", "cross_validation", "path"]
