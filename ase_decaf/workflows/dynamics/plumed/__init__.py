"""A bias from PLUMED, which runs in a process of its own."""
