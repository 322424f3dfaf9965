"""The reference ``xtb``. Importing this needs tblite."""

from typing import Any

import tblite.ase
from ase import Atoms
from ase.calculators.calculator import all_changes


class TBLite(tblite.ase.TBLite):
    """tblite's calculator, started afresh each time, so that a result depends on the structure alone.

    From the last wave function it would differ within the SCF tolerance, and a resumed run would part
    from an unbroken one.
    """

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = None
    ) -> None:
        if atoms is not None:
            charge, spin = self.parameters["charge"], self.parameters["multiplicity"] - 1
            electrons = int(atoms.numbers.sum()) - charge
            # Lanthanides keep their f electrons in the core, and a metal is smeared: neither has a parity.
            exempt = atoms.pbc.any() or atoms.numbers.max() > 57
            if (electrons - spin) % 2 and spin and not exempt:
                raise ValueError(f"{electrons} electrons cannot have {spin} unpaired: check charge and spin")
        super().calculate(atoms, properties, list(all_changes))
