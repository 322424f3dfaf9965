"""How much doubt is too much, in the forces, the energy and the stress."""

from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_decaf import tuning
from ase_decaf.model.core import Core
from ase_decaf.structures.results import Results
from ase_decaf.structures.state import is_moving

Setting = float | Literal["auto"]
About = Literal["forces", "energy", "stress"]
_TOTALS: tuple[About, ...] = ("energy", "stress")


class Doubt(NamedTuple):
    """Why a prediction should not be trusted."""

    about: About
    reason: str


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

    def in_force(self, core: Core) -> float:
        """In eV/Å, for this model."""
        return min(max(self.least, workable(core)), tuning.THRESHOLD_CAP) if self.is_auto else self.least

    def doubt(self, core: Core, atoms: Atoms, results: Results, can_ask: bool) -> Doubt | None:
        """What is wrong with these results, if anything. Only doubt that a label can remove counts."""
        for about, (found, allowed) in self._weigh(core, atoms, results, can_ask).items():
            if found > allowed:
                return Doubt(about, _reason(about, allowed, atoms, results))
        return None

    def nearness(self, core: Core, atoms: Atoms, results: Results) -> float:
        """The largest share that a doubt has of what it is allowed, up to 1."""
        weighed = self._weigh(core, atoms, results, True).values()
        return float(max(found / allowed if found < allowed else 1.0 for found, allowed in weighed))

    def _weigh(
        self, core: Core, atoms: Atoms, results: Results, can_ask: bool
    ) -> dict[About, tuple[float, float]]:
        """Each doubt that counts, beside what it is allowed."""
        threshold, weighed = self.in_force(core), dict[About, tuple[float, float]]()
        if "forces_std" in results:
            weighed["forces"] = results["forces_std"].max(), threshold
        if "removable" not in results or not atoms.pbc.any():  # In a molecule, the forces tell all.
            return weighed
        found, allowed = results["removable"], threshold * np.array(tuning.LEVERS)
        if can_ask and "forces" in results and _is_new_and_still(core, atoms, results["forces"]):
            virial = np.max(results.get("stress_std", 0.0)) * atoms.cell.volume
            found = np.array([results["energy_std"], virial]) / len(atoms)
            allowed = self.least * np.array(tuning.STILL_LEVERS)
        for i, about in enumerate(_TOTALS):
            if about in core.labels.properties:
                weighed[about] = found[i], allowed[i]
        return weighed


def workable(core: Core) -> float:
    """The lowest threshold, to two digits, at which labels lie apart and have something to remove."""
    return float(f"{max(tuning.HEADROOM * core.least_std, core.allowance):.2g}")


def advised(core: Core) -> float:
    """A fixed threshold that ends a stall. Alike labels do not show how much is needed, only that more is."""
    return max(workable(core), tuning.THRESHOLD_CAP) if _is_crawling(core) else workable(core)


def raised_audits(core: Core, rise: float) -> float:
    """The share of steps to audit while the threshold is ``rise`` times its least."""
    atoms, n_labels = core.labels.all[-1].atoms, len(core.labels.distinct)
    if not atoms.pbc.any():
        risen = 1 - 1 / rise
        return max(tuning.MOLECULAR_AUDITS * risen, 1.0) * tuning.RAISED_AUDITS * risen / n_labels
    by_size = tuning.PERIODIC_AUDITS[1] / max(len(atoms), tuning.SMALL_CELL) ** 2
    return min(tuning.PERIODIC_AUDITS[0] * (rise - 1) ** 2, by_size * rise) / max(
        n_labels, tuning.YOUNG_LABELS
    )


def explain_floor(core: Core) -> str:
    """What keeps the uncertainty up. True forces sum to zero, so what a label's sum to is noise."""
    forces = [x.values["forces"] for x in core.labels.distinct[-tuning.CHECKS_KEPT :] if "forces" in x.values]
    noise = np.median([np.linalg.norm(each.sum(axis=0)) / np.sqrt(len(each)) for each in forces])
    if noise > workable(core) / core.calibration.distrust / 4:
        return f"the reference's forces have a noise of about {noise:.2g} eV/Å, which a finer grid may cure"
    if _is_crawling(core):
        return "the model is unsure again so soon after each label that the labels are nearly alike"
    return (
        f"forces_std stays at {core.least_std:.2g} eV/Å even on a label: the reference is noisy, or has "
        "effects that the model cannot follow"
    )


def _reason(about: About, allowed: float, atoms: Atoms, results: Results) -> str:
    if about == "energy":
        return f"energy_std is {1e3 * results['energy_std'] / len(atoms):.3g} meV an atom"
    if about == "stress":
        return f"stress_std is {np.max(results.get('stress_std', 0.0)) / units.GPa:.3g} GPa"
    return f"forces_std is {results['forces_std'].max():.3g} eV/Å, above the threshold of {allowed:g}"


def _is_crawling(core: Core) -> bool:
    return core.allowance > tuning.HEADROOM * core.least_std


def _is_new_and_still(core: Core, atoms: Atoms, forces: np.ndarray) -> bool:
    """Whether this is a solid at rest, in a cell where no such label exists, as in an equation of state.

    Its forces then say nothing of the model's errors, and what is wanted is a small difference of energies.
    """
    if is_moving(atoms) or not _is_at_rest(forces):
        return False
    return not any(
        np.array_equal(label.atoms.cell.array, atoms.cell.array)
        and np.array_equal(label.atoms.numbers, atoms.numbers)
        and _is_at_rest(label.values.get("forces", forces))
        for label in reversed(core.labels.distinct)
    )


def _is_at_rest(forces: np.ndarray) -> bool:
    """Relaxed, or a little strained and still symmetric. A cold crystal in dynamics is neither."""
    sizes = np.linalg.norm(forces, axis=1)
    symmetric = 2 * len(np.unique(sizes.round(5))) <= max(len(sizes), 2)
    return bool(np.median(sizes) < (tuning.STILL if symmetric else tuning.RELAXED))
