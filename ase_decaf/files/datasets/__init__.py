"""Training sets and trajectories: the formats that hold many structures with their labels."""
