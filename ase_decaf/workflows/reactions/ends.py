"""The two ends of a reaction: what they must have in common, and the first band between them."""

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.geometry import find_mic
from ase.mep import NEB
from ase.mep.neb import idpp_interpolate
from ase.optimize import FIRE
from scipy.spatial.transform import Rotation

from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.state import stated_charge
from ase_decaf.workflows.vibrations.modes import fixed_coordinates

_SAME = 0.1  # Å. Ends that differ by less are one minimum.
_MISPLACED = 0.02  # Å by which a fixed atom may differ between the ends, as the digits of a file can
_TOUCHING = 0.3  # Å. Atoms this close on the straight path would have to pass through each other.


def matched(reactant: Atoms, product: Atoms) -> Atoms:
    """The reactant with the product's positions, or a ``ValueError`` if no path can join the two."""
    if not isinstance(product, Atoms):
        raise ValueError(f"the product must be Atoms, not {type(product).__name__}")
    for atoms in reactant, product:
        check_separation(atoms)
    if not np.array_equal(reactant.numbers, product.numbers):
        alike = sorted(reactant.numbers) == sorted(product.numbers)
        names = (atoms.get_chemical_formula("reduce" if alike else "hill") for atoms in (reactant, product))
        raise ValueError(
            "the two ends need the same atoms in the same order, but are {} and {}".format(*names)
        )
    periodic = reactant.pbc
    if (periodic != product.pbc).any() or not np.allclose(
        reactant.cell.array[periodic], product.cell.array[periodic], atol=1e-3
    ):
        raise ValueError("the two ends need the same cell, which stays as it is along the path")
    if stated_charge(product) is not None and stated_charge(product) != (stated_charge(reactant) or 0):
        raise ValueError(f"the product has charge {stated_charge(product):g}, and the reactant another")
    for held in [*reactant.constraints, *product.constraints]:
        if not isinstance(held, FixAtoms | FixCartesian):
            raise ValueError(f"a band keeps fixed atoms and coordinates, but no {type(held).__name__}")
    fixed = fixed_coordinates(reactant)
    if product.constraints and not np.array_equal(fixed, fixed_coordinates(product)):
        raise ValueError("the product fixes other atoms than the reactant does")
    end = reactant.copy()
    end.positions = product.positions
    end.positions = nearest_positions(reactant, end)
    misplaced = np.abs(end.positions - reactant.positions) * fixed
    if misplaced.max() > _MISPLACED:
        raise ValueError(f"atom {misplaced.max(axis=1).argmax()} is fixed, but the two ends place it apart")
    end.positions[fixed] = reactant.positions[fixed]
    require_apart(reactant, end, "are the same structure")
    return end


def nearest_positions(reactant: Atoms, product: Atoms) -> np.ndarray:
    """The product's positions in the periodic images, or the molecule's pose, nearest the reactant."""
    if reactant.pbc.any():
        shifts = product.positions - reactant.positions
        shortest = find_mic(shifts, reactant.cell, reactant.pbc)[0]
        # A hop of half a cell keeps the direction that it was given.
        wrapped = np.linalg.norm(shortest, axis=1) < np.linalg.norm(shifts, axis=1) - _SAME
        return np.where(wrapped[:, None], reactant.positions + shortest, product.positions)
    if reactant.constraints:
        return product.positions
    to, arms = (x.positions - x.positions.mean(axis=0) for x in (reactant, product))
    # The slight pull toward no turn at all settles the one about the axis of a linear molecule.
    pull = 1e-2 * np.eye(3)
    turn = Rotation.align_vectors(np.vstack([to, pull]), np.vstack([arms, pull]))[0]
    return turn.apply(arms) + reactant.positions.mean(axis=0)


def require_apart(reactant: Atoms, product: Atoms, otherwise: str) -> None:
    """Raise a ``ValueError`` if there is no reaction between the two."""
    if np.linalg.norm(nearest_positions(reactant, product) - reactant.positions, axis=1).max() < _SAME:
        raise ValueError(f"the reactant and the product {otherwise}, so there is no path between them")


def first_band(reactant: Atoms, product: Atoms, n_images: int) -> np.ndarray:
    """Positions, (n_images + 2, n_atoms, 3) Å, along which the distances between atoms change evenly."""
    images = [reactant.copy() for _ in range(n_images + 2)]
    shifts, periodic = nearest_positions(reactant, product) - reactant.positions, bool(reactant.pbc.any())
    for index, image in enumerate(images):
        image.positions += index / (n_images + 1) * shifts
    distances = np.array([image.get_all_distances(mic=periodic) for image in images])
    if (distances + np.eye(len(reactant))).min() < _TOUCHING:  # Symmetry would keep them from stepping aside.
        aside = 0.1 * np.random.default_rng(0).standard_normal(shifts.shape) * ~fixed_coordinates(reactant)
        for image in images[1:-1]:
            image.positions += aside
    band = NEB(images, method="improvedtangent")
    idpp_interpolate(band, traj=None, log=None, optimizer=FIRE, mic=periodic)
    return np.array([image.positions for image in images])
