"""Redundant frames: more atoms than samples."""
