"""When to ask the reference, how to ask it, and where its answers are kept."""
