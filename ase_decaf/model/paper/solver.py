"""The fit of the paper's exact Gaussian processes, and its extension by one label."""

import logging
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ase_decaf import tuning
from ase_decaf.fingerprint import Fingerprint
from ase_decaf.model.calibration import Check
from ase_decaf.model.inference.sizes import TooLarge
from ase_decaf.model.paper.cholesky import ExactPosterior
from ase_decaf.model.paper.potential import ExactPotential
from ase_decaf.model.paper.tables import (
    DIPOLE,
    PER_ATOM,
    Table,
    composition,
    force_process,
    tables,
)
from ase_decaf.model.samples import affordable
from ase_decaf.structures.labels import Label
from ase_decaf.support.memory import ADVICE, memory_limit
from ase_decaf.support.progress import Progress, silent

if TYPE_CHECKING:
    from gpytorch.models import GP

_log = logging.getLogger(__name__)


class ExactSolver:
    """It has the methods of ``SparseSolver``."""

    def __init__(self, fingerprint: Fingerprint) -> None:
        self.potential = ExactPotential(fingerprint=fingerprint, offsets=np.zeros(0), processes={})
        self._fingerprint = fingerprint
        self._n_searched = 0
        self.n_built = 0  # An exact process fits any label, so it is never reviewed for those it cannot fit.

    def fit(self, labels: Sequence[Label], progress: Progress) -> None:
        """Forget everything, and choose hyperparameters and posterior from these labels."""
        _check_memory(_least_sizes(labels))
        _warn_of_weights(labels)
        from ase_decaf.model.paper.search import search

        fingerprint = self._with_elements(labels)
        offsets = _fit_offsets(labels)
        gathered = _gather(fingerprint, labels, offsets, progress)
        _check_memory({name: y.shape for name, (_, y) in gathered.items()})
        processes = {}
        for i, (name, (x, y)) in enumerate(gathered.items()):
            progress("hyperparameters", 0.2 + 0.8 * i / len(gathered))
            least = tuning.PAPER_AMPLITUDES.get(name, tuning.PAPER_AMPLITUDES["forces"])
            processes[name] = _condition(search(x, y - y.mean(axis=0), least), x, y)
        self._take(labels, fingerprint, offsets, processes)
        progress("hyperparameters", 1.0)

    def update(self, labels: Sequence[Label]) -> None:
        """Absorb ``labels[-1]`` by extending the Cholesky factors, or fit afresh when that is due."""
        growth = len(labels) / max(self._n_searched, 0.5)
        if growth < tuning.PAPER_GROWTH and _is_familiar(labels):
            try:
                potential, surprise = self._extended(labels[-1])
                if surprise < tuning.PAPER_SURPRISE or growth <= tuning.PAPER_LEAST_GROWTH:
                    _warn_of_weights(labels[-1:])
                    self.potential = potential
                    return
            except np.linalg.LinAlgError:
                pass
        _log.info("Rebuilding the model: its hyperparameters date from %d labels", self._n_searched)
        self.fit(labels, silent)

    def check_room(self, learned: Sequence[Label], more: Sequence[Label]) -> None:
        """Raise ``TooLarge`` if ``more`` labels would pass the memory limit."""
        _check_memory(_least_sizes([*learned, *more]))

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
        potential = self.potential
        checks = []
        for label in usable[:: -(-len(usable) // count)]:
            found = tables(potential.fingerprint, label, potential.offsets)
            names = map(force_process, np.unique(label.atoms.numbers))
            errors, variances = np.hstack(
                [potential.processes[name].left_out(found[name][0]) for name in names]
            )
            deviation = np.sqrt(variances.sum(axis=1))
            error = np.linalg.norm(errors, axis=1)
            checks.append(Check.of_forces(deviation, error, np.zeros(len(error))))  # Its rows are not atoms.
        return checks

    def to_gpytorch(self, labels: Sequence[Label]) -> "GP":
        """A list of scalar processes on fingerprints. Its ``names`` tell what each one gives."""
        from ase_decaf.model.paper.search import ScalarProcess
        from ase_decaf.support.tensors import gpytorch

        processes = {}
        for name, (x, y) in _gather(
            self.potential.fingerprint, labels, self.potential.offsets, silent
        ).items():
            posterior = self.potential.processes[name]
            for c, hyper in enumerate(posterior.hyper):
                key = f"{name}_{c}" if y.shape[1] > 1 else name
                processes[key] = ScalarProcess(x, y[:, c], np.log(hyper), float(posterior.y_mean[c]))
        models = gpytorch.models.IndependentModelList(*processes.values())
        models.names = list(processes)
        return models.eval()

    def header(self) -> dict[str, Any]:
        """What a model file keeps besides the potential's ``arrays``."""
        return {"n_searched": self._n_searched}

    def restore(
        self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], labels: Sequence[Label]
    ) -> None:
        """Undo ``header`` and ``arrays``, by the very steps that built the factors."""
        searched = labels[: int(header["n_searched"])]
        fingerprint = self._with_elements(searched)
        gathered = _gather(fingerprint, searched, arrays["offsets"], silent)
        processes = {name: _condition(arrays[name], x, y) for name, (x, y) in gathered.items()}
        self._take(searched, fingerprint, arrays["offsets"], processes)
        for label in labels[len(searched) :]:
            self.potential = self._extended(label)[0]

    def _take(
        self,
        labels: Sequence[Label],
        fingerprint: Fingerprint,
        offsets: np.ndarray,
        processes: dict[str, Any],
    ) -> None:
        on_baseline = bool(labels[0].baseline)
        self.potential = ExactPotential(
            fingerprint=fingerprint, offsets=offsets, processes=processes, on_baseline=on_baseline
        )
        self._n_searched = len(labels)

    def _with_elements(self, labels: Sequence[Label]) -> Fingerprint:
        if self._fingerprint.elements is not None:
            return self._fingerprint
        return replace(self._fingerprint, elements=sorted({z for x in labels for z in x.atoms.numbers}))

    def _extended(self, label: Label) -> tuple[ExactPotential, float]:
        """The potential with one more label, and how surprising that was, in standard deviations."""
        found = tables(self.potential.fingerprint, label, self.potential.offsets)
        added = Counter({name: len(x) for name, (x, _) in found.items()})
        processes = {name: copy(process) for name, process in self.potential.processes.items()}
        _check_memory({name: (len(p.x) + added[name], len(p.hyper)) for name, p in processes.items()})
        surprise = max((processes[name].extend(*table) for name, table in found.items()), default=0.0)
        return replace(self.potential, processes=processes), surprise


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
    if needed > (limit := memory_limit()):
        raise TooLarge(
            f"exact Gaussian processes on {largest:,.0f} fingerprints need {needed / 1e9:,.1f} GB of memory, "
            f"above the limit of {limit / 1e9:g} GB: use fewer frames, or the default Model(), "
            "whose size does not grow with the labels. With max_atoms, dynamics learns from pieces. " + ADVICE
        )
