"""The paper's potential: exact Gaussian processes for force components, energy and dipole."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_decaf.fingerprint import Fingerprint
from ase_decaf.fingerprint.rows import Rows
from ase_decaf.model.paper.cholesky import ExactPosterior
from ase_decaf.model.paper.tables import (
    DIPOLE,
    MOLECULE,
    PER_ATOM,
    centre_of_mass,
    composition,
    force_process,
    mean_fingerprint,
)
from ase_decaf.model.potential import Potential
from ase_decaf.structures.results import Results, Values
from ase_decaf.structures.state import total_charge


@dataclass(frozen=True, kw_only=True, eq=False)
class ExactPotential(Potential):
    """One process for each element and force component in the atom's frame.

    A molecule's energy and dipole are regressed on the fingerprint of its centre of mass, and a periodic
    structure's energy per atom on the mean fingerprint. Forces are not the gradient of that energy, and
    there is no stress. Predictions are means over tied frames.
    """

    fingerprint: Fingerprint  # It lists the elements of the labels.
    offsets: np.ndarray  # eV by atomic number
    processes: Mapping[str, ExactPosterior]
    on_baseline: bool = False

    @property
    def cutoff(self) -> float:
        return self.fingerprint.cutoff

    def arrays(self) -> dict[str, np.ndarray]:
        """The hyperparameters alone. The factors are large, and follow from them and the labels."""
        return {name: process.hyper for name, process in self.processes.items()} | {"offsets": self.offsets}

    def uncalibrated(self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values) -> Results:
        """The uncertainty is ``forces_std``, or ``energy_std`` in eV if no forces can be given."""
        rows = self.fingerprint.compute(atoms)
        processes = self.processes
        results = self._forces(atoms, rows, uncertainty)
        uncertainty = uncertainty and not results
        dipole = dipole and DIPOLE in processes
        energy = None
        if not atoms.pbc.any() and (dipole or MOLECULE in processes):
            centre = centre_of_mass(atoms)
            whole = self.fingerprint.compute(atoms, centre)
            if MOLECULE in processes:
                means, variances = processes[MOLECULE].predict(whole.values, uncertainty)
                energy = means.mean(), np.sqrt(variances.mean())
            if dipole:
                local = processes[DIPOLE].predict(whole.values)[0]
                moment = np.einsum("n,nij,nj->i", whole.weights, whole.frames, local)
                results["dipole"] = moment + (0.0 if self.on_baseline else total_charge(atoms)) * centre
        if energy is None and PER_ATOM in processes:
            means, variances = processes[PER_ATOM].predict(
                mean_fingerprint(self.fingerprint, rows), uncertainty
            )
            energy = len(atoms) * means.item(), len(atoms) * np.sqrt(variances.item())
        if energy is not None:
            results["energy"] = float(energy[0] + composition(atoms) @ self.offsets)
            if uncertainty:
                results["energy_std"] = float(energy[1])
        return results

    def _forces(self, atoms: Atoms, rows: Rows, uncertainty: bool) -> Results:
        local, variance = np.zeros((2, len(rows.values), 3))
        for number in np.unique(atoms.numbers):
            if (process := self.processes.get(force_process(number))) is None:
                return {}
            mine = atoms.numbers[rows.centers] == number
            local[mine], variance[mine] = process.predict(rows.values[mine], uncertainty)
        forces = np.zeros((len(atoms), 3))
        np.add.at(forces, rows.centers, np.einsum("n,nij,nj->ni", rows.weights, rows.frames, local))
        if not uncertainty:
            return {"forces": forces}
        std = np.sqrt(np.bincount(rows.centers, rows.weights * variance.sum(axis=1)))
        return {"forces": forces, "forces_std": std}
