"""The Gaussian process on frames: its inducing points, and its values and derivatives in compiled code."""
