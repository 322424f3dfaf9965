"""The default potential: sparse Gaussian processes on smooth frames, one for each head."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.smooth.frames import Scores
from ase_decaf.model.doubt import add_doubt, force_doubt, removable_doubt
from ase_decaf.model.formats.archive import prefixed, under
from ase_decaf.model.heads.born import BornCharges
from ase_decaf.model.heads.dipole import Dipole
from ase_decaf.model.heads.direct import DirectForces
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.novelty import Novelty
from ase_decaf.model.potential import Potential
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.structures.results import BORN, Property, Results, Values

HEADS: dict[str, type[Head]] = {kind.name: kind for kind in (Surface, DirectForces, Dipole, BornCharges)}


@dataclass(frozen=True, kw_only=True, eq=False)
class SparsePotential(Potential):
    """The energy surface; direct forces if they were asked for; the dipole and Born charges if labelled."""

    density: Density
    heads: Mapping[str, Head] = field(default_factory=dict)
    noises: Mapping[Property, float] = field(default_factory=dict)  # variances that the fit left unexplained
    novelty: Novelty = Novelty.survey(None, [], 0)

    @property
    def surface(self) -> Surface:
        """The head that gives the energy. It is a ``ValueError`` if the labels had only dipoles."""
        if not isinstance(head := self.heads.get(Surface.name), Surface):
            raise ValueError("the model has no energy surface: none of its labels has an energy or forces")
        return head

    @property
    def cutoff(self) -> float:
        return max([self.density.cutoff, *(head.descriptor.expansion.cutoff for head in self.heads.values())])

    @property
    def reach(self) -> float:
        """The longest cutoff of the surface's terms, in Å."""
        return max(term.cutoff for term in self.surface.parts)

    @property
    def baseline_weight(self) -> float:
        return self.surface.baseline_weight if Surface.name in self.heads else 1.0

    def uncalibrated(self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values) -> Results:
        """With ``uncertainty``, the results include the ``deviations`` behind it."""
        results: Results = {}
        surroundings = novel = None
        for name, head in self.heads.items():
            if name == BornCharges.name or (name == Dipole.name and not dipole):
                continue
            if len(self.heads) > 1 and not head.descriptor.knows(atoms):
                _refuse_elements(head, atoms)
                continue
            if surroundings is None or surroundings.expansion is not head.descriptor.expansion:
                surroundings = Surroundings(head.descriptor, atoms, baseline=baseline)
            results.update((head if baseline else head.at_full_weight).predict(surroundings, uncertainty))
            if "novelty" in results:
                novel = self.novelty.std(surroundings, results.pop("novelty"))
        if novel is not None:
            add_doubt(results, atoms, self.noises, novel)
        return results

    def on_surroundings(self, surroundings: Surroundings, uncertainty: bool) -> Results:
        """The surface alone, with each atom's share of the stress, and only the doubt that alarms need."""
        results = self.surface.predict(surroundings, uncertainty, stresses=True)
        if uncertainty:
            novel = self.novelty.std(surroundings, results["novelty"])
            results["forces_std"] = force_doubt(results.pop("deviations"), self.noises, novel)
            unfamiliar, n_atoms = surroundings.total(np.array([novel.sum(), len(novel)]))
            energy, virial = removable_doubt(results, surroundings.volume, unfamiliar)
            results["removable"] = np.array([energy, virial.max()]) / max(n_atoms, 1)
            self.calibration.apply(results, surroundings.atoms.numbers[: len(novel)])
        return results

    def stresses(self, atoms: Atoms) -> np.ndarray | None:
        if self.scope.baseline.name is not None:
            return None
        return self.on_surroundings(Surroundings(self.surface.descriptor, atoms), False)["stresses"]

    def born_charges(self, atoms: Atoms, uncertainty: bool) -> Results:
        if (head := self._born_head(atoms)) is None:
            return {}
        results = head.predict(
            Surroundings(head.descriptor, self.scope.with_known_charge(atoms)), uncertainty
        )
        if uncertainty:
            spread = results["born_effective_charges_std"]
            results["born_effective_charges_std"] = np.sqrt(spread**2 + self.noises[BORN])
        return results

    def polariser(self, atoms: Atoms) -> Callable[[Atoms], np.ndarray] | None:
        if (head := self._born_head(atoms)) is None:
            return None
        return lambda moved: head.polarisation(self.scope.with_known_charge(moved))

    def header(self) -> dict[str, Any]:
        """What a model file keeps of it besides the ``arrays``."""
        heads = {
            name: {
                "elements": list(head.descriptor.elements),
                "cutoff": head.descriptor.expansion.cutoff,
                "scores": head.descriptor.expansion.scores._asdict(),
                "parts": [part.name for part in head.parts],
            }
            for name, head in self.heads.items()
        }
        return {"noises": dict(self.noises), "heads": heads}

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = self.novelty._asdict()
        for name, head in self.heads.items():
            arrays |= prefixed(f"{name}.", head.state())
        return arrays

    def restored(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """With the heads that ``header`` and ``arrays`` gave."""
        heads = {}
        for name, entry in header["heads"].items():
            density = replace(self.density, cutoff=float(entry["cutoff"]))
            descriptor = Descriptor(density, entry["elements"], Scores(**entry["scores"]))
            heads[name] = HEADS[name].restore(descriptor, entry["parts"], under(f"{name}.", arrays))
        novelty = Novelty.restore(arrays["usual"], arrays.get("gaps"))
        return replace(self, heads=heads, noises=dict(header["noises"]), novelty=novelty)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle would lose the alignment of the heads' arrays, so they are made again."""
        common = {"density": self.density, "scope": self.scope, "calibration": self.calibration}
        return _unpickled, (common, self.header(), self.arrays())

    def _born_head(self, atoms: Atoms) -> BornCharges | None:
        head = self.heads.get(BornCharges.name)
        return head if isinstance(head, BornCharges) and head.descriptor.knows(atoms) else None


def _unpickled(common: dict[str, Any], header: dict[str, Any], arrays: dict[str, Any]) -> SparsePotential:
    return SparsePotential(**common).restored(header, arrays)


def _refuse_elements(head: Head, atoms: Atoms) -> None:
    """A dipole that cannot be given is left out. Missing forces are an error."""
    if not isinstance(head, Dipole):
        missing = sorted(set(atoms.numbers.tolist()).difference(head.descriptor.elements))
        raise ValueError(
            f"no label with {' or '.join(head.properties)} holds the element {chemical_symbols[missing[0]]}"
        )
