"""The methods that solve a `Problem`, and their parts."""
