"""Trends, seasons, steps, peaks and outliers: the blocks, their estimator and `decompose`."""
