"""ORCA's output."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys, unread
from ase_decaf.files.parsing import each_step, last, last_number, matrix, numbers, split_before, table

_POSITIONS = r"CARTESIAN COORDINATES \(ANGSTROEM\)"
_ENERGY = r"FINAL SINGLE POINT ENERGY(?: \(.*?\))? +(-?\d\S*)"
_ORIGIN = r"(?:origin for moment calculation is .*=|Position of electric origin *\.\.\.)(.*)"
_FAILED = r"SCF NOT CONVERGED|not fully converged|wavefunction IS NOT (?:YET|FULLY) CONVERGED"
_GRADIENT = r"^ *(CARTESIAN GRADIENT|The final MP2 gradient).*"
_EXCITATION = r"^ *(?:DE\(CIS\)|E\(SOC CIS\)) *= *(\S+)"
_EXCITED = rf"{_EXCITATION}|^IROOT= *\d+:"
_TRIPLES = r"^ *(?:E\((?:CCSD|QCISD)\(T\)\)|Triples Correction)"
_CORRELATED = (
    rf"{_TRIPLES}|MP2 (?:TOTAL|CORRELATION) ENERGY|^ *E\((?:CORR|TOT|MP\d|CCSD)\)|MATRIX DRIVEN CI"
    r"|(?:NEV|CAS)PT2 Results|^ *CI-RESULTS|ORCA AUTOCI"
)
_DENSITY = r"^ *(?:Method +: *|(?:Input e|E)lectron density(?: file)? +\.\.\. .*\.)(\S+)"
_SOLVATION = 0.05  # Eh. The final energy may hold this much that is not printed as a correction.


def read_orca(text: str) -> Iterator[Entry]:
    """Every geometry of one run, which may hold several jobs."""
    header, *steps = split_before(_POSITIONS, text)
    finished = "ORCA TERMINATED NORMALLY" in text
    # The xTB methods print no settings, so there the echo of the input has to do.
    echoed = set(
        re.findall(r"^\| *\d+> *\* *[a-z]+ +([-+]?\d+) +(\d+)", header, re.MULTILINE | re.IGNORECASE)
    )
    state = state_keys(*map(int, echoed.pop())) if len(echoed) == 1 else {}
    unplaced = len(re.findall(_ENERGY, header))
    on_root = False  # Whether the step before had the forces of an excited state.

    def update_state(part: str) -> None:
        charge = last_number(r"Total Charge +Charge +\.+ +(\S+)", part)
        state.update(state_keys(charge, last_number(r"Multiplicity +Mult +\.+ +(\S+)", part)))

    def parse(step: str) -> Entry:
        nonlocal unplaced, on_root
        energies = list(re.finditer(_ENERGY, step))
        if len({energy[1] for energy in energies}) > 1:  # The others belong to structures that are not shown.
            unplaced += len(energies) - 1
            step = step[: step.index("\n", energies[0].end())] + "\n"
        update_state(step)
        entry = _step(step, state, on_root)
        on_root = bool(last(_EXCITED, step) and last(_GRADIENT, step))
        if not (energies or finished) and entry.failure != UNCONVERGED:
            entry.failure = CUT_SHORT
        return entry

    update_state(header)
    yield from each_step(steps, parse, finished)
    yield from (Entry(None) for _ in range(unplaced))
    if not steps and not finished:
        yield Entry(None, CUT_SHORT)


def _step(text: str, state: dict[str, int], on_root: bool) -> Entry:
    title = re.search(_POSITIONS, text)
    assert title is not None
    rows = table(title, r"([A-Za-z]{1,2})(\S*) +(\S+ +\S+ +\S+)", "positions")
    if last_number(r"^Number of atoms +\.+ +(\d+)", text, len(rows)) != len(rows):
        raise ValueError("a row is missing from the table of positions")
    if any(":" in row[2] or row[1].upper() in ("DA", "X", "XX", "Q") for row in rows):
        return Entry(None, "it has ghost atoms, dummy atoms or point charges")
    atoms = Atoms([symbol_of(row[1]) for row in rows], matrix([row[3] for row in rows]), info=dict(state))
    failure = UNCONVERGED if re.search(_FAILED, text) else None
    if "ROCIS-calculation" in text:
        failure = unread("a ROCIS spectrum")
    if (energy := last_number(_ENERGY, text)) is None:
        return computed(atoms, failure)

    forces = None
    # With excited states there are several gradients, and the first goes with the energy.
    if title := re.search(_GRADIENT, text, re.MULTILINE):
        rows = table(title, r"\d+ *(?:[A-Za-z]+ *)?:(.*)", "forces", len(atoms))
        forces = -matrix([row[1] for row in rows]) * units.Hartree / units.Bohr
    # The optimisation of an excited state ends with its energy alone, and that is no spectrum.
    if forces is None and not on_root:
        energy = _ground_state(text, energy)
    dipole = own_dipole(text, has_forces=forces is not None or on_root)
    remarks = []
    if dipole is not None:
        charge = state.get("charge", last_number(r"Sum of atomic charges *: *(\S+)", text) or 0)
        dipole = dipole + charge * dipole_origin(text, atoms)
    elif "Total Dipole Moment" in text:
        remarks.append("the dipole is not taken, as it is not of the energy's state and level of theory")
    entry = computed(atoms, failure, energy=energy * units.Hartree, forces=forces, dipole=dipole)
    entry.remarks += remarks
    return entry


def _ground_state(text: str, final: float) -> float:
    """After a spectrum, ORCA's final energy is that of one of the excited states."""
    if (excitation := last_number(_EXCITATION, text)) is not None:
        return final - excitation
    coupled_cluster = last_number(r"^E\(TOT\) +\.+ +(\S+)", text) if last(_EXCITED, text) else None
    return final if coupled_cluster is None else coupled_cluster


def _is_correlated(text: str) -> bool:
    """Whether the energy goes beyond the SCF. One of a method that is not listed shows by its size."""
    scf, final = last_number(r"^Total Energy +: +(\S+) Eh", text), last_number(_ENERGY, text)
    if last(_CORRELATED, text) or scf is None or final is None:
        return last(_CORRELATED, text) is not None
    corrections = dict(re.findall(r"(?m)^(\S.* correction) +(-?\d+\.\d+) *$", text))
    return abs(_ground_state(text, final) - scf - sum(map(float, corrections.values()))) > _SOLVATION


def own_dipole(text: str, has_forces: bool) -> np.ndarray | None:
    """The dipole in e·Å of the density that goes with the energy, about ``dipole_origin``.

    ORCA prints the SCF's dipole whatever the method, and then those of any other densities that it has.
    """
    excited, correlated = last(_EXCITED, text) is not None, _is_correlated(text)
    if excited and (has_forces or correlated) or last(_TRIPLES, text):
        return None
    parts = re.split(r"Total Dipole Moment *:(.*)", text)
    for before, line in reversed(list(zip(parts[0::2], parts[1::2], strict=False))):
        density = last(_DENSITY, "\n".join(before.split("\n")[-20:]))
        of_scf = density is None or "scf" in density[1].lower()
        if of_scf != correlated or not (excited or correlated):
            return numbers(line, 3) * units.Bohr
    return None


def dipole_origin(text: str, atoms: Atoms) -> np.ndarray:
    """The point about which ORCA takes an ion's dipole, in Å. By default it is the centre of mass."""
    if stated := last(_ORIGIN, text):
        return numbers(re.sub("[(),]", " ", stated[1]), 3) * units.Bohr
    return np.asarray(atoms.get_center_of_mass())
