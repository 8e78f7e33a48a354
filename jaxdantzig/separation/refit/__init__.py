"""Fits on the atoms that the Dantzig selector found, which take out its bias."""
