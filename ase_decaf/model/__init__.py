"""Gaussian processes on fingerprints: the potential, its trainer and the model file."""
