"""Heads: the energy surface, direct forces and the dipole. Each is linear in its own vector of weights."""
