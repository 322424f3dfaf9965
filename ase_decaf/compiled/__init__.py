"""Tools for the compiled loops, and the only place with processor intrinsics."""
