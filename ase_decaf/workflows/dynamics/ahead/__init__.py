"""How a run learns ahead: it scouts before its steps, and takes its routine checks in batches."""
