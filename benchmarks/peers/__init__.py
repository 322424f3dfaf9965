"""Fits beside other methods, on the same data: the sets, the contenders, and their comparison."""
