"""Vectors regressed in each frame and rotated back: direct forces, and dipoles.

An atom's vector is Σ w [ b₁ μ₁ + g (b₂ μ₂ + b₃ μ₃) ] over its frames with axes b, where g fades the
two axes that a collinear pair leaves undefined. Each axis also fades as the neighbour that sets it
nears the cutoff. μ₃ changes sign under the mirror, so it uses k₋.
"""

from collections.abc import Iterator

import numpy as np

from ase_decaf.model.gradients import ATOM_ROW, gather
from ase_decaf.model.head import Block, Head
from ase_decaf.model.kernel import embed, kernel_rows
from ase_decaf.model.labels import total_charge
from ase_decaf.model.pairs import N_FUNCTIONS, add_pair_rows, add_pairs, pair_kinds
from ase_decaf.model.scene import Scene


def _frames_by_element(
    head: Head, scene: Scene
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of an element, centres (n,), weights (n,), weighted axes (n, 3, 3) and k± (2, n, n_points)."""
    for run in scene.runs:
        views = scene.views(run)
        frames, centres = views.frames, views.atoms[:, 0]
        axes = frames.axes * (frames.weights * views.strengths[:, 1, 0])[:, None, None]
        axes[:, 1:] *= (frames.fades[:, 0] * views.strengths[:, 2, 0])[:, None, None]
        species = scene.graph.species[centres]
        for e in np.unique(species):
            chosen = np.flatnonzero(species == e)
            kernels = kernel_rows(head.packed, e, *embed(head.basis, e, views.features, chosen))
            yield (
                e,
                centres[chosen],
                frames.weights[chosen],
                axes[chosen],
                kernels[:, :, : head.basis.sizes[e]],
            )


def _vector_blocks(head: Head) -> list[Block]:
    sizes = head.basis.sizes
    return [Block(int(sizes[e]), e, e, parity) for e in range(head.n_elements) for parity in (1, 1, -1)]


class DirectForces(Head):
    """Forces as vectors in the frames, on top of the pair term. ``terms`` holds the ``walls``."""

    properties = ("forces",)

    def blocks(self) -> list[Block]:
        """Three components for each element, then the pairs."""
        n = self.n_elements
        return [*_vector_blocks(self), Block(n * (n + 1) // 2 * N_FUNCTIONS, n)]

    def rows(self, scene: Scene, names: list[str]) -> dict[str, np.ndarray]:
        """Design rows of the forces, (3 n_atoms, n_columns)."""
        n_atoms = len(scene.atoms)
        table = np.zeros((n_atoms, 3, self.n_columns))
        parts = self.split(table)
        for e, centres, _, axes, kernels in _frames_by_element(self, scene):
            atoms, owner = np.unique(centres, return_inverse=True)
            for axis in range(3):
                spread = (owner == np.arange(len(atoms))[:, None, None]) * axes[:, axis].T
                parts[3 * e + axis][atoms] += spread @ kernels[axis // 2]
        pairs = np.zeros((ATOM_ROW + 3 * n_atoms, parts[-1].shape[2]))
        add_pair_rows(scene.graph, scene.density.cutoff, pair_kinds(self.n_elements), False, pairs)
        parts[-1][:] = -pairs[ATOM_ROW:].reshape(n_atoms, 3, -1)
        return {"forces": table.reshape(3 * n_atoms, -1)}

    def predict(self, scene: Scene, uncertainty: bool) -> dict[str, np.ndarray]:
        """``forces``, and with ``uncertainty`` their ``deviations``, (n_draws, n_atoms, 3)."""
        parts, graph = self.split(self.weights if uncertainty else self.weights[:1]), scene.graph
        sets, n_atoms = len(parts[0]), len(scene.atoms)
        pairs = np.ascontiguousarray(parts[-1].reshape(sets, -1, N_FUNCTIONS)[:, pair_kinds(self.n_elements)])
        by_vectors, energies = np.zeros((sets, len(graph.index), 3)), np.zeros((sets, n_atoms))
        for run in scene.runs:
            add_pairs(graph, *run, scene.density.cutoff, self.terms["walls"], pairs, energies, by_vectors)
        forces = gather(graph, by_vectors)[0]
        for e, centres, _, axes, kernels in _frames_by_element(self, scene):
            local = np.stack([kernels[axis // 2] @ parts[3 * e + axis].T for axis in range(3)], axis=2)
            np.add.at(forces.transpose(1, 0, 2), centres, local @ axes)
        return {"forces": forces[0], "deviations": forces[1:]} if uncertainty else {"forces": forces[0]}


class Dipole(Head):
    """Σ atomic vectors + Σ q (r − centroid) + Q · centroid, which conserves the total charge Q exactly."""

    properties = ("dipole",)

    def blocks(self) -> list[Block]:
        """Three components for each element, then each element's charges."""
        n = self.n_elements
        return [*_vector_blocks(self), *(Block(int(self.basis.sizes[e]), n + e, e, 1) for e in range(n))]

    def rows(self, scene: Scene, names: list[str]) -> dict[str, np.ndarray]:
        """Design rows of the dipole, (3, n_columns)."""
        table = np.zeros((3, self.n_columns))
        parts, arms = self.split(table), scene.atoms.positions - scene.atoms.positions.mean(axis=0)
        for e, centres, weights, axes, kernels in _frames_by_element(self, scene):
            for axis in range(3):
                parts[3 * e + axis] += axes[:, axis].T @ kernels[axis // 2]
            parts[3 * self.n_elements + e] += (arms[centres].T * weights) @ kernels[0]
        return {"dipole": table}

    def targets(self, scene: Scene, name: str, value: np.ndarray) -> np.ndarray:
        """The dipole about the centroid."""
        return value - _of_total_charge(scene)

    def predict(self, scene: Scene) -> dict[str, np.ndarray]:
        """``dipole`` in e·Å, about the origin."""
        return {"dipole": self.rows(scene, ["dipole"])["dipole"] @ self.weights[0] + _of_total_charge(scene)}


def _of_total_charge(scene: Scene) -> np.ndarray:
    return total_charge(scene.atoms) * scene.atoms.positions.mean(axis=0)
