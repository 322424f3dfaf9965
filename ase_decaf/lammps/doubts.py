"""With no reference: the file of the structures that the model is unsure of, which ``label`` takes."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase.io.extxyz import write_extxyz

from ase_decaf import tuning
from ase_decaf.lammps.step import Step
from ase_decaf.pieces.cutter import Cutter
from ase_decaf.pieces.units import CannotCut


def write_doubt(path: Path, step: Step, info: dict[str, Any]) -> None:
    """Append the structure, or if it is large the piece about its least sure atom. All ranks must call."""
    atoms = step.whole()
    columns = {"id": step.halo.gathered(step.halo.ids), "forces_std": step.doubt()["forces_std"]}
    if not len(atoms):
        return
    del atoms.arrays["momenta"]
    index = np.arange(len(atoms))
    if len(atoms) > tuning.LARGEST_DOUBT:
        with suppress(CannotCut):
            cutter = Cutter(atoms, tuning.DOUBTFUL_ATOMS)
            atoms, index, *_ = cutter.cut(int(columns["forces_std"].argmax()), np.random.default_rng(0))
    atoms.arrays |= {name: column[index] for name, column in columns.items()}
    atoms.info = info
    with open(path, "a", encoding="ascii") as file:
        write_extxyz(file, atoms)  # ``ase.io.write`` would take LAMMPS's ranks for its own, and warn.
        file.flush()
        os.fsync(file.fileno())
