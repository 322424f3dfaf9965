"""Harmonic analysis: ``vib``."""
