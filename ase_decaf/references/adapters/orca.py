"""ORCA."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_decaf.references.adapters.adapter import Adapter, Flag, Question, Results, centre_of_mass
from ase_decaf.references.adapters.inputs import Settings, content_of
from ase_decaf.support.fortran import last, last_number, numbers

ENERGY = r"FINAL SINGLE POINT ENERGY(?: \(.*?\))? +(-?\d\S*)"
_EXCITATION = r"^ *(?:DE\(CIS\)|E\(SOC CIS\)) *= *(\S+)"
EXCITED = rf"{_EXCITATION}|^IROOT= *\d+:"
_TRIPLES = r"^ *(?:E\((?:CCSD|QCISD)\(T\)\)|Triples Correction)"
_CORRELATED = (
    rf"{_TRIPLES}|MP2 (?:TOTAL|CORRELATION) ENERGY|^ *E\((?:CORR|TOT|MP\d|CCSD)\)|MATRIX DRIVEN CI"
    r"|(?:NEV|CAS)PT2 Results|^ *CI-RESULTS|ORCA AUTOCI"
)
_DENSITY = r"^ *(?:Method +: *|(?:Input e|E)lectron density(?: file)? +\.\.\. .*\.)(\S+)"
_KEYS = ("charge", "mult", "orcasimpleinput", "orcablocks")
_SOLVATION = 0.05  # Eh. The final energy may hold this much that is not printed as a correction.
_ORIGIN = r"(?:origin for moment calculation is .*=|Position of electric origin *\.\.\.)(.*)"
_NAMED_FILE = r'(?i)((?:gto\w*name|%pointcharges)\s*=?\s*)"([^"]+)"'


class _Orca(Adapter):
    def as_read(self, calculator: Any, settings: Settings) -> Settings:
        """The blocks may name files with a basis or with point charges."""

        def with_content(named: re.Match[str]) -> str:
            content = content_of(Path(calculator.directory, named[2]))
            return named[1] + content if content else named[0]

        blocks = settings.get("orcablocks")
        return settings | ({"orcablocks": re.sub(_NAMED_FILE, with_content, blocks)} if blocks else {})

    @contextmanager
    def running(self, calculator: Any, question: Question) -> Iterator[None]:
        """ASE's way of reading the results prints a warning about optimisations with every gradient."""
        template = calculator.template
        if type(template).__name__ != "OrcaTemplate" or "read_results" in vars(template):
            yield
            return
        template.read_results = lambda folder: _read_results(Path(folder, template.outputname))
        try:
            yield
        finally:
            del template.read_results

    def dipole(
        self, printed: np.ndarray | None, text: str, atoms: Atoms, charge: float, has_forces: bool = True
    ) -> np.ndarray | None:
        """ASE moves it to the origin for version 5, but not for 6, so it is read anew."""
        if (dipole := _own_dipole(text, has_forces)) is None:
            return None
        origin = centre_of_mass(atoms)  # ORCA's default
        if stated := last(_ORIGIN, text):
            origin = numbers(re.sub("[(),]", " ", stated[1]), 3) * units.Bohr
        return dipole + charge * origin


def ground_state(text: str, final: float) -> float:
    """After a spectrum, ORCA's final energy is that of one of the excited states."""
    if (excitation := last_number(_EXCITATION, text)) is not None:
        return final - excitation
    coupled_cluster = last_number(r"^E\(TOT\) +\.+ +(\S+)", text) if last(EXCITED, text) else None
    return final if coupled_cluster is None else coupled_cluster


def _is_correlated(text: str) -> bool:
    """Whether the energy goes beyond the SCF. One of a method that is not listed shows by its size."""
    scf, final = last_number(r"^Total Energy +: +(\S+) Eh", text), last_number(ENERGY, text)
    if last(_CORRELATED, text) or scf is None or final is None:
        return last(_CORRELATED, text) is not None
    corrections = dict(re.findall(r"(?m)^(\S.* correction) +(-?\d+\.\d+) *$", text))
    return abs(ground_state(text, final) - scf - sum(map(float, corrections.values()))) > _SOLVATION


def _own_dipole(text: str, has_forces: bool) -> np.ndarray | None:
    """The dipole in e·Å of the density that goes with the energy, as it is printed.

    ORCA prints the SCF's dipole whatever the method, and then those of any other densities that it has.
    """
    excited = last(EXCITED, text) is not None
    correlated = _is_correlated(text)
    if excited and (has_forces or correlated) or last(_TRIPLES, text):
        return None
    parts = re.split(r"Total Dipole Moment *:(.*)", text)
    for before, line in reversed(list(zip(parts[0::2], parts[1::2], strict=False))):
        density = last(_DENSITY, "\n".join(before.split("\n")[-20:]))
        of_scf = density is None or "scf" in density[1].lower()
        if of_scf != correlated or not (excited or correlated):
            return numbers(line, 3) * units.Bohr
    return None


def _read_results(output: Path) -> Results:
    from ase.io.orca import read_orca_engrad, read_orca_output

    results = dict(read_orca_output(output, index=-1).calc.results)
    if output.with_suffix(".engrad").is_file():  # It has the gradient of every method, and more digits.
        results["forces"] = read_orca_engrad(output.with_suffix(".engrad"))
    return results


ORCA = _Orca(
    charge=("charge",),
    multiplicity=("mult",),
    incidental_text=r"%pal\b.*?\bend\b|%maxcore\s+\d+|%moinp\s+\S+|\bmaxiter\s+\d+|%scf(\s+maxiter\s+\d+)?\s+end\b"
    r"|\b(pal\d+|engrad|(very)?slowconv|k?diis|soscf|moread|(no)?autostart|(mini|small|large)print)\b",
    all_keys=_KEYS,
    usual_keys=" ".join(_KEYS),
    moves=r"^orcasimpleinput=.*\b((very)?tight|loose|normal|[cz])?opt(ts|h)?\b|^orcablocks=.*%coords",
    flags={"forces": Flag(r"\b(engrad|numgrad)\b|runtyp\s+grad", "add EnGrad to orcasimpleinput", True)},
    no_cell=r"\A",
    output="{outputname}",
    more_outputs=("orca.engrad",),
    failed=r"SCF NOT CONVERGED|not fully converged|wavefunction IS NOT (?:YET|FULLY) CONVERGED",
    recovered="SCF CONVERGED AFTER",
    geometry=("{outputname}", "orca-output"),
    noise="Geometry optimization did not converge",
    restart=("orca.gbw",),
    restarts_unasked=True,
)
