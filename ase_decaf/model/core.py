"""The inside of a ``Model``: its labels, the regressor fitted to them, and the calibration of its doubt."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf import tuning
from ase_decaf.fingerprint.fingerprint import Fingerprint, density_of, from_options
from ase_decaf.model.calibration import Calibration, Check, Miss
from ase_decaf.model.formats import archive
from ase_decaf.model.formats.archive import FORMAT, prefixed, under
from ase_decaf.model.formats.upgrades import State, upgrade
from ase_decaf.model.heads.born import BornCharges
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.paper.regressor import ExactRegressor
from ase_decaf.model.regressor import Regressor
from ase_decaf.model.samples import spaced
from ase_decaf.model.sparse import SparseRegressor
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label
from ase_decaf.structures.provenance import OVERRULE
from ase_decaf.structures.results import BORN, PROPERTIES, Results, Values
from ase_decaf.structures.state import state_key, stated_charge
from ase_decaf.support.progress import Progress

_log = logging.getLogger(__name__)


class Core:
    """The other layers reach it through ``core_of``. Unlike ``Model``, it may change between releases."""

    def __init__(self, forces: str, fingerprint: Fingerprint) -> None:
        if forces not in ("conservative", "direct"):
            raise ValueError(f"forces must be 'conservative' or 'direct', not {forces!r}")
        if not isinstance(fingerprint, Fingerprint):
            raise ValueError(f"fingerprint must be a Fingerprint, not {type(fingerprint).__name__}")
        if forces == "conservative" and fingerprint.frames != "smooth":
            raise ValueError(
                "conservative forces need smooth frames: with minisum frames, use forces='direct'"
            )
        self.forces, self.fingerprint = forces, fingerprint
        self.baseline: str | None = None
        self.baseline_weights: str | None = None  # a digest, for a network or a saved model
        self.labels, self.calibration, self.regressor = LabelSet(), Calibration([]), self._new_regressor()
        self.last_check: Miss | None = None
        self._passed: object = None  # the last state that ``check_state`` has let through

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """From a model file of any format so far."""
        header, arrays = archive.read(path)
        try:
            core = cls(header["forces"], from_options(header["fingerprint"]))
            core.restore(*upgrade(header, arrays))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise archive.DamagedModel(path, repr(error)) from None
        return core

    def fit(self, labels: LabelSet, progress: Progress) -> None:
        """Forget what was learned, and fit to these labels. If that fails, nothing changes."""
        regressor = self._new_regressor()
        regressor.fit(labels.distinct, progress)
        calibration = Calibration.of_fit(regressor.left_out(labels.distinct))
        self.labels, self.regressor = labels, regressor
        self._calibrate(calibration)

    def learn(self, label: Label) -> None:
        """Test the model on a label, and then absorb it. If that fails, nothing changes."""
        self.labels.check(label.atoms, label.origin)
        self.check_theory(label)
        calibration, miss = self.calibration, None
        if self.labels.is_new(label):
            if label.count("forces") == 3 * len(label.atoms) and self.knows_forces(label.atoms):
                results = self.regressor.predict(label.atoms, True, False, label.baseline)
                check = Check.of_prediction(results, label)
                calibration = calibration.extended(check, results.get("unfamiliar", 0.0))
                self.calibration.apply(results, label.atoms.numbers)
                miss = Miss.of_prediction(results, label)
                message = "The worst force error was %.3g eV/Å, and %.3g was expected"
                _log.info(message, miss.lengths.max(), miss.expected.max())
            self.regressor.update([*self.labels.distinct, label])
        self.labels.append(label)
        self.last_check = miss
        self._calibrate(calibration)

    def check_state(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` for another charge, spin or magnetic order than the labels'."""
        if (key := state_key(atoms)) != self._passed:
            self.check_elements(atoms)
            self.labels.check_asked(atoms)
            self._passed = key

    def check_theory(self, label: Label) -> None:
        """A model of plain files, or of format 1, has no record of its theory. Its energies still tell."""
        labels, atoms = self.labels, label.atoms
        if labels.reference or not label.origin.reference or "energy" not in label.values:
            return
        if not labels.fixes_energy_of(atoms):
            return
        results = self.regressor.predict(atoms, True, False, label.baseline)
        self.calibration.apply(results, atoms.numbers)
        jump = abs(label.values["energy"] - results["energy"])
        if jump > np.dot(tuning.OTHER_THEORY, [len(atoms), results.get("energy_std", 0.0)]):
            raise ValueError(
                f"the reference's energy is {jump:.3g} eV from the model's, whose labels seem to have "
                f"another level of theory; one model cannot learn two, so start a new one. {OVERRULE}"
            )

    def check_room(self, structures: Sequence[Atoms]) -> None:
        """Raise ``TooLarge`` if labels of these structures would take the model past the memory limit."""
        blanks = [Label(x, {"energy": np.zeros(()), "forces": np.zeros((len(x), 3))}) for x in structures]
        if blanks:
            self.regressor.check_room(self.labels.distinct, blanks)

    def predict(
        self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values | None = None
    ) -> Results:
        """With ``uncertainty``, the default model's results include the ``deviations``.

        A model with a baseline needs that one's values for the whole answer, and drops a property that they
        lack. Without them it gives the difference from the baseline.
        """
        self.check_elements(atoms)
        charged = self._charged(atoms) if dipole else atoms
        results = self.regressor.predict(charged, uncertainty, dipole, baseline)
        self.calibration.apply(results, atoms.numbers)
        if baseline:
            _add(results, baseline)
        return results

    def force_error(self, label: Label) -> float:
        """The mean error of a force component on a label, in eV/Å."""
        results = self.regressor.predict(label.atoms, False, False, label.baseline)
        return float(np.abs(results["forces"] - label.values["forces"]).mean())

    def born_charges(self, atoms: Atoms, uncertainty: bool) -> Results:
        """Those, if the labels have taught them for these elements."""
        return self.regressor.born_charges(self._charged(atoms), uncertainty)

    def polariser(self, atoms: Atoms) -> Callable[[Atoms], np.ndarray] | None:
        """The function of a structure whose derivatives are the Born charges, if those are learned."""
        head = (
            self.regressor.heads.get(BornCharges.name)
            if isinstance(self.regressor, SparseRegressor)
            else None
        )
        if not isinstance(head, BornCharges) or not head.descriptor.knows(atoms):
            return None
        return lambda moved: head.polarisation(self._charged(moved))

    def wants_born_charges(self, atoms: Atoms) -> bool:
        """Whether the next label should have them. They cost several SCFs, and a few labels are enough."""
        labels = self.labels.distinct
        places = [place for place, label in enumerate(labels, 1) if BORN in label.values]
        known = {number for place in places for number in labels[place - 1].atoms.numbers}
        is_due = not known.issuperset(atoms.numbers) or len(labels) + 1 >= max(
            2 * places[-1], tuning.SECOND_BORN
        )
        return is_due and isinstance(self.regressor, SparseRegressor)

    def stresses(self, atoms: Atoms) -> np.ndarray | None:
        """Each atom's share of the stress, (n_atoms, 6) eV/Å³, if this kind of model has such shares."""
        if self.baseline is not None or not isinstance(self.regressor, SparseRegressor):
            return None
        return self.regressor.on_surroundings(Surroundings(self.regressor.surface.descriptor, atoms), False)[
            "stresses"
        ]

    @cached_property
    def stress_problem(self) -> str | None:
        """Why the stress means nothing, if so. Energies and forces settle it only in varied cells."""
        if "stress" in self.labels.properties:
            return None
        periodic = [x.atoms for x in self.labels.distinct if x.atoms.pbc.any() and x.atoms.cell.rank == 3]
        found = [self.predict(atoms, True, False) for atoms in spaced(periodic, tuning.STRESS_PROBES)]
        doubts = [results["removable"][1] for results in found if "removable" in results]
        if not doubts or np.median(doubts) <= tuning.LEVERS[1] * tuning.THRESHOLD:
            return None
        return "no label has a stress, and the labels' energies and forces do not determine it"

    @property
    def baseline_weight(self) -> float | None:
        """The factor on the baseline, if there is one."""
        if self.baseline is None:
            return None
        surface = self.regressor.heads.get("surface") if isinstance(self.regressor, SparseRegressor) else None
        return surface.baseline_weight if isinstance(surface, Surface) else 1.0

    @property
    def elements(self) -> tuple[str, ...]:
        """Symbols of the elements learned."""
        return tuple(chemical_symbols[number] for number in sorted(self.labels.numbers))

    def knows_forces(self, atoms: Atoms) -> bool:
        """Whether each element of the structure is in some label that has forces."""
        return self.labels.force_numbers.issuperset(atoms.numbers.tolist()) and bool(self.labels.all)

    def check_elements(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` unless each element of the structure has been learned."""
        self.require_labels()
        if not self.labels.numbers.issuperset(atoms.numbers.tolist()):
            check_structure(atoms)
            unknown = sorted(set(atoms.numbers.tolist()) - self.labels.numbers)
            raise ValueError(
                f"the model has no label with the element {', '.join(chemical_symbols[z] for z in unknown)} "
                f"(it knows {', '.join(self.elements)}): give it a reference, or fit it to more frames"
            )

    def require_labels(self) -> None:
        """Raise a ``ValueError`` if nothing has been learned."""
        if not self.labels.all:
            raise ValueError("the model has no labels yet: fit it, or give the calculator a reference")

    def state(self) -> State:
        """All that has been learned, as the header and the arrays of a model file."""
        regressor, of_regressor = self.regressor.state()
        labels, of_labels = self.labels.state()
        header = {
            "format": FORMAT,
            "forces": self.forces,
            "baseline": self.baseline,
            "baseline_weights": self.baseline_weights,
            "labels": labels,
            "regressor": regressor,
        }
        arrays = prefixed("regressor/", of_regressor) | prefixed("labels/", of_labels)
        return header, arrays | prefixed("checks/", self.calibration.state())

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        """Undo ``state``."""
        self.labels = LabelSet.restore(header["labels"], under("labels/", arrays))
        self.baseline, self.baseline_weights = header["baseline"], header.get("baseline_weights")
        self.calibration = Calibration.restore(under("checks/", arrays))
        self.regressor.restore(header["regressor"], under("regressor/", arrays), self.labels.distinct)

    def _charged(self, atoms: Atoms) -> Atoms:
        return self.labels.with_known_charge(atoms) if stated_charge(atoms) is None else atoms

    def _calibrate(self, calibration: Calibration) -> None:
        if calibration is not self.calibration and calibration.checks:
            message = "Calibration from %d checks: factor %.3g, floor %.3g eV/Å"
            _log.info(message, len(calibration.checks), calibration.factor, calibration.floor)
        self.calibration = calibration
        self._passed = None
        vars(self).pop("stress_problem", None)

    def _new_regressor(self) -> Regressor:
        if self.fingerprint.frames == "minisum":
            return ExactRegressor(self.fingerprint)
        return SparseRegressor(density_of(self.fingerprint), direct=self.forces == "direct")


def _add(results: Results, baseline: Values) -> None:
    results.pop("energies", None)
    for name in PROPERTIES:
        if name not in results or name not in baseline:
            results.pop(name, None)
        elif name == "energy":
            results["energy"] += float(baseline[name])
        else:
            results[name] = results[name] + baseline[name]
