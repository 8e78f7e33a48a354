"""Sensing operators: masks and random projections."""
