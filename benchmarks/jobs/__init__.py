"""What the package does, measured: runs on the fly, each command, and their costs."""
