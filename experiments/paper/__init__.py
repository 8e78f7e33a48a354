"""Experiments 1 to 4 of Prater and Shen, with their tables and figures."""
