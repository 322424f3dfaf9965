"""The paper's model: exact Gaussian processes for force components, energy and dipole."""

import logging
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.fingerprint import Fingerprint
from ase_decaf.fingerprint.rows import Rows
from ase_decaf.model.calibration import Check
from ase_decaf.model.inference.sizes import TooLarge
from ase_decaf.model.paper.cholesky import ExactPosterior
from ase_decaf.model.paper.tables import (
    DIPOLE,
    MOLECULE,
    PER_ATOM,
    Table,
    centre_of_mass,
    composition,
    force_process,
    mean_fingerprint,
    tables,
)
from ase_decaf.model.samples import affordable
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property, Results, Values
from ase_decaf.structures.state import total_charge
from ase_decaf.support.progress import Progress, silent

if TYPE_CHECKING:
    from gpytorch.models import GP

_log = logging.getLogger(__name__)


class ExactRegressor:
    """One process for each element and force component in the atom's frame.

    A molecule's energy and dipole are regressed on the fingerprint of its centre of mass, and a periodic
    structure's energy per atom on the mean fingerprint. Forces are not the gradient of that energy, and
    there is no stress. Predictions are means over tied frames.
    """

    def __init__(self, fingerprint: Fingerprint) -> None:
        self.fingerprint = self._fixed = fingerprint  # `_fixed` also lists the elements of the labels
        self._offsets = np.zeros(0)
        self._processes: dict[str, ExactPosterior] = {}
        self._n_searched, self._on_baseline = 0, False
        self.noises: dict[Property, float] = {}  # Each process has its own.

    @property
    def cutoff(self) -> float:
        """In Å."""
        return self.fingerprint.cutoff

    def fit(self, labels: Sequence[Label], progress: Progress) -> None:
        """Forget everything, and choose hyperparameters and posterior from these labels."""
        _check_memory(_least_sizes(labels))
        _warn_of_weights(labels)
        from ase_decaf.model.paper.search import search

        fingerprint, offsets = self._with_elements(labels), _fit_offsets(labels)
        gathered = _gather(fingerprint, labels, offsets, progress)
        _check_memory({name: y.shape for name, (_, y) in gathered.items()})
        processes = {}
        for i, (name, (x, y)) in enumerate(gathered.items()):
            progress("hyperparameters", 0.2 + 0.8 * i / len(gathered))
            least = tuning.PAPER_AMPLITUDES.get(name, tuning.PAPER_AMPLITUDES["forces"])
            processes[name] = _condition(search(x, y - y.mean(axis=0), least), x, y)
        self._fixed, self._offsets, self._processes = fingerprint, offsets, processes
        self._n_searched, self._on_baseline = len(labels), bool(labels[0].baseline)
        progress("hyperparameters", 1.0)

    def update(self, labels: Sequence[Label]) -> None:
        """Absorb ``labels[-1]`` by extending the Cholesky factors, or fit afresh when that is due."""
        growth = len(labels) / max(self._n_searched, 0.5)
        if growth < tuning.PAPER_GROWTH and _is_familiar(labels):
            try:
                processes, surprise = self._extended(labels[-1])
                if surprise < tuning.PAPER_SURPRISE or growth <= tuning.PAPER_LEAST_GROWTH:
                    _warn_of_weights(labels[-1:])
                    self._processes = processes
                    return
            except np.linalg.LinAlgError:
                pass
        _log.info("Rebuilding the model: its hyperparameters date from %d labels", self._n_searched)
        self.fit(labels, silent)

    def check_room(self, learned: Sequence[Label], more: Sequence[Label]) -> None:
        """Raise ``TooLarge`` if ``more`` labels would pass the memory limit."""
        _check_memory(_least_sizes([*learned, *more]))

    def predict(
        self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values | None = None
    ) -> Results:
        """Whichever of energy, forces and dipole the labels allow.

        The uncertainty is ``forces_std``, or ``energy_std`` in eV if no forces can be given.
        """
        rows, processes = self._fixed.compute(atoms), self._processes
        results = self._forces(atoms, rows, uncertainty)
        uncertainty, dipole = uncertainty and not results, dipole and DIPOLE in processes
        energy = None
        if not atoms.pbc.any() and (dipole or MOLECULE in processes):
            centre = centre_of_mass(atoms)
            whole = self._fixed.compute(atoms, centre)
            if MOLECULE in processes:
                means, variances = processes[MOLECULE].predict(whole.values, uncertainty)
                energy = means.mean(), np.sqrt(variances.mean())
            if dipole:
                local = processes[DIPOLE].predict(whole.values)[0]
                moment = np.einsum("n,nij,nj->i", whole.weights, whole.frames, local)
                results["dipole"] = moment + (0.0 if self._on_baseline else total_charge(atoms)) * centre
        if energy is None and PER_ATOM in processes:
            means, variances = processes[PER_ATOM].predict(mean_fingerprint(self._fixed, rows), uncertainty)
            energy = len(atoms) * means.item(), len(atoms) * np.sqrt(variances.item())
        if energy is not None:
            results["energy"] = float(energy[0] + composition(atoms) @ self._offsets)
            if uncertainty:
                results["energy_std"] = float(energy[1])
        return results

    def born_charges(self, atoms: Atoms, uncertainty: bool) -> Results:
        """The paper has none."""
        return {}

    def left_out(self, labels: Sequence[Label]) -> list[Check]:
        """Expected and true force errors of some of the labels just fitted, each as if left out."""
        usable = [
            label
            for label in labels
            if "forces" in label.values and len(label.atoms) <= tuning.PROBES["largest"]
        ]
        if len(usable) < tuning.PROBES["fewest"]:
            return []
        count = affordable([max((label.atoms for label in usable), key=len)], tuning.PROBES)
        checks = []
        for label in usable[:: -(-len(usable) // count)]:
            found = tables(self._fixed, label, self._offsets)
            names = map(force_process, np.unique(label.atoms.numbers))
            errors, variances = np.hstack([self._processes[name].left_out(found[name][0]) for name in names])
            deviation, error = np.sqrt(variances.sum(axis=1)), np.linalg.norm(errors, axis=1)
            checks.append(Check.of_forces(deviation, error, np.zeros(len(error))))  # Its rows are not atoms.
        return checks

    def to_gpytorch(self, labels: Sequence[Label]) -> "GP":
        """A list of scalar processes on fingerprints. Its ``names`` tell what each one gives."""
        from ase_decaf.model.paper.search import ScalarProcess
        from ase_decaf.support.tensors import gpytorch

        processes = {}
        for name, (x, y) in _gather(self._fixed, labels, self._offsets, silent).items():
            posterior = self._processes[name]
            for c, hyper in enumerate(posterior.hyper):
                key = f"{name}_{c}" if y.shape[1] > 1 else name
                processes[key] = ScalarProcess(x, y[:, c], np.log(hyper), float(posterior.y_mean[c]))
        models = gpytorch.models.IndependentModelList(*processes.values())
        models.names = list(processes)
        return models.eval()

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The hyperparameters alone. The factors are large, and follow from them and the labels."""
        arrays = {name: process.hyper for name, process in self._processes.items()}
        return {"n_searched": self._n_searched}, arrays | {"offsets": self._offsets}

    def restore(
        self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], labels: Sequence[Label]
    ) -> None:
        """Undo ``state``, by the very steps that built the factors."""
        self._n_searched, self._offsets = int(header["n_searched"]), arrays["offsets"]
        searched, self._on_baseline = labels[: self._n_searched], bool(labels[0].baseline)
        self._fixed = self._with_elements(searched)
        gathered = _gather(self._fixed, searched, self._offsets, silent)
        self._processes = {name: _condition(arrays[name], x, y) for name, (x, y) in gathered.items()}
        for label in labels[self._n_searched :]:
            self._processes = self._extended(label)[0]

    def _with_elements(self, labels: Sequence[Label]) -> Fingerprint:
        if self.fingerprint.elements is not None:
            return self.fingerprint
        return replace(self.fingerprint, elements=sorted({z for x in labels for z in x.atoms.numbers}))

    def _extended(self, label: Label) -> tuple[dict[str, ExactPosterior], float]:
        """The processes with one more label, and how surprising it was, in standard deviations."""
        found = tables(self._fixed, label, self._offsets)
        added = Counter({name: len(x) for name, (x, _) in found.items()})
        _check_memory({name: (len(p.x) + added[name], len(p.hyper)) for name, p in self._processes.items()})
        processes = {name: copy(process) for name, process in self._processes.items()}
        return processes, max((processes[name].extend(*table) for name, table in found.items()), default=0.0)

    def _forces(self, atoms: Atoms, rows: Rows, uncertainty: bool) -> Results:
        local, variance = np.zeros((2, len(rows.values), 3))
        for number in np.unique(atoms.numbers):
            if (process := self._processes.get(force_process(number))) is None:
                return {}
            mine = atoms.numbers[rows.centers] == number
            local[mine], variance[mine] = process.predict(rows.values[mine], uncertainty)
        forces = np.zeros((len(atoms), 3))
        np.add.at(forces, rows.centers, np.einsum("n,nij,nj->ni", rows.weights, rows.frames, local))
        if not uncertainty:
            return {"forces": forces}
        std = np.sqrt(np.bincount(rows.centers, rows.weights * variance.sum(axis=1)))
        return {"forces": forces, "forces_std": std}


def _warn_of_weights(labels: Sequence[Label]) -> None:
    if any(label.weights for label in labels):
        warnings.warn(
            "the paper's model gives every value the same weight, whatever the labels state", stacklevel=2
        )


def _gather(
    fingerprint: Fingerprint, labels: Sequence[Label], offsets: np.ndarray, progress: Progress
) -> dict[str, Table]:
    parts: dict[str, list[Table]] = {}
    for i, label in enumerate(labels):
        progress("fingerprints", 0.2 * i / len(labels))
        for name, table in tables(fingerprint, label, offsets).items():
            parts.setdefault(name, []).append(table)
    return {name: (np.vstack([x for x, _ in p]), np.vstack([y for _, y in p])) for name, p in parts.items()}


def _condition(hyper: np.ndarray, x: np.ndarray, y: np.ndarray) -> ExactPosterior:
    posterior = ExactPosterior(hyper, x.mean(axis=0), y.mean(axis=0))
    posterior.extend(x, y)
    return posterior


def _fit_offsets(labels: Sequence[Label]) -> np.ndarray:
    """The least-squares energy of each element, eV by atomic number."""
    counts = np.array([composition(label.atoms) * ("energy" in label.values) for label in labels])
    energies = np.array([label.values.get("energy", 0.0) for label in labels])
    return np.linalg.lstsq(counts, energies, rcond=1e-10)[0]


def _is_familiar(labels: Sequence[Label]) -> bool:
    """Whether an earlier label has the last one's kinds of value, periodicity and proportions of elements."""
    new = labels[-1]
    return any(
        old.values.keys() >= new.values.keys()
        and old.atoms.pbc.any() == new.atoms.pbc.any()
        and np.array_equal(composition(old.atoms) * len(new.atoms), composition(new.atoms) * len(old.atoms))
        for old in labels[:-1]
    )


def _least_sizes(labels: Sequence[Label]) -> dict[str, tuple[int, ...]]:
    """Rows and outputs by process, counted without computing a fingerprint."""
    atoms = np.sum([composition(x.atoms) * ("forces" in x.values) for x in labels], axis=0)
    sizes: dict[str, tuple[int, ...]] = {force_process(z): (n, 3) for z, n in enumerate(atoms)}
    for name, kind, outputs in ((PER_ATOM, "energy", 1), (DIPOLE, "dipole", 3)):
        sizes[name] = sum(kind in label.values for label in labels), outputs
    return sizes


def _check_memory(sizes: Mapping[str, tuple[int, ...]]) -> None:
    largest = max((float(rows) for rows, _ in sizes.values()), default=0.0)
    needed = 8 * (sum(outputs * float(rows) ** 2 for rows, outputs in sizes.values()) + 3 * largest**2)
    if needed > tuning.MEMORY_LIMIT:
        raise TooLarge(
            f"exact Gaussian processes on {largest:,.0f} fingerprints need {needed / 1e9:,.1f} GB of memory, "
            f"above the limit of {tuning.MEMORY_LIMIT / 1e9:g} GB: use fewer frames, or the default Model(), "
            "whose size does not grow with the labels"
        )
