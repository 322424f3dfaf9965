"""The model as published: exact Gaussian processes on minisum fingerprints."""
