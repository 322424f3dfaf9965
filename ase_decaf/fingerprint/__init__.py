"""DECAF fingerprints: neighbours, then frames, then the density. Imports no torch."""
