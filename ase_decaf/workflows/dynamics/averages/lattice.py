"""The lattice constants of a crystal at constant pressure, for its conventional cell."""

import numpy as np
from ase import Atoms
from ase.geometry import cell_to_cellpar
from scipy.spatial import KDTree

from ase_decaf.structures.bonding import NON_METALS
from ase_decaf.structures.neighbours import neighbours_in_batches
from ase_decaf.structures.symmetry import space_group
from ase_decaf.workflows.dynamics.averages.sample import Sample

NAMES = ("a", "b", "c", "alpha", "beta", "gamma")
_SAME_SITE = 0.5  # Å by which heat and alloying may move an atom's mean position from its site
_SYMMETRIC = 0.2  # Å within which the sites must be symmetric
_TRIED, _LONGEST = 200, 13.0  # the atoms on which a shift is tried, and its length in Å
_FIRST_ORTHORHOMBIC, _FIRST_CUBIC = 16, 195  # space groups


class HeldShape(Exception):
    """The crystal's lattice constants depend on a change of shape that only this barostat makes."""


def lattice_series(sample: Sample, barostat: str) -> dict[str, np.ndarray]:
    """Each lattice constant in each snapshot, in Å and degrees. A structure with no lattice has none."""
    if (found := _conventional(sample)) is None:
        return {}
    group, to_conventional = found
    series = np.array([cell_to_cellpar(to_conventional @ cell) for cell in sample.cells])
    if barostat != "shape" and group < _FIRST_ORTHORHOMBIC:
        raise HeldShape("shape")
    is_cubic = group >= _FIRST_CUBIC and np.allclose(series[0], [series[0, 0]] * 3 + [90] * 3, 1e-3)
    if barostat == "isotropic" and not is_cubic:
        raise HeldShape("axes" if sample.atoms.cell.orthorhombic else "shape")
    count = {"isotropic": 1, "axes": 3, "shape": 6}[barostat]
    return dict(zip(NAMES[:count], series.T, strict=False))


def _conventional(sample: Sample) -> tuple[int, np.ndarray] | None:
    """The space group of the late mean positions, and the matrix from the run's cell to the conventional one.

    If the elements do not repeat, as in an alloy, the sites still may.
    """
    numbers, late = sample.atoms.numbers, sample.paths()[-len(sample.cells) // 4 :]
    for kinds in numbers, np.where(np.isin(numbers, NON_METALS), 1, 2):
        mean = Atoms(kinds, late.mean(axis=0), cell=sample.cells.mean(axis=0), pbc=True)
        if (cell := _primitive_cell(mean)) is None:
            continue
        if found := space_group(cell, *_sites(mean, cell), _SYMMETRIC):
            conventional = np.linalg.inv(found.transformation_matrix).T @ cell
            return found.number, conventional @ np.linalg.inv(mean.cell.array)
    return None


def _primitive_cell(atoms: Atoms) -> np.ndarray | None:
    """The three shortest independent shifts that bring nearly every atom onto one of its kind.

    spglib would stumble over a vacancy, keep the noise of the positions, and take hours for a large cell.
    """
    atoms = atoms[np.random.default_rng(0).permutation(len(atoms))]
    start, index, vectors = next(neighbours_in_batches(atoms, min(len(atoms), _TRIED), _LONGEST))
    centres = np.repeat(np.arange(len(start) - 1), np.diff(start))
    alike = atoms.numbers[centres] == atoms.numbers[index]
    vectors, tree = vectors[alike & (centres < 2)], KDTree(vectors[alike])
    shifts: list[np.ndarray] = []
    for vector in vectors[np.linalg.norm(vectors, axis=1).argsort()]:
        if np.linalg.matrix_rank([*shifts, vector], tol=_SAME_SITE) > len(shifts):
            matches = tree.data[tree.query_ball_point(vector, _SAME_SITE)]
            if len(matches) > 0.85 * (len(start) - 1):
                shifts.append(matches.mean(axis=0))
        if len(shifts) == 3:
            whole = atoms.cell.array @ np.linalg.inv(shifts)
            is_repeated = np.allclose(whole, whole.round(), atol=0.3) and abs(np.linalg.det(whole)) > 1.5
            return np.linalg.solve(whole.round(), atoms.cell.array) if is_repeated else None
    return None


def _sites(atoms: Atoms, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scaled positions and the kinds of the sites in that cell. A defect's site is mostly empty."""
    scaled, kinds = atoms.positions @ np.linalg.inv(cell), atoms.numbers
    repeats, sites = atoms.get_volume() / abs(np.linalg.det(cell)), []
    while len(kinds):
        offsets = (scaled - scaled[0] + 0.5) % 1 - 0.5
        here = (kinds == kinds[0]) & (np.linalg.norm(offsets @ cell, axis=1) < _SAME_SITE)
        if here.sum() > repeats / 2:
            sites.append([*(scaled[0] + offsets[here].mean(axis=0)) % 1, kinds[0]])
        scaled, kinds = scaled[~here], kinds[~here]
    table = np.reshape(sites, (-1, 4))
    return table[:, :3], table[:, 3].astype(int)
