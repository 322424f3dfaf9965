"""The alarm: how much doubt is too much, in the forces, the energy and the stress."""

from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_decaf import tuning
from ase_decaf.learning.ledger import Ledger
from ase_decaf.model.potential import Potential
from ase_decaf.structures.extent import is_molecule
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.results import Results
from ase_decaf.structures.state import is_moving

Setting = float | Literal["auto"]


class Alarm(NamedTuple):
    """Why a prediction should not be trusted."""

    about: Literal["forces", "energy", "stress"]
    size: str
    threshold: float

    @property
    def reason(self) -> str:
        """For a message."""
        return (
            f"{self.size}, above the threshold of {self.threshold:g}" if self.about == "forces" else self.size
        )


class Threshold:
    """A number of eV/Å, or ``"auto"``. It depends on the labels alone, so a resumed run finds the same."""

    def __init__(self, setting: Setting) -> None:
        self.is_auto = isinstance(setting, str) and setting == "auto"
        if not self.is_auto and not (isinstance(setting, Real) and float(setting) >= 0):
            raise ValueError(
                "the threshold must be 'auto', or a number of eV/Å that is not negative or NaN, "
                f"not {setting!r}"
            )
        self.least = tuning.THRESHOLD if self.is_auto else float(setting)
        self.crowd = 1.0  # the atoms of the structure over those of a label, where labels are pieces

    def in_force(self, potential: Potential, thrift: float = 1.0) -> float:
        """In eV/Å, for this model. A run that is short of calls multiplies ``"auto"`` by ``thrift``."""
        return potential.calibration.auto_threshold(thrift, self.crowd) if self.is_auto else self.least

    def alarm(
        self,
        potential: Potential,
        atoms: Atoms,
        results: Results,
        limit: float,
        labels: LabelSet | None = None,
    ) -> Alarm | None:
        """What is wrong at the threshold ``limit``. Only doubt that a label can remove counts.

        A solid at rest is held to a stricter one, if it could be added to these ``labels``.
        """
        if "forces_std" in results and (std := results["forces_std"].max()) > limit:
            return Alarm("forces", f"forces_std is {std:.3g} eV/Å", limit)
        if "removable" not in results:
            return None
        found = results["removable"]
        allowed = limit * np.array(tuning.LEVERS)
        energy = results["energy_std"] / len(results["forces_std"])
        stress = np.max(results.get("stress_std", 0.0))
        if labels and "forces" in results and _is_new_and_still(labels, atoms, results["forces"]):
            found = np.array([energy, stress * atoms.cell.volume / len(atoms)])
            allowed = self.least * np.array(tuning.STILL_LEVERS)
        if (found <= allowed).all() or is_molecule(atoms):  # In a molecule, the forces tell all.
            return None
        if "energy" in potential.scope.properties and found[0] > allowed[0]:
            return Alarm("energy", f"energy_std is {1e3 * energy:.3g} meV an atom", limit)
        if "stress" in potential.scope.properties and found[1] > allowed[1]:
            return Alarm("stress", f"stress_std is {stress / units.GPa:.3g} GPa", limit)
        return None

    def stall(self, potential: Potential, labels: LabelSet, ledger: Ledger) -> str | None:
        """What to change if nearly every step is a call. "auto" is first given time to rise."""
        if len(ledger.calls) < (tuning.RECENT if self.is_auto else tuning.RECENT // 2):
            return None
        latest = ledger.calls[-tuning.RECENT // 2 :]
        threshold = self.in_force(potential)
        workable = potential.calibration.workable
        if sum(call.steps for call in latest) >= len(latest) or not 0 < threshold < workable:
            return None
        cause = _noisy(potential, labels) or "the model cannot yet follow these structures so closely"
        return (
            f"nearly every step is a reference call at a threshold of {threshold:g} eV/Å, because {cause}. "
            f"A threshold of {workable:g} would work"
        )

    def rise(self, potential: Potential, labels: LabelSet, ledger: Ledger) -> str | None:
        """Say so if the reference's noise has raised the threshold."""
        threshold = self.in_force(potential)
        has_risen = len(ledger.calls) >= tuning.RECENT // 2 and threshold > self.least
        if has_risen and (cause := _noisy(potential, labels)):
            return f"the threshold has risen from {self.least:g} to {threshold:g} eV/Å, because {cause}"
        return None


def _noisy(potential: Potential, labels: LabelSet) -> str | None:
    """Said of a reference whose noise is above the model's usual error. True forces sum to zero."""
    forces = [x.values["forces"] for x in labels.distinct[-tuning.RECENT :] if "forces" in x.values]
    noise = np.median([np.linalg.norm(each.sum(axis=0)) / np.sqrt(len(each)) for each in forces])
    if noise > potential.calibration.usual_error:
        return f"the reference's forces have a noise of about {noise:.2g} eV/Å, which a finer grid may cure"
    return None


def _is_new_and_still(labels: LabelSet, atoms: Atoms, forces: np.ndarray) -> bool:
    """Whether this is a solid at rest, in a cell where no such label exists, as in an equation of state.

    Its forces then say nothing of the model's errors, and what is wanted is a small difference of energies.
    """
    if is_moving(atoms) or not atoms.pbc.any() or not _is_at_rest(forces):
        return False
    return not any(
        np.array_equal(label.atoms.cell.array, atoms.cell.array)
        and np.array_equal(label.atoms.numbers, atoms.numbers)
        and _is_at_rest(label.values.get("forces", forces))
        for label in reversed(labels.distinct)
    )


def _is_at_rest(forces: np.ndarray) -> bool:
    """Relaxed, or a little strained and still symmetric. A cold crystal in dynamics is neither."""
    sizes = np.linalg.norm(forces, axis=1)
    symmetric = 2 * len(np.unique(sizes.round(5))) <= max(len(sizes), 2)
    return bool(np.median(sizes) < (tuning.STILL if symmetric else tuning.RELAXED))
