"""Input files. ASE reads their atoms, and passes over their charge, their spin and at times their units."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms, units

from ase_decaf.files.entry import Entry, state_keys
from ase_decaf.files.parsing import split_before, split_jobs
from ase_decaf.files.through_ase import read_in_place, read_text
from ase_decaf.support.fortran import last, last_number

_VALUE = r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
_POSCAR = (  # A title, a scale, three vectors, perhaps the elements, their counts, and Direct or the like.
    r"^.*\n *\S+.*\n(?:[ \t]*[-+\d.eE]+(?:[ \t]+[-+\d.eE]+){2}.*\n){3}"
    r"(?:[ \t]*[A-Za-z].*\n)?[ \t]*\d[\d \t]*(?:!.*)?\n *[SsCcKkDd]"
)


def read_gaussian_input(text: str) -> Iterator[Entry]:
    for link in re.split(r"(?im)^ *--link1-- *\n", text):
        for job in split_jobs(r"(?<=\n\n)(?:%.*\n)* *#", "\n\n" + link):
            route = re.search(r"^ *#(?:.*\S.*\n)+", job, re.MULTILINE)
            if route and re.search(r"(?i)geom\w* *=? *\(?[\w, ]*check", route[0]):
                yield Entry(None, "it takes its geometry from a checkpoint file")
                continue
            state = re.search(r"\n[ \t]*\n *([-+]?\d+)[, \t]+(\d+)[-+\d, \t]*\n *[A-Za-z\d]", job)
            if state is None:
                raise ValueError("the line with its charge and multiplicity is missing")
            (atoms,) = read_text(f"#\n\nx\n\n0 1\n{_molecule(job[state.end() - 1 :])}\n\n", "gaussian-in")
            if route and re.search(r"(?i)\bunits? *=? *\(?[\w, ]*?\b(au|bohrs?)\b", route[0]):
                _scale(atoms, units.Bohr)
            atoms.info.update(state_keys(int(state[1]), int(state[2])))
            yield Entry(atoms)


def _molecule(text: str) -> str:
    """The atoms of a Gaussian input, and the variables of its Z-matrix, in the form that ASE knows."""
    atoms, following, *_ = [*re.split(r"\n[ \t]*\n", text), ""]
    atoms = re.sub(r"(?i)\(fragment=\d+\)", "", atoms).replace(",", " ")
    # ASE takes a bare 0 for the start of a Z-matrix, and refuses the flags that freeze atoms.
    place = rf"(?m)^([ \t]*\S+)(?:[ \t]+(?:0|-1))?[ \t]+{_VALUE}((?:[ \t]+[-+\d.eE]+){{2}})[ \t]*$"
    atoms = re.sub(place, lambda row: f"{row[1]} {float(row[2])} {row[3]}", atoms)
    has_variables = re.fullmatch(rf"(\s*[A-Za-z]\w*[ \t=]+{_VALUE})+\s*", following)
    return f"{atoms}\nVariables:\n{following}" if has_variables and re.match(r"\S+[ \t]*\n", atoms) else atoms


def _scale(atoms: Atoms, factor: float) -> None:
    atoms.positions, atoms.cell = atoms.positions * factor, atoms.cell.array * factor


def read_espresso_input(text: str) -> Iterator[Entry]:
    for job in split_jobs(r"(?i)^ *&control", text):
        (atoms,) = read_text(job, "espresso-in")
        job = re.sub("[!#].*", "", job)
        charge, spin = (
            last_number(rf"(?i)tot_{key} *= *{_VALUE}", job) for key in ("charge", "magnetization")
        )
        atoms.info.update(state_keys(charge, None if spin is None or spin < 0 else spin + 1))
        yield Entry(atoms)


def read_nwchem_input(text: str) -> Iterator[Entry]:
    text = re.sub("#.*", "", text)
    if len(re.findall(r"(?im)^ *geometry\b", text)) > 1:
        raise ValueError("it has several geometries, of which ASE would read only the last")
    (atoms,) = read_text(re.sub(r"(?m)^([ \t]*end)[ \t]*$", r"\1\n", text) + "\n", "nwchem-in")
    unit = last(r"(?i)^ *geometry\b.*\bunits +(\w+)", text)
    sizes = {"an": 1.0, "au": units.Bohr, "at": units.Bohr, "bo": units.Bohr, "nm": 10.0, "na": 10.0}
    if unit and not atoms.pbc.any():
        _scale(atoms, sizes.get(unit[1].lower()[:2], 0.01))  # The only other unit is the picometre.
    text = text.partition("\ntask")[0]
    names = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
    word = last(rf"(?i)^ *({'|'.join(names)})\b", text)
    unpaired = last_number(r"(?i)^ *nopen +(\d+)", text)
    spin = names.index(word[1].lower()) + 1 if word else None if unpaired is None else unpaired + 1
    charge = last_number(rf"(?i)^ *charge +{_VALUE}", text)
    atoms.info.update(state_keys(charge, last_number(r"(?i)\bmult +(-?\d+)", text, spin)))
    yield Entry(atoms)


def read_cp2k_restart(text: str) -> Atoms:
    def section(name: str) -> str:
        found = re.search(rf"&{name}\b.*?&END {name}\b", text, re.DOTALL)
        return found[0] if found else ""

    if not (section("SUBSYS") and section("COORD")):  # ASE would look for their ends for ever.
        raise ValueError("its section SUBSYS or COORD is missing or cut short")
    subsystem = re.sub(r"(?m)^ *(UNIT|SCALED) .*\n", "", section("SUBSYS"))
    if len(re.findall(r"(?m)^ *&END", subsystem)) * 2 != len(re.findall(r"(?m)^ *&", subsystem)):
        raise ValueError("its section SUBSYS is damaged")
    (atoms,) = read_text(subsystem + "\n", "cp2k-restart")
    if re.search(r"SCALED +\.?T", section("COORD")):
        atoms.set_scaled_positions(atoms.positions)
    elif re.search(r"(?i)UNIT +bohr", section("COORD")):
        atoms.positions *= units.Bohr
    for periodic in re.findall(r"PERIODIC +(NONE|[XYZ]+)\b", section("CELL") + section("POISSON")):
        atoms.pbc &= [axis in periodic for axis in "XYZ"]
    keys = (rf"^ *{key} +(-?\d+) *$" for key in ("CHARGE", "MULTIPLICITY"))
    charge, spin = (last_number(key, section("DFT")) for key in keys)
    atoms.info.update(state_keys(charge, spin or None))
    return atoms


def read_turbomole(text: str) -> Iterator[Entry]:
    if odd := re.search(r"^\$(periodic +[123]|coord +frac)", text, re.MULTILINE):
        raise ValueError(f"it is periodic, and ASE would pass over its ${odd[1]}")
    for record in split_before(r"^ *\$coord", text)[1:]:
        (atoms,) = read_text(record, "turbomole")
        if re.match(r" *\$coord +ang", record):
            atoms.positions /= units.Bohr
        charge = last_number(r"^\$(?:chrg +|eht.*charge *= *)([-+]?\d+)", record)
        spin = last_number(r"^\$(?:spin +|eht.*unpaired *= *)(\d+)", record)
        atoms.info.update(state_keys(charge, None if spin is None else spin + 1))
        yield Entry(atoms)


def read_cjson(text: str) -> Iterator[Entry]:
    (atoms,) = read_text(text, "cjson")
    data = json.loads(text)
    stated = data.get("properties", {})
    formal = data["atoms"].get("formalCharges")
    charge = stated.get("totalCharge", sum(formal) if formal else None)
    atoms.info.update(state_keys(charge, stated.get("totalSpinMultiplicity")))
    yield Entry(atoms)


def read_poscar(text: str, path: Path, elements: Sequence[str]) -> Iterator[Entry]:
    """If it names no elements and none are given, ASE looks in its title and in a POTCAR beside it."""
    for record in split_jobs(_POSCAR, text):
        lines = record.split("\n")
        if elements and re.match(r"\s*\d", "".join(lines[5:6])):
            lines.insert(5, " ".join(elements))
        lines[5:6] = [line.title() for line in lines[5:6]]
        yield from map(Entry, read_in_place("\n".join(lines), path, "vasp"))


def read_xsf(text: str) -> Iterator[Entry]:
    """ænet's files add an energy in a remark, and then their forces are in eV/Å and not Hartree/Å."""
    for record in split_jobs(r"(?i)^ *# *total energy", text):
        energy = last_number(rf"(?i)^ *# *total energy *= *{_VALUE} *eV", record)
        for atoms in read_text(record, "xsf"):
            if energy is not None:
                atoms.info["energy"] = energy
                if atoms.calc is not None:
                    atoms.calc.results["forces"] = np.array(atoms.calc.results["forces"]) / units.Hartree
            yield Entry(atoms)
