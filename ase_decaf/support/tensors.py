"""torch and GPyTorch, imported without changing the caller's warning filters.

They take seconds to load, so whatever a saved model needs for a prediction imports this only in a function.
"""

import warnings

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # torch adds filters as it loads.
    import gpytorch
    import torch
    import torch.fx.experimental.symbolic_shapes  # Otherwise loaded, with sympy's filter, at the first fit.

__all__ = ["exact_solves", "gpytorch", "positive", "torch"]


def positive() -> gpytorch.constraints.Positive:
    """A constraint whose raw parameter is the logarithm. GPyTorch's own keeps a noise above 1e-4."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


def exact_solves() -> gpytorch.settings.fast_computations:
    """A context with Cholesky factorisations. Conjugate gradients fail on nearly noise-free labels."""
    return gpytorch.settings.fast_computations(False, False, False)
