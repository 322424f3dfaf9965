"""Users' files: every STRUCTURE argument, and every file of labels, is read here."""

from ase_decaf.files.labelled import read_labelled
from ase_decaf.files.structures import read_structure, read_structures

__all__ = ["read_labelled", "read_structure", "read_structures"]
