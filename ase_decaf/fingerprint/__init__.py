"""DECAF fingerprints: neighbours, then frames, then the density. Imports no torch."""

from ase_decaf.fingerprint.fingerprint import Fingerprint

__all__ = ["Fingerprint"]
