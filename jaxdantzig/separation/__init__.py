"""`separate` and all that follows the solve: refits, the noise level, long recordings."""
