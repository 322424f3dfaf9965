"""From labels to weights: the basis's size, the hyperparameters and the posterior."""
