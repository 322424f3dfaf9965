"""Radial distribution functions."""

from itertools import combinations_with_replacement

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.structures.neighbours import find_neighbours
from ase_decaf.workflows.dynamics.averages.sample import Sample

_BIN, _LONGEST = 0.025, 10.0  # Å


def radial_distributions(sample: Sample) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Out to half the cell's width, beyond which its own period would show, but at least to 5 Å."""
    atoms, positions, cells = sample.atoms, sample.positions, sample.cells
    symbols, species = np.unique(atoms.symbols, return_inverse=True)
    widths = 1 / np.linalg.norm(np.linalg.inv(cells[-1]), axis=0)
    n_bins, n = int(np.clip(widths[atoms.pbc].min() / 2, 5.0, _LONGEST) / _BIN), len(symbols)
    rows = np.unique(np.linspace(0, len(cells) - 1, max(tuning.RDF_ATOMS // len(atoms), 3)).astype(int))
    counts = np.zeros(n * n * n_bins)
    for row in rows:
        structure = Atoms(atoms.numbers, positions[row], cell=cells[row], pbc=atoms.pbc)
        start, index, vectors = find_neighbours(structure, n_bins * _BIN)
        bins = np.minimum(np.sqrt(np.einsum("pa,pa->p", vectors, vectors)) // _BIN, n_bins - 1).astype(int)
        kinds = np.repeat(species, np.diff(start)) * n + species[index]
        counts += structure.get_volume() * np.bincount(kinds * n_bins + bins, minlength=len(counts))
    edges, sizes = _BIN * np.arange(n_bins + 1), np.bincount(species)
    found = counts.reshape(n, n, n_bins) / (len(rows) * 4 / 3 * np.pi * np.diff(edges**3))
    pairs = combinations_with_replacement(range(n), 2)
    return edges[1:] - _BIN / 2, {
        f"{symbols[a]}-{symbols[b]}": found[a, b] / (sizes[a] * sizes[b]) for a, b in pairs
    }
