"""A potential on top of its baseline, which together give the whole answer."""

from collections.abc import Callable
from typing import NamedTuple

from ase import Atoms

from ase_decaf.model.potential import Potential
from ase_decaf.structures.results import PROPERTIES, Results, Values
from ase_decaf.structures.scope import Scope


class ForceField(NamedTuple):
    """The ``baseline`` gives its values in the charge and spin of a scope, or none if the model has none."""

    potential: Potential
    baseline: Callable[[Atoms, Scope], Values]

    def baseline_of(self, atoms: Atoms) -> Values:
        """The baseline's values for a structure."""
        return self.baseline(atoms, self.potential.scope)

    def predict(
        self, atoms: Atoms, uncertainty: bool, dipole: bool = False, under: Values | None = None
    ) -> Results:
        """The sum, less any property that the baseline lacks. That is run unless its values are ``under``."""
        under = under or self.baseline_of(atoms)
        results = self.potential.predict(atoms, uncertainty, dipole, under)
        if not under:
            return results
        results.pop("energies", None)
        for name in PROPERTIES:
            if name not in results or name not in under:
                results.pop(name, None)
            elif name == "energy":
                results["energy"] += float(under[name])
            else:
                results[name] = results[name] + under[name]
        return results
