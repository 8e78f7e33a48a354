"""The method behind `method=None`, and its parts."""
