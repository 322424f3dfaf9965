"""What ASE passes over in the outputs that it reads: failures, charge, spin and the free energy."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms, units

from ase_decaf.files.entry import state_keys
from ase_decaf.files.outputs.jobs import Code
from ase_decaf.files.parsing import last, last_number, matrix, numbers


def _says(pattern: str) -> Callable[[str, str], object]:
    return lambda step, job: re.search(pattern, step, re.IGNORECASE)


def _state(charge: str, multiplicity: str | None = None) -> Callable[[str], dict[str, Any]]:
    return lambda job: state_keys(last_number(charge, job), last_number(multiplicity or "(?!)", job))


_ESPRESSO_ENERGY = r"^!+ +total energy += +(\S+) Ry"


def _espresso_failed(step: str, job: str) -> bool:
    """With scf_must_converge off, pw.x says that it has converged whether it has or not."""
    if "convergence NOT achieved" in step:
        return True
    threshold = re.search(r"convergence threshold += +(\S+)", job)
    energy = last(_ESPRESSO_ENERGY, step)
    accuracy = energy and re.search(r"estimated scf accuracy +< +(\S+)", step[energy.end() :][:200])
    return bool(threshold and accuracy and float(accuracy[1]) > 1.1 * float(threshold[1]) + 1e-8)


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


def _espresso_mend(atoms: Atoms, step: str) -> None:
    """A hybrid functional has an energy for each round of exact exchange, and ASE takes the first."""
    first, *later = step.split("Forces acting on atoms")[1:] or [""]
    listed = [int(row) for row in re.findall(r"atom +(\d+) type +\d+ +force =", first)[: len(atoms)]]
    stress = re.search(r"total +stress.*\n((?:.*\d\.\d.*\n)*)", step)
    if "lsda relaxation" in step:  # It checks a vanished magnetisation by computing the same structure again.
        later = []
    if later or listed and listed != list(range(1, len(atoms) + 1)) or stress and stress[1].count("\n") != 3:
        raise ValueError("its forces or its stress have rows too many or too few")
    energies = re.findall(_ESPRESSO_ENERGY, step, re.MULTILINE)
    if len(energies) > 1 and "\n!!" in step:
        results = atoms.calc.results
        results["energy"] = results["free_energy"] = (
            results["energy"] * float(energies[-1]) / float(energies[0])
        )


def _aims_state(job: str) -> dict[str, Any]:
    charge = last_number(r"^ *charge +([-+]?[\d.]+)", job)
    charge = last_number(r"Charged system requested: Charge = *([-+]?[\d.]+(?:E[-+]\d+)?)", job, charge)
    spin = last_number(r"^ *fixed_spin_moment +([\d.]+)", job)
    return state_keys(charge, None if spin is None else spin + 1)


def _gpaw_mend(atoms: Atoms, step: str) -> None:
    free, cold = (last_number(rf"^ *{name}: +(\S+)", step) for name in ("Free energy", "Extrapolated"))
    if free is not None and cold is not None:  # ASE's energy may hold a dispersion correction too.
        atoms.calc.results["free_energy"] = atoms.calc.results["energy"] + free - cold


def _castep_mend(atoms: Atoms, step: str) -> None:
    """The forces include the dispersion correction, which ASE leaves out of the energies."""
    results = atoms.calc.results
    energy = last_number(r"Dispersion corrected final energy.*= *(\S+)", step)
    if energy is not None:
        results["energy"] = last_number(r"dispersion corrected est\. 0K energy.*= *(\S+)", step, energy)
        results["free_energy"] = last_number(
            r"Dispersion corrected final free energy.*= *(\S+)", step, energy
        )


def _gamess_mend(atoms: Atoms, step: str) -> None:
    if re.search(r"NSERCH= *[1-9]", step):
        raise ValueError("it is an optimisation, and ASE would pair its last energy with its first geometry")


def _abinit_mend(atoms: Atoms, step: str) -> None:
    """ASE takes rprim for the cell, though it is only in units of acell."""
    if (last_number(r"^ +ndtset +(\d+)", step) or 0) > 1:
        raise ValueError("it has several data sets, and ASE would read only a part of them")
    if scale := last(r"^ +acell +(\S+ +\S+ +\S+) +Bohr", step):
        vectors = last(r"^ +rprim +(.*)\n(.*)\n(.*)", step)
        unit = matrix(vectors.groups()) if vectors else np.eye(3)
        atoms.cell = unit * numbers(scale[1], 3)[:, None] * units.Bohr


ESPRESSO = Code(
    "espresso-out",
    end="JOB DONE",
    failed=_espresso_failed,
    step="ATOMIC_POSITIONS",
    starts_with_step=True,
    state=_espresso_state,
    mend=_espresso_mend,
    options={"results_required": False},
)
AIMS = Code(
    "aims-output",
    end="Have a nice day",
    failed=_says("SELF-CONSISTENCY CYCLE DID NOT CONVERGE|SCF cycle not converged"),
    step="Begin self-consistency loop",
    positions_last=True,
    state=_aims_state,
    options={"non_convergence_ok": True},
)
GPAW = Code(
    "gpaw-out",
    end=r"\nTiming:|\nDate: .*\n*$",
    failed=_says("Did not converge"),
    step="^Positions:$",
    one_by_one=True,
    state=lambda job: state_keys(last_number(r"(?i)^ *Total charge: +(\S+)", job) or None),
    mend=_gpaw_mend,
)
CASTEP = Code(
    "castep-castep",
    end="Finalisation time",
    failed=_says("has not reached the groundstate"),
    step="BFGS: starting iteration|BFGS: improving iteration|Starting MD iteration",
    starts_with_step=True,
    state=lambda job: state_keys(last_number(r"net charge of system +: +(\S+)", job) or None),
    mend=_castep_mend,
    ending="Finalisation time   = 0 s\n",
)
GAMESS = Code(
    "gamess-us-out",
    end="TERMINATED NORMALLY",
    failed=_says("SCF IS UNCONVERGED|SCF DID NOT CONVERGE"),
    state=_state(r"CHARGE OF MOLECULE += +(\S+)", r"SPIN MULTIPLICITY += +(\S+)"),
    mend=_gamess_mend,
)
ABINIT = Code(
    "abinit-out",
    end=r"END DATASET\(S\)",
    failed=_says("not enough SCF cycles to converge"),
    state=_state(r"^ +(?:cellcharge|charge) +(\S+)$"),
    mend=_abinit_mend,
)
NWCHEM_PLANE_WAVES = Code(
    "nwchem-out",
    end="Total times",
    failed=_says("failed to converge|arrived at the Maximum iteration"),
    state=_state(r"^ *total charge *[:=] *(\S+)"),
)
ONETEP = Code(
    "onetep-out",
    end="Job completed",
    failed=_says("maximum number of NGWF CG iterations"),
    state=_state(r"(?i)^ *charge *[:= ] *([-+]?[\d.]+) *$"),
)
