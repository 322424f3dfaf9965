"""A saved model as the potential of a LAMMPS run, on any number of MPI ranks. See docs/lammps.md.

Importing this also lets ``import lammps`` find the MPI library that pip has installed with it.
"""

from ase_decaf.lammps.attaching import attach
from ase_decaf.lammps.library import load_mpi

__all__ = ["attach"]

load_mpi()
