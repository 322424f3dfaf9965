"""Reaction paths and their saddle points: ``neb``."""
