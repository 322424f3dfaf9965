"""Geometry optimisation: ``relax``."""
