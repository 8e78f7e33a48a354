"""Bases: the identity, cosines, sinusoids and wavelets."""
