"""Least squares on the atoms that the Dantzig selector found, which takes out its bias."""
