"""Run all the studies."""

from experiments.real_data import declick, path, regression, texture

if __name__ == "__main__":
    # The path comes last, as it turns float64 on.
    for study in (texture, regression, declick, path):
        study.main()
