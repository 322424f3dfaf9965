"""Structures and what is known of them: checks, neighbours, charge and spin, labels and results."""
