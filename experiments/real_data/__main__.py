"""Run all three studies."""

from experiments.real_data import declick, regression, texture

if __name__ == "__main__":
    for study in (texture, regression, declick):
        study.main()
