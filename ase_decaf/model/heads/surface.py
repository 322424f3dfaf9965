"""The energy surface: a sum of terms, with exact forces and stress."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ase_decaf import tuning
from ase_decaf.model import terms
from ase_decaf.model.derivatives import ATOM_ROW, STRAIN_ROW, add_virials, gather
from ase_decaf.model.heads.head import Head
from ase_decaf.model.part import Arrays
from ase_decaf.model.samples import spaced
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.model.terms.baseline import BaselineWeight
from ase_decaf.model.terms.term import Tally, Term
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property, Results

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class Surface(Head[Term]):
    """E = (columns − composition @ centring) @ weights + composition @ offsets + the terms' fixed parts

    ``offsets``, (n_elements,) eV, is the part of the labels' energies that their composition explains, and
    ``centring``, (n_elements, n_columns), the same for the columns. Taking both out leaves each element's
    constant free, and keeps the posterior well conditioned.

    In ``rows`` and ``targets``, energies and virials are divided by √n_atoms, since their noise grows so.
    """

    name = "surface"
    properties = ("energy", "forces", "stress")

    def __init__(self, descriptor: Descriptor, parts: Sequence[Term]) -> None:
        super().__init__(descriptor, parts)
        self.offsets = np.zeros(len(descriptor.elements))
        self.centring = np.zeros((len(descriptor.elements), self.n_columns))
        self.weighs_baseline = isinstance(parts[-1], BaselineWeight)
        self.coupling = np.zeros(self.n_columns)  # how far each weight moves with the baseline's
        self._at_full_weight: Surface | None = None

    @classmethod
    def kinds(cls) -> Sequence[type[Term]]:
        return [*terms.ENERGY_TERMS, BaselineWeight]

    @property
    def baseline_weight(self) -> float:
        """The factor on any baseline."""
        return 1.0 + float(self.weights[0, -1]) if self.weighs_baseline else 1.0

    @property
    def at_full_weight(self) -> "Surface":
        """The posterior if the baseline's weight is 1. ``coupling`` tells how the rest then moves."""
        if not self.weighs_baseline:
            return self
        if self._at_full_weight is None:
            parts = [type(term)(self.descriptor, term.arrays) for term in self.parts[:-1]]
            surface = Surface(self.descriptor, parts)
            surface.offsets = self.offsets
            surface.centring = self.centring[:, :-1]
            surface.set_weights((self.weights - self.weights[:, -1:] * self.coupling)[:, :-1])
            self._at_full_weight = surface
        return self._at_full_weight

    def centre(self, labels: Sequence[Label]) -> None:
        """Find ``offsets`` and ``centring`` by least squares."""
        labels = [label for label in labels if "energy" in label.values]
        if not labels:
            return
        counts = np.array([self.descriptor.composition(label.atoms) for label in labels])
        root = np.sqrt(counts.sum(axis=1))
        counts = counts / root[:, None]
        self.offsets = np.linalg.lstsq(counts, [x.values["energy"] for x in labels] / root, rcond=1e-9)[0]
        formulas = np.unique(counts, True, axis=0)[1].tolist()
        some = sorted(
            {*spaced(range(len(labels)), tuning.CENTRING_LABELS), *spaced(formulas, tuning.CENTRING_FORMULAS)}
        )
        self.centring[:] = 0.0
        sample = (Surroundings(self.descriptor, labels[i].atoms, baseline=labels[i].baseline) for i in some)
        rows = [self.rows(surroundings, ["energy"])["energy"][0] for surroundings in sample]
        centred = np.concatenate([np.full(len(own), term.centred) for term, own in self.split(rows[0])])
        self.centring[:, centred] = np.linalg.lstsq(counts[some], np.array(rows)[:, centred], rcond=1e-9)[0]

    def plain_rows(self, geometry: "Geometry", name: Property) -> "Tensor":
        from ase_decaf.support.tensors import torch

        composition = geometry.constant(self.descriptor.composition(geometry.atoms)).double()

        def energy(at: "Geometry") -> "Tensor":
            columns = torch.cat([term.plain_columns(at) for term in self.parts])
            fixed = sum(
                (term.plain_fixed(at) for term in self.parts), composition @ at.constant(self.offsets)
            )
            return torch.cat([columns - composition @ at.constant(self.centring), fixed[None]])

        if name == "forces":
            return -geometry.by_positions(energy)
        if name == "stress":
            return geometry.by_strain(energy) / geometry.atoms.get_volume()
        return energy(geometry)[None]

    def rows(self, surroundings: Surroundings, names: Sequence[Property]) -> dict[Property, np.ndarray]:
        n_rows = 1 if list(names) == ["energy"] else ATOM_ROW + 3 * len(surroundings.atoms)
        table = np.zeros((n_rows, self.n_columns))
        for term, own in self.split(table):
            term.write_rows(surroundings, "stress" in names, own)
        table[0] -= self.descriptor.composition(surroundings.atoms) @ self.centring
        table[:ATOM_ROW] /= np.sqrt(len(surroundings.atoms))
        table[ATOM_ROW:] *= -1
        rows = {"energy": table[:1], "stress": table[STRAIN_ROW:ATOM_ROW], "forces": table[ATOM_ROW:]}
        return {name: rows[name] for name in names}

    def targets(self, surroundings: Surroundings, name: Property, value: np.ndarray) -> np.ndarray:
        """Energies less the offsets, and stresses as virials."""
        if name == "energy":
            value = value - self.descriptor.composition(surroundings.atoms) @ self.offsets
        elif name == "stress":
            value = value * surroundings.volume
        return value.ravel() / (1.0 if name == "forces" else np.sqrt(len(surroundings.atoms)))

    def set_weights(self, weights: np.ndarray) -> None:
        super().set_weights(weights)
        self._explained = weights @ self.centring.T
        self._at_full_weight = None

    def predict(self, surroundings: Surroundings, uncertainty: bool, stresses: bool = False) -> Results:
        """With ``uncertainty`` there are also ``novelty``, and the spread of the draws' energy and stress."""
        n = surroundings.n_own
        tally = Tally.empty(surroundings, len(self.weights) if uncertainty else 1)
        for term in self.parts:
            term.add_to(tally, surroundings)
        forces, by_strain = gather(surroundings.graph, tally.by_vectors)
        direct = ((own_forces, virials.sum(axis=1)) for own_forces, virials in tally.direct)
        for more_forces, more_by_strain in *(gather(*pair) for pair in tally.wider), *direct:
            forces += more_forces
            by_strain += more_by_strain
        for array in forces, tally.energies, *[tally.novelty[None]] * uncertainty:
            surroundings.collect(array)
        forces = forces[:, :n]
        species = surroundings.graph.species[:n]
        atomic = tally.energies[:, :n] - self._explained[: len(forces), species]
        offsets = self.offsets[species]
        results: Results = {
            "energy": float(atomic[0].sum() + offsets.sum()),
            "energies": atomic[0] + offsets,
            "forces": forces[0],
        }
        if volume := surroundings.volume:
            results["stress"] = by_strain[0] / volume
        if volume and stresses:
            virials = sum((own[:1] for _, own in tally.direct), np.zeros((1, len(surroundings.atoms), 6)))
            for graph, by_vectors in (surroundings.graph, tally.by_vectors), *tally.wider:
                add_virials(graph, by_vectors[0], virials[0])
            surroundings.collect(virials)
            results["stresses"] = virials[0, :n] / volume
        if uncertainty:
            draws = surroundings.total(atomic[1:].sum(axis=1))
            results["deviations"] = forces[1:]
            results["novelty"] = tally.novelty[:n]
            results["energy_std"] = np.sqrt(draws @ draws / len(draws))
            if volume:
                results["stress_std"] = (
                    np.sqrt((surroundings.total(by_strain[1:]) ** 2).mean(axis=0)) / volume
                )
        return results

    def state(self) -> Arrays:
        coupling = {"coupling": self.coupling} if self.weighs_baseline else {}
        return super().state() | {"offsets": self.offsets, "centring": self.centring} | coupling

    def take_trained(self, arrays: Mapping[str, np.ndarray]) -> None:
        if (arrays["offsets"].shape, arrays["centring"].shape) != (self.offsets.shape, self.centring.shape):
            raise ValueError("its offsets and its columns do not fit together")
        self.offsets, self.centring = arrays["offsets"], arrays["centring"]
        if self.weighs_baseline:
            self.coupling = arrays["coupling"].reshape(self.n_columns)
        super().take_trained(arrays)
