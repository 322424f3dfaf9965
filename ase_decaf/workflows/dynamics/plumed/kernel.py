"""Finding PLUMED: its Python package, and the *kernel*, which is the library that does the work."""

import os
import shutil
import sys
from ctypes.util import find_library
from importlib.util import find_spec
from pathlib import Path


def find_kernel() -> str:
    """``PLUMED_KERNEL``, or else the one of this environment, of the program ``plumed``, or of the system."""
    if find_spec("plumed") is None:
        raise ImportError('a bias needs PLUMED: `pip install plumed`, or `pip install ".[plumed]"`')
    if named := os.environ.get("PLUMED_KERNEL"):
        if not Path(named).is_file():
            raise ImportError(f"PLUMED_KERNEL names the kernel {named}, but there is no such file")
        return os.path.abspath(named)
    prefixes = [Path(x) for x in (sys.prefix, sys.base_prefix, os.environ.get("CONDA_PREFIX")) if x]
    programs = [shutil.which("plumed", path=folder) for folder in (Path(sys.executable).parent, None)]
    prefixes += [Path(program).resolve().parent.parent for program in programs if program]
    for prefix in prefixes:
        for ending in "so", "dylib":
            for found in prefix.glob(f"lib*/libplumedKernel.{ending}"):
                return str(found)
    if of_system := find_library("plumedKernel"):
        return of_system
    raise ImportError(
        "PLUMED's kernel, libplumedKernel, was not found. Install it with `conda install -c conda-forge "
        "plumed`, put the program plumed on the PATH, or set PLUMED_KERNEL to the library's path"
    )
