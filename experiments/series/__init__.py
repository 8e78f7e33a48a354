"""`decompose` and `Peaks` against statsmodels, ruptures and pybaselines."""
