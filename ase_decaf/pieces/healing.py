"""Healing the faces of a piece, while its core is held, so that an SCF meets no atoms that overlap."""

from collections.abc import Callable

import numpy as np
from ase import Atoms, units

from ase_decaf import tuning
from ase_decaf.pieces.filling import Layout
from ase_decaf.pieces.site import reach_of_contacts, shifts_within
from ase_decaf.structures.neighbours import find_neighbours

Forces = Callable[[Atoms], np.ndarray]

_ROUNDS, _PUSHES = 12, 20  # The pairs are listed anew for each round of pushes.
_SKIN = 1.0  # Å beyond a contact within which they are listed
_STIFFNESS, _INERTIA = 0.08, 0.8  # of the pushing
_SETTLED, _BEARABLE, _WARM = 0.03, 0.12, 0.22  # the share by which a distance may be off
_TIMESTEP, _COOLING = 0.5, 0.97  # fs, and the share of the velocities that a step keeps
_LOOK_EVERY = 10  # steps of dynamics


class Patient:
    """A layout as ``atoms``, with its centre at the origin. ``contacts`` is as a ``Site`` has them."""

    def __init__(self, layout: Layout, numbers: np.ndarray, contacts: np.ndarray) -> None:
        self.atoms = Atoms(numbers, layout.vectors, cell=layout.cell, pbc=True)
        self._layout = layout
        self._contacts = contacts[numbers[:, None], numbers]
        self._is_free = (layout.depths > layout.core)[:, None]
        self._shifts = shifts_within(
            np.linalg.norm(layout.vectors, axis=1).max() + layout.core, layout.periods
        )
        self._lengths = np.linalg.norm(layout.vectors[:, None] - layout.vectors, axis=2)
        is_near = self._lengths < reach_of_contacts()[numbers[:, None], numbers]
        self._is_bound = is_near & (layout.owners[:, None] == layout.owners)  # by a bond or a bond angle

    def push_apart(self) -> bool:
        """Until no atoms are nearer than they come in the structure. Returns whether that has worked."""
        positions = self.atoms.positions
        self._clear_core()
        for _ in range(_ROUNDS):
            if self._strain() < _SETTLED:
                break
            first, second, shifts, wanted, is_bound = self._pairs()
            moves = np.zeros_like(positions)
            for _ in range(_PUSHES):
                vectors = positions[second] - positions[first] + shifts
                lengths = np.linalg.norm(vectors, axis=1)
                pulls = np.where(is_bound, 2 * (lengths - wanted), np.minimum(lengths - wanted, 0))
                moves *= _INERTIA
                np.add.at(moves, first, _STIFFNESS * (pulls / lengths)[:, None] * vectors)
                positions += moves * self._is_free
                self._clear_core()
        return self._strain() < _BEARABLE

    def rattle(self, rng: np.random.Generator) -> None:
        """With no model yet. A label of a perfect crystal would show no force."""
        self.atoms.positions += rng.normal(0, tuning.FIRST_RATTLE, self.atoms.positions.shape) * self._is_free
        self._clear_core()

    def anneal(self, forces: Forces, temperature: float, rng: np.random.Generator) -> None:
        """Langevin dynamics at so many K. It ends at the last sound step, if a young model goes astray.

        Every atom has the mass of hydrogen, so that a metal settles in as few steps as water does.
        """
        positions, step = self.atoms.positions, _TIMESTEP * units.fs
        speed = np.sqrt(units.kB * temperature)
        velocities = speed * rng.standard_normal(positions.shape)
        sound = positions.copy()
        for done in range(1, tuning.HEALING_STEPS + 1):
            kicks = speed * np.sqrt(1 - _COOLING**2) * rng.standard_normal(positions.shape)
            velocities = (_COOLING * velocities + kicks + step * forces(self.atoms)) * self._is_free
            positions += step * velocities
            velocities[self._clear_core()] = 0.0
            if done % _LOOK_EVERY == 0:
                if self._strain() > _WARM:
                    break
                sound = positions.copy()
        positions[:] = sound

    def _clear_core(self) -> np.ndarray:
        """Put any free atom that is within the core back on its edge. Returns which those were."""
        images = self.atoms.positions + self._shifts[:, None]
        radii = np.linalg.norm(images, axis=2, keepdims=True).clip(1e-9)
        depths = np.maximum(self._layout.core + 1e-7 - radii, 0.0) * self._is_free
        self.atoms.positions += (images / radii * depths).sum(axis=0)
        return depths.any(axis=(0, 2))

    def _pairs(self) -> tuple[np.ndarray, ...]:
        """Of near pairs with a free atom: the ends, the lattice vector, the due distance, and any bond."""
        positions = self.atoms.positions
        start, second, vectors = find_neighbours(self.atoms, self._contacts.max() + _SKIN)
        first = np.repeat(np.arange(len(positions)), np.diff(start))
        shifts = vectors - positions[second] + positions[first]
        is_real = np.abs(shifts).max(axis=1) < 1e-6  # They were neighbours in the structure too.
        is_bound = is_real & self._is_bound[first, second]
        before, contacts = self._lengths[first, second], self._contacts[first, second]
        wanted = np.where(is_bound | (is_real & (before < contacts)), before, contacts)
        matters = (self._is_free[first] | self._is_free[second]).ravel()
        return tuple(array[matters] for array in (first, second, shifts, wanted, is_bound))

    def _strain(self) -> float:
        """The largest share by which a pair is too near, or one that is bound is too far apart."""
        first, second, shifts, wanted, is_bound = self._pairs()
        ratios = (
            np.linalg.norm(self.atoms.positions[second] - self.atoms.positions[first] + shifts, axis=1)
            / wanted
        )
        return float(np.where(is_bound, np.abs(ratios - 1), 1 - ratios).max(initial=0.0))
