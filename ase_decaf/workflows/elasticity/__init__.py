"""The elastic constants and the equation of state of a crystal: ``elastic``."""
