"""Small tools that every layer uses: arrays, pytrees, conjugate gradients, progress."""
