"""What the jobs need before they start: a calculator, a folder and sound numbers."""

import os
from numbers import Real
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_decaf.calculator import DECAF, policy_of


def decaf_of(atoms: Atoms) -> DECAF:
    """The calculator of the atoms, which must be a ``DECAF``."""
    if not isinstance(atoms, Atoms) or not isinstance(atoms.calc, DECAF):
        raise ValueError(
            "this needs Atoms with a DECAF calculator: set atoms.calc = DECAF(reference=...) first"
        )
    return atoms.calc


def can_ask(calc: DECAF) -> bool:
    """Whether there is a reference, and the calculator is not being held still."""
    return policy_of(calc).can_ask


def output_folder(calc: DECAF, output: str | os.PathLike[str] | None) -> Path | None:
    """The folder for a job's files, created. The store is left to results that the reference has checked."""
    output = output or (calc.store if can_ask(calc) else None)
    if output is None:
        return None
    folder = Path(output).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def require_stress(calc: DECAF, job: str) -> None:
    """Raise a ``ValueError`` if the model would give a stress that its labels have not determined."""
    if problem := policy_of(calc).learner.core.stress_problem:
        raise ValueError(f"{job} needs the stress, but {problem}")


def require_positive(**values: float) -> None:
    """Raise a ``ValueError`` that names a value which is not a finite number above 0."""
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise ValueError(f"{name} must be a positive number, got {value!r}")


def require_whole(least: int, **values: int) -> None:
    """Raise a ``ValueError`` that names a value which is not a whole number of at least ``least``."""
    for name, value in values.items():
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
