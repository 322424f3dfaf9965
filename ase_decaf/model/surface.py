"""The energy surface: many-body, three-body and pair terms and constants, with exact derivatives."""

from typing import Any, Self

import numpy as np

from ase_decaf.fingerprint.moments import pair_factors
from ase_decaf.fingerprint.simd import PANEL
from ase_decaf.model.design import add_rows
from ase_decaf.model.gradients import ATOM_ROW, STRAIN_ROW, gather
from ase_decaf.model.head import Block, Head
from ase_decaf.model.manybody import density_pass, frames_pass
from ase_decaf.model.pairs import N_FUNCTIONS, add_pair_rows, add_pairs, pair_kinds
from ase_decaf.model.scene import Scene, in_threads
from ase_decaf.model.triplets import add_triplets, triplet_rows, unfold


class Surface(Head):
    """Energy, forces and stress. Energies and virials are divided by √n_atoms, as their noise grows so.

    ``terms`` holds ``walls`` and ``ranges`` (see ``pairs`` and ``triplets``); ``triplets``, (n_elements,
    n_entries, rank), the combinations of three-body entries in use; ``offsets``, (n_elements,) eV; and
    ``centring``, (n_elements, n_columns), the part of the energy rows that the composition explains. Taking
    that part out leaves each element's constant free, and keeps the posterior well conditioned.
    """

    properties = ("energy", "forces", "stress")

    def blocks(self) -> list[Block]:
        """Inducing points by element, pairs, triplets by element, and constants."""
        n = self.n_elements
        return [
            *(Block(int(size), e, e, 1) for e, size in enumerate(self.basis.sizes)),
            Block(n * (n + 1) // 2 * N_FUNCTIONS, n),
            *[Block(self.terms["triplets"].shape[2], n + 1)] * n,
            Block(n, n + 2),
        ]

    def resized(self, factor: float, n_points: int) -> Self:
        """The three-body term shrinks in step. The centring has to be found anew."""
        terms = self.terms | {"triplets": self.terms["triplets"][:, :, : n_points // 2]}
        terms.pop("centring", None)
        return type(self)(self.descriptor, self.basis.resized(factor, n_points), terms)

    def composition(self, scene: Scene) -> np.ndarray:
        """Atoms of each element, (n_elements,)."""
        return np.bincount(scene.graph.species, minlength=self.n_elements)

    def rows(self, scene: Scene, names: list[str]) -> dict[str, np.ndarray]:
        """Design rows of energy (1), forces (3 n_atoms) and stress (6)."""
        graph, density, n, strain = scene.graph, scene.density, self.n_elements, "stress" in names
        n_rows = 1 if names == ["energy"] else ATOM_ROW + 3 * len(scene.atoms)
        _, angular, radial = pair_factors(density, graph, 0, len(graph.index))
        angular = np.pad(angular.transpose(1, 2, 0).reshape(angular.shape[1], -1), ((0, 0), (0, PANEL)))
        angular, tables = np.ascontiguousarray(angular), np.zeros((n, n_rows, self.basis.points.shape[1]))
        for run in scene.runs:
            add_rows(
                density, scene.layout, graph, scene.views(run), angular, radial, self.packed, strain, tables
            )
        table = np.zeros((n_rows, self.n_columns))
        parts = self.split(table)
        pairs = np.zeros(parts[n].shape)
        add_pair_rows(graph, density.cutoff, pair_kinds(n), strain, pairs)
        parts[n][:], parts[-1][0] = pairs, self.composition(scene)
        for e in np.unique(graph.species):
            parts[e][:] = tables[e, :, : self.basis.sizes[e]]
            entries = triplet_rows(graph, e, self.terms["ranges"], strain, n_rows)
            parts[n + 1 + e][:] = entries @ self.terms["triplets"][e]
        if "centring" in self.terms:
            table[0] -= self.composition(scene) @ self.terms["centring"]
        table[:ATOM_ROW] /= np.sqrt(len(scene.atoms))
        table[ATOM_ROW:] *= -1
        rows = {"energy": table[:1], "stress": table[STRAIN_ROW:ATOM_ROW], "forces": table[ATOM_ROW:]}
        return {name: rows[name] for name in names}

    def targets(self, scene: Scene, name: str, value: np.ndarray) -> np.ndarray:
        """Energies less the offsets, stresses as virials."""
        if name == "forces":
            return value.ravel()
        total = (
            value * scene.volume
            if name == "stress"
            else value - self.composition(scene) @ self.terms["offsets"]
        )
        return total.ravel() / np.sqrt(len(scene.atoms))

    def set_weights(self, weights: np.ndarray) -> None:
        """Lay the weights out for the compiled loops."""
        self.weights, n, parts = weights, self.n_elements, self.split(weights)
        self._inducing = np.zeros((len(weights), *self.basis.points.shape[:2]))
        for e in range(n):
            self._inducing[:, e, : self.basis.sizes[e]] = parts[e]
        pairs = parts[n].reshape(len(weights), -1, N_FUNCTIONS)[:, pair_kinds(n)]
        self._pairs = np.ascontiguousarray(pairs)
        entries = [parts[n + 1 + e] @ self.terms["triplets"][e].T for e in range(n)]
        self._triplets = unfold(np.stack(entries, axis=1), n)
        self._constants = parts[-1] - weights @ self.terms["centring"].T

    def predict(self, scene: Scene, uncertainty: bool) -> dict[str, Any]:
        """ASE results. ``uncertainty`` adds force ``deviations``, ``novelty`` and ``energy_std``."""
        graph, density, moments, terms = scene.graph, scene.density, scene.moments, self.terms
        sets = len(self.weights) if uncertainty else 1
        inducing, pairs, triplets = self._inducing[:sets], self._pairs[:sets], self._triplets[:sets]
        energies, novelty = np.zeros((sets, len(moments))), np.zeros(len(moments))
        by_vectors, by_moments = np.zeros((sets, len(graph.index), 3)), np.zeros((sets, *moments.shape))

        def through_frames(run: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            return frames_pass(
                density,
                scene.layout,
                graph,
                moments,
                *run,
                self.packed,
                inducing,
                energies,
                by_vectors,
                novelty,
            )

        def through_neighbours(run: tuple[int, int]) -> None:
            density_pass(density, graph, *run, by_moments, by_vectors)
            add_pairs(graph, *run, density.cutoff, terms["walls"], pairs, energies, by_vectors)
            add_triplets(graph, *run, terms["ranges"], triplets, energies, by_vectors)

        for used, part in in_threads(through_frames, scene.runs):
            by_moments[:, used] += part
        scene.for_runs(through_neighbours)
        forces, by_strain = gather(graph, by_vectors)
        atomic, offsets = energies[0] + self._constants[0, graph.species], terms["offsets"][graph.species]
        results = {
            "energy": float(atomic.sum() + offsets.sum()),
            "energies": atomic + offsets,
            "forces": forces[0],
        }
        if volume := scene.volume:
            results["stress"] = by_strain / volume
        if uncertainty:
            draws = (energies[1:] + self._constants[1:, graph.species]).sum(axis=1)
            results |= {
                "deviations": forces[1:],
                "novelty": novelty,
                "energy_std": np.sqrt(draws @ draws / len(draws)),
            }
        return results
