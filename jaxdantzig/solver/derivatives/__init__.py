"""Derivatives of the solver's results, from their optimality conditions."""
