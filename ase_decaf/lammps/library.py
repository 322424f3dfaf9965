"""Finding LAMMPS and MPI, and the calls to LAMMPS that its Python module makes too slowly or too early."""

import ctypes
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, files
from pathlib import Path
from typing import Any

import numpy as np

_INSTALL = 'Install it from the ase-decaf source folder with `pip install ".[lammps]"`'


def load_mpi() -> None:
    """The wheel of LAMMPS does not look in the environment's ``lib``, where MPICH's puts its library.

    A LAMMPS that was built in another way brings its own MPI, and is left alone.
    """
    with suppress(PackageNotFoundError, OSError):
        if any("liblammps" in path.name for path in files("lammps") or ()):
            for path in (x for x in files("mpich") or () if x.name in ("libmpi.so.12", "libmpi.12.dylib")):
                ctypes.CDLL(str(path.locate()))


def new_session(arguments: list[str]) -> Any:
    """LAMMPS on all ranks, with these arguments of its command line."""
    try:
        from lammps import lammps
    except ImportError as error:
        raise ImportError(f"this needs LAMMPS ({error}). {_INSTALL}") from None
    return lammps(cmdargs=arguments)


def communicator(lmp: Any) -> Any:
    """That of the session's ranks, as an object of mpi4py's, or ``None`` if there is only one."""
    if lmp.extract_setting("world_size") == 1:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise ImportError(f"several ranks need mpi4py ({error}). {_INSTALL}") from None
    return MPI.Comm.f2py(lmp.lib.lammps_get_mpi_comm(lmp.lmp)).Dup()


def fix_styles(lmp: Any) -> list[str]:
    """Of the fixes defined so far. LAMMPS tells them only in a file, which its first rank writes."""
    if not lmp.available_ids("fix"):
        return []
    comm = communicator(lmp)
    with tempfile.TemporaryDirectory(prefix="ase-decaf-") as folder:
        path = Path(folder, "fixes")
        lmp.command(f'info fixes out overwrite "{path}"')
        styles = re.findall(r"style = ([^,\s]+)", path.read_text()) if path.exists() else []
    return styles if comm is None else comm.bcast(styles)


def set_per_atom(lmp: Any, fix: str, energies: np.ndarray, virials: np.ndarray) -> None:
    """Hand over (n,) and (n, 6) arrays, with no loop in Python."""
    energies, virials = np.ascontiguousarray(energies), np.ascontiguousarray(virials)
    rows, pointer = (
        virials.ctypes.data + 48 * np.arange(len(virials), dtype=np.uintp),
        ctypes.POINTER(ctypes.c_double),
    )
    lmp.lib.lammps_fix_external_set_energy_peratom(lmp.lmp, fix.encode(), energies.ctypes.data_as(pointer))
    lmp.lib.lammps_fix_external_set_virial_peratom(
        lmp.lmp, fix.encode(), rows.ctypes.data_as(ctypes.POINTER(pointer))
    )


def raise_after_commands(lmp: Any, failures: list[BaseException]) -> None:
    """Make this session's commands raise an error that a callback has put in ``failures`` while they ran."""

    def checked(run: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return run(*arguments)
        finally:
            if failures:
                raise failures.pop() from None

    for name in "command", "commands_list", "commands_string", "file":
        setattr(lmp, name, partial(checked, getattr(lmp, name)))
