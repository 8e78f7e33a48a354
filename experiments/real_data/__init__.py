"""Three studies on real data: regression, declicking, and a picture with a texture on it."""
