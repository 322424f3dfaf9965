"""What can be told of bonds from the elements and the distances alone."""

from collections import Counter

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

NON_METALS = (1, 6, 7, 8, 9, 15, 16, 17, 34, 35, 53)
_METALLOIDS = (33, 51, 52)  # those that are the anions of semiconductors
_BONDED, _APART = 1.15, 1.1  # times the usual stretch. In between, a pair may count as either.
_JUMP = 1.18  # The distance must change by this factor too, so that a near miss is no news.
_LOOSEST = 1.4  # sums of covalent radii. An atom that starts so far above a surface still has a site.


def is_polar(atoms: Atoms) -> bool:
    """Whether it is a compound with an element that takes up electrons."""
    elements = set(atoms.numbers.tolist())
    return len(elements) > 1 and not elements.isdisjoint(NON_METALS + _METALLOIDS)


def bond_changes(start: Atoms, end: Atoms) -> str:
    """Such as ``1 O-Pt made, 1 H-O broken``, or nothing. The atoms must not have been wrapped in between.

    An adsorbate that changes its site makes or breaks some too.
    """
    from ase.neighborlist import neighbor_list

    reach = covalent_radii[start.numbers] * _BONDED * _LOOSEST
    pairs = np.vstack([np.column_stack(neighbor_list("ijS", atoms, reach)) for atoms in (start, end)])
    pairs = np.unique(pairs, axis=0)
    before, after = (_stretches(atoms, pairs) for atoms in (start, end))
    changes = {
        what: (near < _BONDED) & (far > np.maximum(_APART, _JUMP * near))
        for what, near, far in (("made", after, before), ("broken", before, after))
    }
    counts = Counter(
        ("-".join(sorted(start.symbols[two])), what)
        for what, these in changes.items()
        for two in pairs[these, :2]
    )
    return ", ".join(
        f"{count // 2} {bond} {what}" for (bond, what), count in counts.items()
    )  # Each is listed twice.


def _stretches(atoms: Atoms, pairs: np.ndarray) -> np.ndarray:
    """Each distance over the covalent radii, and over the same for the looser atom's nearest neighbour."""
    i, j, radii = pairs[:, 0], pairs[:, 1], covalent_radii[atoms.numbers]
    vectors = atoms.positions[j] - atoms.positions[i] + pairs[:, 2:] @ atoms.cell.array
    stretches, nearest = (
        np.linalg.norm(vectors, axis=1) / (radii[i] + radii[j]),
        np.full(len(atoms), _LOOSEST),
    )
    np.minimum.at(nearest, i, stretches)
    return stretches / np.maximum(np.maximum(nearest[i], nearest[j]), 1.0)
