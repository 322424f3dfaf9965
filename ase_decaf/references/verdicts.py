"""Whether a code has answered the question that it was asked, from its input, its output and its results."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from ase_decaf.references.adapters import ADAPTERS, Adapter, code_of, name_of
from ase_decaf.references.electrons import spin_to_confirm
from ase_decaf.references.settings import flattened, input_has, settings_of
from ase_decaf.references.wrappers import codes_of, is_a, members
from ase_decaf.structures.state import total_charge

_SAME_PLACE = 1e-4  # Å. Outputs round positions to about six decimals.
_SAME_SPIN = 0.1


def missing_flag(reference: Any, name: str) -> str | None:
    """What to add to the input for the forces or the stress, if it is known to lack something."""
    for code in _launched(reference):
        flag = ADAPTERS[code_of(code)].flags.get(name)
        if flag and not input_has(settings_of(code), flag.pattern):
            return f"{name_of(code)} computes no {name} unless you {flag.advice}"
    return None


def check_input(reference: Any) -> None:
    """Raise a ``RuntimeError`` if the input asks for more than one geometry."""
    for code in _launched(reference):
        settings, pattern = settings_of(code), ADAPTERS[code_of(code)].moves
        if input_has(settings, pattern):
            keys = [key for key, value in flattened(settings) if input_has({key: value}, pattern)]
            raise RuntimeError(
                f"its parameter {', '.join(keys)} makes {name_of(code)} move the atoms, so the results would "
                "be for another geometry: ask for a single point"
            )


def check_geometry(reference: Any, asked: Atoms, given: Atoms) -> None:
    """Raise a ``RuntimeError`` if the results are for another geometry. ``given`` went to the calculator."""
    found, inner = [given], codes_of(reference)
    if any(is_a(member, "FiniteDifferenceCalculator") for member in members(reference)):
        inner = []  # They are left at the last displacement.
    for code in [reference, *(code for code in inner if code is not reference)]:
        # Adapters that read a whole structure from the output keep it with the results, in ``calc``.
        holders = (code, getattr(code, "calc", None) if code_of(code) else None)
        found += [atoms for holder in holders if isinstance(atoms := getattr(holder, "atoms", None), Atoms)]
    for atoms in found:
        if len(atoms) != len(asked):  # It holds a part of the structure, or has added dummy atoms.
            continue
        shifts = atoms.positions - asked.positions
        if asked.pbc.any() or not total_charge(asked):  # Moving the whole changes only an ion's dipole.
            shifts -= shifts[0]
        if asked.pbc.any() and shifts.any():
            shifts = find_mic(shifts, asked.cell, asked.pbc)[0]
        strain = (atoms.cell.array - asked.cell.array)[asked.pbc & atoms.pbc]
        if (moved := max(np.abs(shifts).max(), np.abs(strain).max(initial=0))) > _SAME_PLACE:
            raise RuntimeError(
                f"its results are for another geometry, {moved:.2g} Å from the one that it was given: "
                "ask for a single point, without relaxing, turning or symmetrising the structure"
            )


class Outputs:
    """The output files of one calculation. Make it just before that starts."""

    def __init__(self, reference: Any) -> None:
        self._reference = reference
        self._starts: list[tuple[Any, Path, int]] = []
        for code in members(reference):
            adapter = ADAPTERS.get(code_of(code), Adapter())
            if adapter.output and (path := _output_file(code, adapter)):
                start = path.stat().st_size if adapter.appends and path.is_file() else 0
                self._starts.append((code, path, start))

    def where(self) -> str:
        """A note for a message, which names the files."""
        paths = [str(path.resolve()) for _, path, _ in self._starts if path.is_file()]
        return f" (see {', '.join(paths)})" if paths else ""

    def unconverged(self) -> bool:
        """Whether the output shows an SCF that did not converge."""
        return any(_unconverged(code, _text(path, start)) for code, path, start in self._starts)

    def check(self, atoms: Atoms) -> None:
        """Raise a ``RuntimeError`` if the SCF did not converge, or did so to another spin than demanded."""
        flags = (getattr(code, "converged", None) for code in (self._reference, *codes_of(self._reference)))
        if self.unconverged() or any(flag is not None and not callable(flag) and not flag for flag in flags):
            raise RuntimeError("the calculation did not converge")
        for code in codes_of(self._reference):
            if (wanted := spin_to_confirm(code, atoms)) is None:
                continue
            found = self._moment(code)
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

    def _moment(self, code: Any) -> float | None:
        if code_of(code) == "Espresso":
            text = "".join(_text(path, start) for _, path, start in self._starts)
            return _last(r"total magnetization\s*=\s*(\S+)", text)
        moment = code.results.get("magmom")
        return None if moment is None else float(np.linalg.norm(moment))


def _launched(reference: Any) -> list[Any]:
    """The listed codes that run from their input. Behind a socket, the protocol says what is computed."""
    if any(is_a(member, "SocketIOCalculator") for member in members(reference)):
        return []
    return [code for code in codes_of(reference) if code_of(code)]


def _output_file(code: Any, adapter: Adapter) -> Path | None:
    if code_of(code) == "Castep":  # Its adapter has no public name for either.
        return Path(code._directory, adapter.output.format(prefix=code._label))  # noqa: SLF001
    with suppress(AttributeError):
        name = getattr(getattr(code, "template", None), "outputname", "")
        return Path(
            code.directory, adapter.output.format(prefix=getattr(code, "prefix", ""), outputname=name)
        )
    return None


def _text(path: Path, start: int) -> str:
    try:
        with open(path, "rb") as file:
            file.seek(start if start <= path.stat().st_size else 0)
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def _unconverged(code: Any, text: str) -> bool:
    name = code_of(code)
    if name == "Vasp":  # Version 5 claims to have reached EDIFF even when it has run out of steps.
        steps, most = _last(r"Iteration\s+\d+\(\s*(\d+)\)", text), _last(r"NELM\s*=\s*(\d+)", text)
        return steps is not None and most is not None and steps >= most
    if name == "Espresso":  # With scf_must_converge off, it claims convergence at its last step.
        error = _last(r"estimated scf accuracy\s*<\s*(\S+)", text)
        allowed = _last(r"convergence threshold\s*=\s*(\S+)", text.partition("Self-consistent")[0])
        if error is not None and allowed is not None and error > 1.05 * allowed + 1e-8:  # Both are rounded.
            return "convergence has been achieved" in text or "convergence NOT achieved" in text
    failures = list(re.finditer(ADAPTERS[name].failed, text))
    recovered = ADAPTERS[name].recovered
    return bool(failures) and not (recovered and re.search(recovered, text[failures[-1].end() :]))


def _last(pattern: str, text: str) -> float | None:
    with suppress(IndexError, ValueError):
        return float(re.findall(pattern, text)[-1])
    return None
