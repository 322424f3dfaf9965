"""The tables and the figure that report.py puts in the manual."""
