"""Learning ahead: walkers run on the model, and what they meet is labelled in batches."""
