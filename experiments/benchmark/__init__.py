"""Speed and memory against other solvers: run `python -m experiments.benchmark --help`."""
