"""Which format a text has, and which reader takes it."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ase_decaf.files.datasets import lammps
from ase_decaf.files.datasets.ml_ab import read_ml_ab
from ase_decaf.files.datasets.mtp import read_mtp
from ase_decaf.files.entry import Entry
from ase_decaf.files.geometries import biomolecules, crystals, inputs, plain
from ase_decaf.files.geometries.sdf import read_sdf
from ase_decaf.files.outputs import others
from ase_decaf.files.outputs.castep import read_castep
from ase_decaf.files.outputs.cp2k import read_cp2k
from ase_decaf.files.outputs.gamess import read_gamess
from ase_decaf.files.outputs.gaussian import read_gaussian
from ase_decaf.files.outputs.jobs import Code, read_job
from ase_decaf.files.outputs.nwchem import read_nwchem
from ase_decaf.files.outputs.onetep import read_onetep
from ase_decaf.files.outputs.orca import read_orca
from ase_decaf.files.outputs.responses import read_ph
from ase_decaf.files.outputs.vasp import read_outcar
from ase_decaf.files.outputs.vasprun import read_vasprun
from ase_decaf.files.parsing import split_jobs
from ase_decaf.files.through_ase import UNKNOWN

_HEAD = 100_000  # characters


class _Output(NamedTuple):
    banner: str
    """What each job prints once, at its start."""
    read: Callable[[str, Path], Iterator[Entry]]


def _through_ase(banner: str, code: Code) -> _Output:
    return _Output(banner, lambda job, path: read_job(code, job))


def _nwchem(job: str, path: Path) -> Iterator[Entry]:
    return read_job(others.NWCHEM_PLANE_WAVES, job) if "NWPW" in job else read_nwchem(job)


def _espresso(job: str, path: Path) -> Iterator[Entry]:
    return read_ph(job) if "Effective charges (d" in job else read_job(others.ESPRESSO, job)


# The names are ASE's, wherever it has the format.
OUTPUTS = {
    "vasp-xml": _Output(r"<modeling>", lambda job, path: read_vasprun(job)),
    "vasp-out": _Output(r"vasp\.\d(?:(?<=^ vasp\.\d)|.*(?:\(build|complex|gamma-only))", read_outcar),
    "gaussian-out": _Output(r"Entering (?:Gaussian System|Link 1 =)", lambda job, path: read_gaussian(job)),
    "orca-output": _Output(r"\* O   R   C   A \*", lambda job, path: read_orca(job)),
    "cp2k-out": _Output(r"\*\*  PROGRAM STARTED AT", read_cp2k),
    "nwchem-out": _Output(r"Northwest Computational Chemistry Package", _nwchem),
    "espresso-out": _Output(r"Program (?:PWSCF|PHONON|NEB)", _espresso),
    "aims-output": _through_ase(r"Invoking FHI-aims", others.AIMS),
    "gpaw-out": _through_ase(r"  ___ ___ ___ _ _ _", others.GPAW),
    "castep-castep": _Output(r"(?:Welcome|Materials Studio).*CASTEP", lambda job, path: read_castep(job)),
    "gamess-us-out": _Output(r"GAMESS VERSION =", lambda job, path: read_gamess(job)),
    "abinit-out": _through_ase(r"\.Version \S+ of ABINIT", others.ABINIT),
    "onetep-out": _Output(r"Linear-Scaling Ab Initio Total Energy", lambda job, path: read_onetep(job)),
}
_MARKS = {
    "vasp-ml-ab": r"The number of configurations\s+-----",
    "mtp": r"^\s*BEGIN_CFG",
    "lammps-dump-text": r"^ITEM: TIMESTEP",
    "lammps-data": lammps.DATA_HEADER + r"[\s\S]*(?:xlo\s+xhi|avec)",
    "cp2k-out": r"^ CP2K\| |^ ENERGY\| Total FORCE_EVAL",
    "vasp-out": r"^ POTCAR: [\s\S]*ions per type",
    "gaussian-out": r"^ This is (?:part of )?the Gaussian",
    "aims-output": r"Begin self-consistency loop",
    "espresso-out": r"bravais-lattice index",
    "sdf": r"\A(?:.*\n){3}.*V[23]000 *$",
}
_SUFFIXES = {".lmp": "lammps-data", ".vasp": "vasp", ".ent": "proteindatabank", ".res": "res"}
_WITH_OWN_UNITS = {
    *OUTPUTS,
    "vasp-ml-ab",
    "turbomole-gradient",
    "castep-geom",
    "castep-md",
    "runnerdata",
    "qbox",
}


def detect(text: str, suffix: str) -> str | None:
    """The format, where ASE would not know it or could mistake it."""
    head = text[:_HEAD]
    marks = [(kind, output.banner) for kind, output in OUTPUTS.items()]
    for candidates in marks, _MARKS.items():
        found = [(m.start(), kind) for kind, mark in candidates if (m := re.search(mark, head, re.MULTILINE))]
        if found:
            return min(found)[1]
    return _SUFFIXES.get(suffix)


def has_own_units(kind: str, text: str) -> bool:
    """Whether the reader converts the numbers itself, since the format or the file fixes their units."""
    return kind in _WITH_OWN_UNITS or kind == "lammps-dump-text" and bool(re.search(lammps.DUMP_UNITS, text))


def reader(kind: str, path: Path, elements: Sequence[str]) -> Callable[[str], Iterator[Entry]] | None:
    """What reads a text of this format, or ``None`` if ASE needs no help with it."""
    if kind in OUTPUTS:
        return partial(_read_jobs, kind, path)
    if kind in plain.LAYOUTS:
        return partial(plain.read_plain, kind, path)
    readers: dict[str, Callable[[str], Iterator[Entry]]] = {
        "gaussian-in": inputs.read_gaussian_input,
        "espresso-in": inputs.read_espresso_input,
        "nwchem-in": inputs.read_nwchem_input,
        "cp2k-restart": lambda text: iter([Entry(inputs.read_cp2k_restart(text))]),
        "turbomole": inputs.read_turbomole,
        "cjson": inputs.read_cjson,
        "xsf": inputs.read_xsf,
        "vasp": partial(inputs.read_poscar, path=path, elements=elements),
        "vasp-ml-ab": read_ml_ab,
        "mtp": partial(read_mtp, elements=elements),
        "lammps-dump-text": partial(lammps.read_dump, elements=elements),
        "lammps-data": partial(lammps.read_data, elements=elements),
        "sdf": read_sdf,
        "mol": read_sdf,
        "proteindatabank": biomolecules.read_pdb,
        "gromacs": biomolecules.read_gro,
        "cif": crystals.read_cif,
        "res": crystals.read_res,
    }
    return readers.get(kind)


def _read_jobs(kind: str, path: Path, text: str) -> Iterator[Entry]:
    """Each job is read by itself, as the output of the code whose banner it starts with."""
    text = text[: text.rfind("\n") + 1] if _ends_in_a_value(text) else text + "\n"
    present = {
        name: output for name, output in OUTPUTS.items() if re.search(output.banner, text, re.MULTILINE)
    }
    if kind == "espresso-out" and not present and "bravais-lattice" not in text:
        raise ValueError(UNKNOWN)  # ASE takes any name that ends in .out for this format.
    for job in split_jobs("|".join(output.banner for output in present.values()) or "(?!)", text):
        own = (output for output in present.values() if re.search(output.banner, job, re.MULTILINE))
        yield from next(own, OUTPUTS[kind]).read(job, path)


def _ends_in_a_value(text: str) -> bool:
    """A last line without its line break may have been cut, unless it only says that the job is done."""
    final = text[text.rfind("\n") + 1 :]
    return not re.search(
        r"(?i)terminat|</modeling>|General timing|JOB DONE|nice day|ENDED AT|Total times|Job completed", final
    )
