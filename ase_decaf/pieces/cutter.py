"""Cutting pieces from one structure.

The structure is parted into ``units`` with their ``charges``. About a centre, the ``site`` offers ``periods``
for a cell. Each cell gets its ``filling``, and the best one its ``healing``.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ase_decaf import tuning
from ase_decaf.pieces.charges import formal_charges
from ase_decaf.pieces.filling import Filler, Layout
from ase_decaf.pieces.healing import Forces, Patient
from ase_decaf.pieces.periods import lattices
from ase_decaf.pieces.site import Site
from ase_decaf.pieces.units import CannotCut, Units

_LEAST_ROOMS = (0.55, 0.55, 0.75, 0.95)  # for each try. Faces that cannot be healed get fewer units.
_PROBES = 3  # places at which a structure is tried before any call
_MEDIAN_KINETIC = 1.183  # of an atom's kinetic energy, in kT


class Piece(NamedTuple):
    """Its first atom is its centre, and those of the core follow from the inside out."""

    atoms: Atoms
    index: np.ndarray  # type: ignore[assignment]  # of each atom in the large structure
    core: float  # the radius in Å within which all is exactly as in the large structure
    kept: int  # So many atoms lie so deep in the core that their forces are a fair test of a model.


class Cutter:
    """For one structure, which it does not change. It raises ``CannotCut`` if that has a long molecule."""

    def __init__(self, whole: Atoms, max_atoms: int) -> None:
        self._whole = whole
        self._max_atoms = max_atoms
        self._units = Units.of(whole, max_atoms)
        self._charges = formal_charges(whole.numbers, self._units)

    @property
    def is_molecular(self) -> bool:
        """Whether most of its units are molecules."""
        return bool(np.median(self._units.sizes) > 1)

    def check(self) -> None:
        """Raise a ``ValueError`` if pieces are too small to keep the neighbours of their centres."""
        rng = np.random.default_rng(0)
        cores = np.zeros(_PROBES)
        for probe, centre in enumerate(rng.integers(len(self._whole), size=_PROBES)):
            with suppress(CannotCut):
                cores[probe] = self._draft(centre, rng)[0].core
        if np.median(cores) < tuning.LEAST_CORE:
            raise ValueError(
                f"a piece of at most {self._max_atoms} atoms cannot hold an atom of this structure with all "
                f"within {tuning.LEAST_CORE:g} Å of it, in whole molecules: raise max_atoms (--max-atoms)"
            )

    def cut(self, centre: int, rng: np.random.Generator, forces: Forces | None = None) -> Piece:
        """About this atom. With a model's ``forces``, the faces settle at the structure's temperature."""
        layout, patient = self._draft(centre, rng)
        if forces is None:
            patient.rattle(rng)
        else:
            patient.anneal(forces, _temperature(self._whole), rng)
        order = layout.depths.argsort(kind="stable")
        atoms, index = patient.atoms[order], layout.index[order]
        fractions = atoms.get_scaled_positions(wrap=False)
        middle = (fractions.min(axis=0) + fractions.max(axis=0)) / 2 * (np.arange(3) >= len(layout.periods))
        atoms.positions += (0.5 - middle) @ atoms.cell.array
        self._pass_on_state(atoms, index)
        kept = int(np.count_nonzero(layout.depths <= tuning.KEPT_SHARE * max(layout.core, 1e-3)))
        return Piece(atoms, index, layout.core, kept)

    def _pass_on_state(self, piece: Atoms, index: np.ndarray) -> None:
        """Each element gets its mean moment, so that pieces of one formula have one spin."""
        whole = self._whole
        if whole.has("initial_magmoms"):
            moments = whole.get_initial_magnetic_moments()
            means = {z: moments[whole.numbers == z].mean(axis=0) for z in set(piece.numbers)}
            piece.set_initial_magnetic_moments([means[z] for z in piece.numbers])
        if whole.has("initial_charges") and abs((charges := whole.get_initial_charges()[index]).sum()) < 1e-7:
            piece.set_initial_charges(charges)

    def _draft(self, centre: int, rng: np.random.Generator) -> tuple[Layout, Patient]:
        """The best layout whose atoms can be pushed apart."""
        numbers = self._whole.numbers
        site = Site(self._whole, self._units, self._charges, centre, self._max_atoms)
        filler = Filler(site, numbers, self._units, self._charges)
        for least_room in _LEAST_ROOMS:
            layouts = filter(None, (filler.layout(lattice, least_room) for lattice in lattices(site, rng)))
            for layout in sorted(layouts, key=lambda layout: layout.fault):
                if (patient := Patient(layout, numbers[layout.index], site.contacts)).push_apart():
                    return layout, patient
        raise CannotCut(
            f"no piece of at most {self._max_atoms} atoms about atom {centre} has faces that fit together: "
            "raise max_atoms (--max-atoms)"
        )


def _temperature(atoms: Atoms) -> float:
    """In K. It goes by the median, which neither fixed atoms nor a projectile can move."""
    velocities = atoms.get_velocities()
    moves = velocities.any(axis=1)
    if not moves.any():
        return 0.0
    energies = (
        atoms.get_masses()[moves] * ((velocities[moves] - np.median(velocities[moves], 0)) ** 2).sum(1) / 2
    )
    return float(np.median(energies) / (_MEDIAN_KINETIC * units.kB))
