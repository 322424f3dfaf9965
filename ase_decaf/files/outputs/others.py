"""What ASE passes over in the outputs that it reads: failures, charge, spin and the free energy."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_decaf.files.entry import state_keys
from ase_decaf.files.outputs.jobs import Code
from ase_decaf.references.adapters import ADAPTERS, espresso
from ase_decaf.support.fortran import last, last_number, matrix, numbers


def _fails(code: str) -> Callable[[str, str], object]:
    """The text may hold several SCFs, so a later success mends nothing."""
    return lambda step, job: re.search(ADAPTERS[code].failed, step, re.IGNORECASE)


def _state(charge: str) -> Callable[[str], dict[str, Any]]:
    return lambda job: state_keys(last_number(charge, job))


def _without(*titles: str) -> Callable[[str], str]:
    """ASE finds a table by its title, so it passes over one whose title is blanked."""
    return lambda job: re.sub("|".join(titles), "...", job)


def _espresso_state(job: str) -> dict[str, Any]:
    electrons = re.search(r"number of electrons += +(\S+)(?: \(up: *(\S+), down: *(\S+)\))?", job)
    species = re.search(r"atomic species +valence.*\n((?:.*\S.*\n)+)", job)
    count = last_number(r"number of atoms/cell += +(\d+)", job)
    if not (electrons and species and count):
        return {}
    valences = dict(re.findall(r"^ *(\S+) +([\d.]+)", species[1], re.MULTILINE))
    labels = re.findall(r"^ +\d+ +(\S+) +tau\(", job, re.MULTILINE)[: int(count)]
    charge = None
    if len(labels) == count and all(float(valences.get(label, 0.1)) % 0.25 == 0 for label in labels):
        charge = round(sum(float(valences[label]) for label in labels) - float(electrons[1]), 2) or None
    spin = electrons[2] and round(abs(float(electrons[2]) - float(electrons[3])), 2) + 1
    return state_keys(charge, spin or None)


def _espresso_tidy(job: str) -> str:
    """A hybrid functional has an energy for each round of exact exchange, and only the last is kept."""
    if re.search(r"\n!!|EXX[-:]", job):
        later = r"(?:(?!.*(?:ATOMIC_POSITIONS|Forces acting)).*\n)*?!+ +total energy"
        job = re.sub(rf"(?m)^!+ +total energy.*\n(?={later})", "", job)
        job = job.replace("\n!!   total", "\n!    total")
    bands = "number of k points", "End of self-consistent", "End of band structure", "the Fermi energy is"
    return _without(*bands, "highest occupied", "Magnetic moment per site", "Debye")(job)


def _espresso_check(atoms: Atoms, step: str) -> None:
    first, *later = step.split("Forces acting on atoms")[1:] or [""]
    listed = [int(row) for row in re.findall(r"atom +(\d+) type +\d+ +force =", first)[: len(atoms)]]
    stress = re.search(r"total +stress.*\n((?:.*\d\.\d.*\n)*)", step)
    if "lsda relaxation" in step:  # It checks a vanished magnetisation by computing the same structure again.
        later = []
    if later or listed and listed != list(range(1, len(atoms) + 1)) or stress and stress[1].count("\n") != 3:
        raise ValueError("its forces or its stress have rows too many or too few")


def _aims_state(job: str) -> dict[str, Any]:
    charge = last_number(r"^ *charge +([-+]?[\d.]+)", job)
    charge = last_number(r"Charged system requested: Charge = *([-+]?[\d.]+(?:E[-+]\d+)?)", job, charge)
    spin = last_number(r"^ *fixed_spin_moment +([\d.]+)", job)
    return state_keys(charge, None if spin is None else spin + 1)


def _gpaw_mend(atoms: Atoms, step: str) -> None:
    # ASE's energy is the step's first, and may hold a dispersion correction too.
    if both := re.search(r"Free [Ee]nergy: +(\S+)\s+(?:Extrapolated|Zero Kelvin): +(\S+)", step):
        free, cold = numbers(" ".join(both.groups()), 2)
        atoms.calc.results["free_energy"] = atoms.calc.results["energy"] + free - cold


def _abinit_tidy(job: str) -> str:
    """ABINIT leaves out an rprim that is the unit matrix, and ASE needs one."""
    unit = "" if re.search(r"^ +rprim ", job, re.MULTILINE) else " rprim 1 0 0\n 0 1 0\n 0 0 1\n"
    return re.sub(r"(?m)^ +acell .*\n", lambda line: line[0] + unit, job)


def _abinit_mend(atoms: Atoms, step: str) -> None:
    """ASE takes rprim for the cell, though it is only in units of acell."""
    if scale := last(r"^ +acell +(\S+ +\S+ +\S+) +Bohr", step):
        vectors = last(r"^ +rprim +(.*)\n(.*)\n(.*)", step)
        unit = matrix(vectors.groups()) if vectors else np.eye(3)
        atoms.cell = unit * numbers(scale[1], 3)[:, None] * units.Bohr


ESPRESSO = Code(
    "espresso-out",
    end="JOB DONE",
    failed=espresso.ESPRESSO.unconverged,
    energy=espresso.ENERGY,
    unread={
        "Program PHONON": "a phonon run of ph.x with no Born charges",
        "Program NEB": "a transition-state search of neb.x",
        "Band Structure Calculation": "a band structure or another run that is not self-consistent",
    },
    tidy=_espresso_tidy,
    step="ATOMIC_POSITIONS",
    starts_with_step=True,
    state=_espresso_state,
    mend=_espresso_check,
    options={"results_required": False},
)
AIMS = Code(
    "aims-output",
    end="Have a nice day",
    failed=_fails("Aims"),
    # The energy that is printed when the mixer restarts is not a step's.
    energy=r"(?s)restarting mixer.*?energy uncorrected|Total energy uncorrected +: +(\S+)",
    tidy=_without(
        "Occupation type:",
        "K-points in task",
        "Per atom stress",
        "DFPT.{1,5}dielectric",
        "Cartesian Polarization",
    ),
    step="Begin self-consistency loop",
    positions_last=True,
    state=_aims_state,
    options={"non_convergence_ok": True},
)
GPAW = Code(
    "gpaw-out",
    end=r"\nTiming:|\nDate: .*\n*$",
    failed=_fails("GPAW"),
    energy=r"^ *(?:Extrapolated|Zero Kelvin): +(\S+)",
    unread={r"^ *fixdensity: +True": "a band structure or another run at a fixed density"},
    tidy=_without("Band +Eigenvalues", "Fermi [Ll]evel", "Local [Mm]agnetic [Mm]oments"),
    step="^Positions:$",
    one_by_one=True,
    state=lambda job: state_keys(last_number(r"(?i)^ *Total charge: +(\S+)", job) or None),
    mend=_gpaw_mend,
)
ABINIT = Code(
    "abinit-out",
    end=r"END DATASET\(S\)",
    failed=_fails("Abinit"),
    energy=r"Total energy \(etotal\) \[Ha\]= *(\S+)",
    unread={
        r"^ +ndtset +(?![01]$)\d": "a run of several data sets",
        r"^ +iscf +-[123]$": "a band structure or another run that is not self-consistent",
        r"^ +optdriver +[1-9]": "a response or GW run",
        r"^ +imgmov +[1-9]": "a transition-state search or another run of images",
    },
    tidy=_abinit_tidy,
    state=_state(r"^ +(?:cellcharge|charge) +(\S+)$"),
    mend=_abinit_mend,
)
NWCHEM_PLANE_WAVES = Code(
    "nwchem-out",
    end="Total times",
    failed=_fails("NWChem"),
    energy=r"Total (?:PSPW|BAND|PAW) energy *: *(\S+)",
    unread={
        r"^ *Step +1\s*$|Car-Parrinello": "a plane-wave run that moves its atoms",
        "NWPW Band Structure": "a band structure",
    },
    state=_state(r"^ *total charge *[:=] *(\S+)"),
)
