"""What a periodic run shows of its material, with error bars that hold or else with no number."""
