"""Magnetic order, as the initial moments show it. A model sees no moments, so it can know only one order."""

from collections.abc import Iterable, Mapping
from hashlib import blake2b
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.formula import Formula

from ase_decaf.structures.extent import is_molecule

_INDUCED = 0.1  # of the largest moment. A smaller one follows its neighbours, and sets no order.
_RANGES = (1.25, 1.75)  # times the distance between magnetic atoms: about one shell, and two or three
_ALIKE = 0.1  # in alignment. Heat changes it by less, and a simple order by a third or more.


class Order(NamedTuple):
    """How the moments point relative to each other. Both fields are empty if none opposes another."""

    pattern: str = ""  # a digest of each atom's direction
    alignment: tuple[float, ...] = ()  # the mean cosine between neighbours, which a supercell shares

    @classmethod
    def of(cls, atoms: Atoms) -> Self:
        """Turning all the moments together changes nothing."""
        moments = np.column_stack([atoms.get_initial_magnetic_moments()])
        sizes = np.linalg.norm(moments, axis=1)
        magnetic = np.flatnonzero(sizes > _INDUCED * sizes.max(initial=0.0))
        directions = moments[magnetic] / sizes[magnetic, None]
        cosines = np.rint(10 * directions @ directions[:1].T).astype(np.int64)
        if (cosines == 10).all():
            return cls()
        pattern = blake2b(magnetic.astype(np.int64).tobytes() + cosines.tobytes(), digest_size=8)
        return cls(pattern.hexdigest(), () if is_molecule(atoms) else _alignment(atoms[magnetic], directions))

    def is_like(self, other: "Order") -> bool:
        """Whether this is the same order, in a cell of another size."""
        if not (self.alignment and other.alignment):
            return self.pattern == other.pattern
        return bool(np.allclose(self.alignment, other.alignment, rtol=0, atol=_ALIKE))


class Orders:
    """The orders of some labels, by formula. Only labels of an earlier release can have several."""

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        self._known = {
            formula: [Order(pattern, tuple(alignment)) for pattern, alignment in orders]
            for formula, orders in (state or {}).items()
        }

    def state(self) -> dict[str, Any]:
        """As JSON values, from which it can be made again."""
        return {formula: list(orders) for formula, orders in self._known.items()}

    def including(self, labels: Iterable[Atoms]) -> "Orders":
        """With the orders of these too."""
        state = self.state()
        for atoms in labels:
            order = Order.of(atoms)
            known = state.setdefault(atoms.get_chemical_formula(), [])
            if all(order.pattern != each.pattern for each in known):
                known.append(order)
        return Orders(state)

    def check(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if the labels of this formula, or of this material, have another order."""
        order = Order.of(atoms)
        formula = atoms.get_chemical_formula()
        if known := self._known.get(formula):
            fits = any(order.pattern == each.pattern for each in known)
        else:
            unit = Formula(formula).reduce()[0]
            kin = (orders for name, orders in self._known.items() if Formula(name).reduce()[0] == unit)
            known = [] if is_molecule(atoms) else [each for orders in kin for each in orders]
            fits = not known or any(order.is_like(each) for each in known)
        if not fits:
            how = "with" if not order.pattern else "with another order of" if known[0].pattern else "without"
            raise ValueError(
                f"{formula} has been learned {how} opposed magnetic moments; "
                "one model cannot tell the two states apart, so use one for each"
            )


def _alignment(atoms: Atoms, directions: np.ndarray) -> tuple[float, ...]:
    from ase_decaf.structures.neighbours import find_neighbours

    reach = 4.0
    while not np.diff((found := find_neighbours(atoms, reach)).start).all():
        reach *= 1.5
    nearest = np.minimum.reduceat(np.linalg.norm(found.vectors, axis=1), found.start[:-1])
    start, index, vectors = find_neighbours(atoms, 1.5 * _RANGES[-1] * nearest.mean())
    distances = np.linalg.norm(vectors, axis=1)
    cosines = (np.repeat(directions, np.diff(start), axis=0) * directions[index]).sum(axis=1)
    spacing = distances[distances < _RANGES[0] * nearest.mean()].mean()
    weights = [1 / (1 + (distances / (spacing * each)) ** 16) for each in _RANGES]
    return tuple(round(float(np.average(cosines, weights=each)), 3) for each in weights)
