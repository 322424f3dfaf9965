"""Molecular dynamics: ``md``."""
