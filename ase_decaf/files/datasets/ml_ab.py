"""ML_AB, the file in which VASP keeps the DFT steps that its force field has learned from."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import Entry, computed, without_zero_stress
from ase_decaf.files.parsing import split_before, split_jobs
from ase_decaf.files.units import stress_from_kbar
from ase_decaf.support.fortran import matrix, numbers


def read_ml_ab(text: str) -> Iterator[Entry]:
    for joined in split_jobs(r"^ *\d\.\d+ Version|\A", text):
        header, *records = split_before(r"Configuration num\.", joined)
        for record in records:
            yield _configuration(record)
        stated = re.search(r"The number of configurations\s+-+\s+(\d+)", header)
        if stated and int(stated[1]) != len(records):
            raise ValueError(f"the file promises {stated[1]} configurations, but holds {len(records)}")


def _configuration(record: str) -> Entry:
    # Rules of stars or equals signs part the sections, and a rule of dashes follows each title.
    sections = {}
    for section in re.split(r"\n[ \t]*[*=]{5,}[ \t]*(?=\n|$)", record)[1:]:
        lines = [" ".join(line.split()) for line in section.split("\n") if line.strip(" \t-")]
        if lines:
            sections[lines[0].lower()] = lines[1:]

    def rows(title: str, count: int | None = None) -> list[str]:
        found = sections.get(title.lower())
        if not found or count not in (None, len(found)):
            raise ValueError(f"the section {title!r} is missing, damaged or cut short")
        return found

    symbols = []
    for line in rows("Atom types and atom numbers"):
        name, _, count = line.partition(" ")
        symbols += [symbol_of(name.split("_")[0])] * int(numbers(count, 1)[0])
    cell = matrix(rows("Primitive lattice vectors (ang.)", 3))
    atoms = Atoms(symbols, matrix(rows("Atomic positions (ang.)", len(symbols))), cell=cell, pbc=True)
    energy = float(matrix(rows("Total energy (eV)", 1), 1)[0, 0])
    forces = matrix(rows("Forces (eV ang.^-1)", len(symbols)))
    stress = None
    if "stress (kbar)" in sections:
        titled = rows("Stress (kbar)", 4)
        if titled[0::2] != ["XX YY ZZ", "XY YZ ZX"]:
            raise ValueError("the section 'Stress (kbar)' is damaged")
        stress = stress_from_kbar(np.ravel(matrix(titled[1::2])))
    return without_zero_stress(computed(atoms, energy=energy, forces=forces, stress=stress))
