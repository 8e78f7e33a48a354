"""Fits that take out the Dantzig selector's bias.

`prune` is least squares on the significant atoms. Where that does not show a clearly sparse signal,
`learn` gives the posterior mean under variances that `priors` learns from the data.
"""
