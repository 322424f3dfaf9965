"""Settings that are bare lists, by element or by atom, and so mean another theory in another order."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from ase import Atoms

from ase_decaf.references.adapters import adapter_for, code_of
from ase_decaf.references.adapters.inputs import flattened, input_has
from ase_decaf.references.settings import input_of
from ase_decaf.references.wrappers import codes_of


class Listed(NamedTuple):
    """One such setting of a reference."""

    key: str
    by: str  # "atom", or the order of the elements: "appearance" or "number"

    def check(self, atoms: Atoms, earlier: Iterable[Atoms]) -> None:
        """Raise a ``ValueError`` if its entries would go to other elements or atoms than they went to."""
        for other in {each.numbers.tobytes(): each for each in earlier}.values():
            if self.by == "atom":
                if sorted(atoms.numbers) == sorted(other.numbers) and (atoms.numbers != other.numbers).any():
                    raise ValueError(
                        f"the reference's {self.key} goes by the atoms' places in the structure, and the "
                        f"labels of {atoms.get_chemical_formula()} have them in another order: use theirs"
                    )
            elif any(
                new != old for new, old in zip(self._elements(atoms), self._elements(other), strict=False)
            ):
                new, old = (", ".join(self._elements(each)) for each in (atoms, other))
                raise ValueError(
                    f"the reference's {self.key} is a list by element, which the labels have for {old}, and "
                    f"which this structure would get for {new}. That is another level of theory: put the "
                    "elements in the labels' order, or give the setting by the elements' symbols"
                )

    def _elements(self, atoms: Atoms) -> list[str]:
        ordered = atoms.symbols[atoms.numbers.argsort()] if self.by == "number" else atoms.symbols
        return list(dict.fromkeys(ordered))


def listed_settings(reference: Any) -> list[Listed]:
    """Those of all the codes in a reference. A list whose entries are all alike has no order."""
    found = []
    for code in codes_of(reference):
        adapter = adapter_for(code_of(code))
        for key, value in flattened(input_of(code)) if adapter.by_atom or adapter.by_element else ():
            if isinstance(value, list) and len(value) > 1 and all(each == value[0] for each in value):
                continue
            name = re.sub(r"^input_data\.", "", key)
            if input_has({key: value}, adapter.by_atom):
                found.append(Listed(name, "atom"))
            elif input_has({key: value}, adapter.by_element):
                found.append(Listed(name, adapter.element_order))
    return found
