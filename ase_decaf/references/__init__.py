"""Quantum codes: making one from its name, telling one from another, and running one for a label."""
