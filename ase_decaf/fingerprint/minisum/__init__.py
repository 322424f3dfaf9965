"""The paper's fingerprint: one frame by kernel minisum, and the density sampled in it."""
