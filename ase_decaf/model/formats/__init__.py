"""The model file, and the upgrades that let old ones open."""
