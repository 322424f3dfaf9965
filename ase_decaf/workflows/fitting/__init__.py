"""Jobs on structures that are already at hand: ``evaluate`` and ``select``."""
