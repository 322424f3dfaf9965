"""Whether a code has answered the question that it was asked, from its input, its output and its results."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from ase_decaf.references.adapters import ADAPTERS, adapter_for, code_of, name_of
from ase_decaf.references.adapters.inputs import flattened, input_has
from ase_decaf.references.electrons import spin_to_confirm
from ase_decaf.references.memory import memory_of, stamp_of
from ase_decaf.references.settings import input_of, pyscf_settings
from ase_decaf.references.wrappers import codes_of, is_a, members
from ase_decaf.structures.state import total_charge

_SAME_PLACE = 1e-4  # Å. Outputs round positions to about six decimals.
_SAME_SPIN = 0.1
# The usual names of an electric field, as a key or within a text, with a number after them that is not zero.
_FIELD = (
    r"(?<![a-z])(efield|(external)?[ _.]?electric[ _.]?field|(homogeneous|external|multipole)_field)"
    r"[^\s=]*[\s=][^a-z\n]*?([xyz] [^a-z\n]*?)?(?<![\d.])0*\.?0*[1-9]"
)


def missing_flag(reference: Any, name: str, for_certain: bool = False) -> str | None:
    """What to add to the input for the forces or the stress, if it seems to lack something.

    It is certain to if the code has no other way, or if a calculation has shown it.
    """
    for code in _launched(reference):
        flag = ADAPTERS[code_of(code)].flags.get(name)
        if flag is None or (for_certain and not flag.certain and name not in memory_of(code).refused):
            continue
        if not input_has(input_of(code), flag.pattern):
            return f"{name_of(code)} computes no {name} unless you {flag.advice}"
    return None


def check_input(reference: Any) -> None:
    """Raise a ``RuntimeError`` if the input asks for anything but one self-consistent calculation."""
    for code in codes_of(reference):
        _refuse_field(code)
    for code in _launched(reference):
        settings, adapter = input_of(code), ADAPTERS[code_of(code)]
        if input_has(settings, adapter.moves):
            keys = [key for key, value in flattened(settings) if input_has({key: value}, adapter.moves)]
            raise RuntimeError(
                f"its parameter {', '.join(keys)} makes {name_of(code)} move the atoms, so the results would "
                "be for another geometry: ask for a single point"
            )
        for pattern, why in adapter.unfit.items():
            if input_has(settings, pattern):
                raise RuntimeError(why)
        try:
            adapter.check_input(code, settings)
        except ValueError as error:
            raise RuntimeError(str(error)) from None


def _refuse_field(code: Any) -> None:
    settings, own = input_of(code), adapter_for(code_of(code)).field_input
    if input_has(settings, _FIELD) or input_has(settings, own):
        raise RuntimeError(
            f"the input of {name_of(code)} applies an electric field. The model's energy does not change "
            "when a structure is turned, so it cannot learn one: leave the field out"
            + ", or set eamp=0"
            * (code_of(code) == "Espresso")
        )


def is_for_molecules(code: Any) -> bool:
    """Whether it takes no notice of a cell."""
    if pyscf_settings(code) and not hasattr(code.mol, "lattice_vectors"):
        return True
    pattern = adapter_for(code_of(code)).no_cell
    return bool(pattern) and input_has(input_of(code), pattern)


def check_cell(code: Any, atoms: Atoms) -> None:
    """Raise a ``ValueError`` if the structure is periodic, and the code takes no notice of the cell."""
    if atoms.pbc.any() and is_for_molecules(code):
        raise ValueError(
            f"the structure is periodic, but {name_of(code)} takes no notice of the cell and would compute "
            "a lone cluster: use a periodic code or method, or for a molecule in a box set pbc to False"
        )


def check_geometry(reference: Any, asked: Atoms, given: Atoms) -> None:
    """Raise a ``RuntimeError`` if a calculator has moved its atoms. ``given`` went to the calculator."""
    inner = codes_of(reference)
    if any(is_a(member, "FiniteDifferenceCalculator") for member in members(reference)):
        inner = []  # They are left at the last displacement.
    holders = [reference, *(code for code in inner if code is not reference)]
    for atoms in given, *(getattr(holder, "atoms", None) for holder in holders):
        if isinstance(atoms, Atoms):
            _check_place(atoms, asked, bool(total_charge(asked)))


def check_same_structure(found: Atoms, asked: Atoms, ion: bool) -> None:
    """Raise a ``RuntimeError`` if the structure ``found`` in a code's output is not the one ``asked`` for."""
    if len(found) >= len(asked) and not np.array_equal(found.numbers[: len(asked)], asked.numbers):
        raise RuntimeError(f"its results are for {found.symbols}, and it was given {asked.symbols}")
    _check_place(found, asked, ion)


class Output:
    """The output of one code's next calculation. Make it just before that starts."""

    def __init__(self, code: Any) -> None:
        self.code, self.adapter = code, ADAPTERS[code_of(code)]
        self.path = self.adapter.path(code, self.adapter.output)
        self._kept = self.adapter.appends_to_output(code)
        self._before = stamp_of(self.path) if self._kept else None
        names = filter(None, (self.adapter.output, *self.adapter.more_outputs))
        self._files = [self.adapter.path(code, name) for name in names]

    def clear(self) -> None:
        """Remove what earlier calculations wrote, which would be read again if this one wrote nothing."""
        for path in self._files[self._kept :]:
            path.unlink(missing_ok=True)

    def text(self) -> str:
        """What the calculation has written."""
        try:
            with open(self.path, "rb") as file:
                if self._before and (self._is_old() or self._before.size < self.path.stat().st_size):
                    file.seek(self._before.size)
                return file.read().decode(errors="replace")
        except OSError:
            return ""

    def unwritten(self, error: Exception | None = None) -> str | None:
        """A message if the command has ended as though all were well, and has left no new output."""
        lost = Path(error.filename).name if isinstance(error, FileNotFoundError) and error.filename else None
        if lost in [path.name for path in self._files] or (error is None and self._is_old()):
            return (
                f"its command reported no error, but wrote no new {lost or self.path.name} in "
                f"{self.path.parent.resolve()}: a pipe such as `| tee` hides the failure of a command"
            )
        return None

    def _is_old(self) -> bool:
        return self._before is not None and self._before == stamp_of(self.path)


class Outputs:
    """The same for all the codes in a reference."""

    def __init__(self, reference: Any) -> None:
        self._reference = reference
        self._outputs = [Output(code) for code in members(reference) if adapter_for(code_of(code)).output]

    def where(self) -> str:
        """A note for a message, which names the files."""
        paths = [str(output.path.resolve()) for output in self._outputs if output.path.is_file()]
        return f" (see {', '.join(paths)})" if paths else ""

    def unconverged(self) -> bool:
        """Whether the output shows an SCF that did not converge."""
        return any(output.adapter.unconverged(output.text()) for output in self._outputs)

    def check(self, atoms: Atoms) -> None:
        """Raise a ``RuntimeError`` if the SCF did not converge, or did so to another spin than demanded."""
        flags = (getattr(code, "converged", None) for code in (self._reference, *codes_of(self._reference)))
        if self.unconverged() or any(flag is not None and not callable(flag) and not flag for flag in flags):
            raise RuntimeError("the calculation did not converge")
        for code in codes_of(self._reference):
            if (wanted := spin_to_confirm(code, atoms)) is None:
                continue
            text = "".join(output.text() for output in self._outputs if output.code is code)
            found = ADAPTERS[code_of(code)].moment(code, text)
            if found is None or abs(abs(found) - wanted) > _SAME_SPIN:
                keys = ADAPTERS[code_of(code)].unpaired or (
                    "fixmagmom" if code_of(code) == "GPAW" else "input",
                )
                ended = (
                    "does not report the spin that it found" if found is None else f"found {abs(found):.2f}"
                )
                raise RuntimeError(
                    f"spin {wanted:g} was only a starting guess for {name_of(code)}, which {ended}: "
                    f"fix the spin with its {keys[0]}"
                )


def _launched(reference: Any) -> list[Any]:
    """The listed codes that run from their input. Behind a socket, the protocol says what is computed."""
    if any(is_a(member, "SocketIOCalculator") for member in members(reference)):
        return []
    return [code for code in codes_of(reference) if code_of(code)]


def _check_place(found: Atoms, asked: Atoms, ion: bool) -> None:
    if len(found) != len(asked):  # It holds a part of the structure, or has added dummy atoms.
        return
    shifts = found.positions - asked.positions
    if asked.pbc.any() or not ion:  # Moving the whole changes only an ion's dipole.
        shifts -= shifts[0]
    if asked.pbc.any() and shifts.any():
        shifts = find_mic(shifts, asked.cell, asked.pbc)[0]
    strain = (found.cell.array - asked.cell.array)[asked.pbc & found.pbc]
    if (moved := max(np.abs(shifts).max(), np.abs(strain).max(initial=0))) > _SAME_PLACE:
        raise RuntimeError(
            f"its results are for another geometry, {moved:.2g} Å from the one that it was given: "
            "ask for a single point, without relaxing, turning or symmetrising the structure"
        )
