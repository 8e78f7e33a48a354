"""Radial MRI, deblurring and denoising by the plain call, beside tuned total variation."""
