"""The graph view of a density: quadrature nodes are vertices, and each neighbour joins them all."""

import numpy as np

from ase_decaf.fingerprint.density import Density


def incidence(density: Density, vectors: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """E, (n_neighbours, n_nodes): the Gaussian of each neighbour, at ``vectors`` Å, on each node."""
    height, width = density.gaussians(numbers, np.linalg.norm(vectors, axis=1))
    squared = ((vectors[:, None] - density.grid.nodes) ** 2).sum(axis=2)
    return height[:, None] * np.exp(-0.5 * squared / width[:, None] ** 2)


def laplacian_spectrum(matrix: np.ndarray) -> np.ndarray:
    """The lowest eigenvalues of I − D^-½ A D^-½, A = EᵀE, one for each row of E. All others are 1."""
    degree = matrix.T @ matrix.sum(axis=1)
    scaled = matrix / np.sqrt(np.where(degree > 0, degree, 1))
    return np.linalg.eigvalsh(np.eye(len(matrix)) - scaled @ scaled.T)
