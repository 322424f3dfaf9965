"""Gaussian processes on fingerprints: fitting, prediction and the model file."""
