"""A polar crystal's Born charges and dielectric tensor: where they come from, and what they give at Γ."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_decaf.files.sources import read_source
from ase_decaf.structures.bonding import is_polar
from ase_decaf.structures.labels import BORN_KEYS, Label
from ase_decaf.structures.results import BORN, DIELECTRIC
from ase_decaf.structures.symmetry import in_cartesian_axes, space_group
from ase_decaf.support.decoding import decode
from ase_decaf.workflows.jobs import Job

_NOISE, _LEAST = 0.02, 0.05  # A tensor may miss its symmetry by that share of its largest entry, or so much.
_ROUNDING = 1e-4  # of a cell vector, as a file holds positions
_SAME_SITE = 0.04  # of a cell vector. A relaxation moves an atom by less, and another site is much further.


class Response(NamedTuple):
    """Of the primitive cell. Either may be unknown."""

    charges: np.ndarray | None = None  # (n_atoms, 3, 3) e
    dielectric: np.ndarray | None = None  # (3, 3), of the electrons alone

    @property
    def splits(self) -> bool:
        """Whether there is enough for the LO–TO splitting."""
        return self.charges is not None and self.dielectric is not None

    def give_to(self, phonon: Any) -> None:
        """Let phonopy add the long-range forces, with charges that have the symmetry and sum to zero."""
        if self.charges is None or self.dielectric is None:
            return
        if problem := self.asymmetry(phonon):
            warnings.warn(f"{problem}, so they have been averaged over it: use more k-points", stacklevel=3)
        charges, dielectric = self._symmetrised(phonon)
        phonon.nac_params = {"born": charges, "dielectric": dielectric, "factor": units.Hartree * units.Bohr}

    def asymmetry(self, phonon: Any) -> str | None:
        """What is wrong if the crystal's symmetry would change them by more than a calculation's noise."""
        symmetric = self._symmetrised(phonon)
        given = None if self.charges is None else self.charges - self.charges.mean(axis=0), self.dielectric
        for name, old, new in zip(("Born charges", "dielectric constants"), given, symmetric, strict=True):
            if old is not None and (miss := np.abs(old - new).max()) > max(
                _NOISE * np.abs(old).max(), _LEAST
            ):
                return f"the {name} lack this crystal's symmetry by {miss:.2g}"
        return None

    def _symmetrised(self, phonon: Any) -> tuple[np.ndarray, np.ndarray]:
        from phonopy.structure.symmetry import symmetrize_borns_and_epsilon

        charges = np.zeros((len(phonon.primitive), 3, 3)) if self.charges is None else self.charges
        dielectric = np.eye(3) if self.dielectric is None else self.dielectric
        with warnings.catch_warnings(action="ignore"):  # of how far that moves them, as ``asymmetry`` tells
            return symmetrize_borns_and_epsilon(charges - charges.mean(axis=0), dielectric, phonon.primitive)


def given_response(phonon: Any, born: str | os.PathLike[str] | None, dielectric: Any) -> Response:
    """As much as the user has given. A bad file or tensor is a ``ValueError``."""
    found = Response() if born is None else _read(Path(born).expanduser(), phonon)
    if dielectric is not None:
        found = found._replace(dielectric=dielectric)
    if born is not None and found.dielectric is None:
        raise ValueError(f"{born} has no dielectric tensor: give one with dielectric= (--dielectric)")
    if found.dielectric is None:
        return found
    found = found._replace(dielectric=_checked(found.dielectric))
    if problem := found.asymmetry(phonon):
        raise ValueError(f"{problem}: they seem to be given in other axes, or for another phase")
    return found


def completed(given: Response, job: Job, phonon: Any, supercell: Atoms) -> Response:
    """With what the reference or the model can add. A polar crystal that is left without gets a hint."""
    charges, dielectric = given
    if charges is None:
        charges, of_reference = job.decide("response", lambda: job.response(supercell))
        charges = None if charges is None else charges[phonon.primitive.p2s_map]
        dielectric = _checked(of_reference) if dielectric is None and of_reference is not None else dielectric
    if charges is not None and dielectric is None:
        warnings.warn(
            "the LO–TO splitting needs the dielectric tensor too: give dielectric= (--dielectric)",
            stacklevel=3,
        )
    elif charges is None and (dielectric is not None or is_polar(supercell)):
        warnings.warn(
            "this crystal may be polar, and without Born charges its phonons lack the LO–TO splitting: give "
            "born= (--born) a BORN file, or an output of VASP with LEPSILON or of ph.x with epsil",
            stacklevel=3,
        )
    return Response(charges, dielectric)


def infrared(phonon: Any, charges: np.ndarray) -> np.ndarray:
    """Rows of frequency (THz) and intensity ((D/Å)²/amu) of the optical modes at Γ, as light meets them."""
    phonon.run_qpoints([[0, 0, 0]], with_eigenvectors=True)  # With no direction they are all transverse.
    frequencies, vectors = phonon.qpoints.frequencies[0], phonon.qpoints.eigenvectors[0]
    modes = vectors.T.reshape(len(frequencies), -1, 3) / np.sqrt(phonon.primitive.masses)[:, None]
    slopes = np.einsum("iab,mib->ma", charges - charges.mean(axis=0), modes) / units.Debye
    optical = np.sort(np.abs(frequencies).argsort()[3:])
    return np.column_stack([frequencies, (np.abs(slopes) ** 2).sum(axis=1)])[optical]


def _checked(dielectric: Any) -> np.ndarray:
    tensor = np.array(dielectric, dtype=float)
    if tensor.shape in ((), (3,)):
        tensor = tensor * np.eye(3)
    elif tensor.size == 9:
        tensor = tensor.reshape(3, 3)
    if tensor.shape != (3, 3) or not np.isfinite(tensor).all() or np.linalg.eigvalsh(tensor).min() < 0.99:
        raise ValueError(
            f"the dielectric tensor must be 1, 3 or 9 numbers, and at least 1: got {dielectric!r}"
        )
    return tensor


def _read(path: Path, phonon: Any) -> Response:
    cell = phonon.primitive
    ours = Atoms(cell.symbols, cell.positions, cell=cell.cell, pbc=True)
    text = decode(path.read_bytes()[:100_000]) or ""
    lines = [line.split("#")[0].split() for line in text.splitlines()[1:]]
    try:
        rows = [list(map(float, words)) for words in lines if words]
    except ValueError:
        rows = []
    try:
        found = _of_born_file(rows, phonon) if rows else _of_output(path, ours)
        ours.info[BORN] = found.charges
        Label.from_atoms(ours)
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    return found


def _of_born_file(rows: list[list[float]], phonon: Any) -> Response:
    """Its first line is a factor for the units of another code, and is of no concern here."""
    from phonopy.file_IO import parse_BORN_from_strings

    wanted = len(phonon.primitive_symmetry.get_independent_atoms())
    if any(len(row) != 9 for row in rows) or len(rows) not in (1 + wanted, 1 + len(phonon.primitive)):
        raise ValueError(
            f"after its first line, a BORN file for this crystal needs {1 + wanted} lines of nine numbers: "
            "the dielectric tensor, and the Born charges of each atom that symmetry does not give"
        )
    tensors = np.reshape(rows, (-1, 3, 3))
    if len(rows) > 1 + wanted:
        return Response(tensors[1:], tensors[0])
    text = "\n".join(["1", *(" ".join(map(str, row)) for row in rows)])
    return Response(parse_BORN_from_strings(text, phonon.primitive)["born"], tensors[0])


def _of_output(path: Path, ours: Atoms) -> Response:
    for entry in reversed(read_source(path).entries):
        if (atoms := entry.atoms) is not None and not entry.failure:
            found = {**atoms.info, **atoms.arrays, **getattr(atoms.calc, "results", {})}
            if found.keys() & {BORN, *BORN_KEYS}:
                charges = Label.from_atoms(atoms).values[BORN]
                return _matched(ours, atoms, charges, found.get(DIELECTRIC))
    raise ValueError("it holds no Born charges")


def _matched(ours: Atoms, theirs: Atoms, charges: np.ndarray, dielectric: np.ndarray | None) -> Response:
    """For our primitive cell, from any cell of the same crystal.

    A ferroelectric is nearly the same along several axes. So each turn that nearly keeps the lattice is
    tried, and the tensors are turned by the one under which the two structures agree best.
    """
    like = ours.numbers[:, None] == theirs.numbers
    if like.any(axis=1).all() and like.any(axis=0).all():
        cell = ours.cell.array
        lattice = space_group(
            cell, np.zeros((1, 3)), np.ones(1, int), 2 * _SAME_SITE * ours.cell.lengths().min()
        )
        turns = [in_cartesian_axes(each, cell) for each in lattice.rotations]
        turns.sort(key=lambda turn: -abs(np.trace(turn)))
        fits = [(*fit, turn) for turn in turns for fit in _fits(ours, theirs, turn)]
        if fits:
            near_tie = 1.5 * min(fit[0] for fit in fits) + _ROUNDING  # which the given axes win
            _, sites, turn = next(fit for fit in fits if fit[0] <= near_tie)
            turned = None if dielectric is None else turn @ _checked(dielectric) @ turn.T
            return Response(turn @ charges[sites] @ turn.T, turned)
        # Where each element has one plain number, the axes and the sites do not matter.
        plain = charges[(theirs.numbers[:, None] == theirs.numbers).argmax(axis=1), :1, :1] * np.eye(3)
        is_plain = np.allclose(charges, plain, atol=0.01)
        if is_plain and (
            dielectric is None or np.allclose(dielectric, np.ravel(dielectric)[0] * np.eye(3), atol=0.01)
        ):
            return Response(charges[like.argmax(axis=1)], dielectric)
    raise ValueError("its structure is not this crystal, in these axes")


def _fits(ours: Atoms, theirs: Atoms, turn: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Each way to lay their turned structure on ours: how far off it is, and their atom for each of ours."""
    like = ours.numbers[:, None] == theirs.numbers
    repeats = theirs.cell.array @ turn.T @ np.linalg.inv(ours.cell.array)
    strain = np.abs(repeats - repeats.round()).max() / np.abs(repeats).max()
    places = theirs.get_scaled_positions() @ repeats.round()
    mine = ours.get_scaled_positions()
    for origin in places[like[0]] if strain < 2 * _SAME_SITE else ():
        gaps = places - origin - (mine - mine[0])[:, None]
        misses = np.where(like, np.abs(gaps - gaps.round()).max(axis=2), np.inf)
        if (miss := misses.min(axis=1).max()) < _SAME_SITE:
            yield miss + strain, misses.argmin(axis=1)
