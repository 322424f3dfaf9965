"""Files that describe a structure and hold no labels: inputs of codes, molecules and crystals."""
