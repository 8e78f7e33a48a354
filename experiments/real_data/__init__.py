"""Studies on real data: regression, a path, declicking, and a picture with a texture on it."""
