"""Finding LAMMPS and MPI, and the calls to LAMMPS that its Python module makes too slowly or too early."""

import ctypes
import re
import tempfile
from contextlib import suppress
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


def send(lmp: Any, command: str) -> None:
    """Straight to LAMMPS, past the session's checks."""
    type(lmp).command(lmp, command)


def styles(lmp: Any, comm: Any, kind: str) -> dict[str, str]:
    """Of each fix or each compute, by ID. LAMMPS tells them only in a file, which its first rank writes."""
    if not lmp.available_ids(kind):
        return {}
    with tempfile.TemporaryDirectory(prefix="ase-decaf-") as folder:
        path = Path(folder, "info")
        send(lmp, f'info {kind} out overwrite "{path}"')
        found = dict(re.findall(r"(\S+),\s+style = ([^,\s]+)", path.read_text())) if path.exists() else {}
    return found if comm is None else comm.bcast(found)


def per_atom(lmp: Any, name: str) -> np.ndarray:
    """The positions ``x``, or a whole number such as ``type``, of this rank's atoms and then its ghosts."""
    if not (count := lmp.extract_setting("nall")):
        return np.zeros((0, 3)) if name == "x" else np.zeros(0, np.int64)
    array = lmp.numpy.extract_atom(name, nelem=count)[:count]
    return array if name == "x" else array.astype(np.int64)


def velocities(lmp: Any) -> np.ndarray:
    """Of this rank's own atoms, in Å/ps."""
    count = lmp.extract_setting("nlocal")
    return lmp.numpy.extract_atom("v", nelem=count)[:count] if count else np.zeros((0, 3))


def structure_of(lmp: Any) -> object:
    """Something that stays equal for as long as the box and this rank's atoms do."""
    n = lmp.extract_setting("nlocal")
    return lmp.extract_box(), per_atom(lmp, "x")[:n].tobytes(), per_atom(lmp, "type")[:n].tobytes()


def group_bits(lmp: Any, part: str) -> int:
    """The bits, in an atom's ``mask``, of the groups with this in their names."""
    return sum(1 << bit for bit, name in enumerate(lmp.available_ids("group")) if name and part in name)


def listed_pairs(lmp: Any, cutoff: float) -> int:
    """How many pairs within the cutoff are in this rank's neighbour list of `pair_style zero`."""
    index, positions, count = lmp.find_pair_neighlist("zero"), per_atom(lmp, "x"), 0
    for place in range(lmp.get_neighlist_size(index) if index >= 0 else 0):
        atom, n, others = lmp.get_neighlist_element_neighbors(index, place)
        vectors = positions[others[:n]] - positions[atom]
        count += int(np.count_nonzero(np.einsum("ij,ij->i", vectors, vectors) < cutoff**2))
    return count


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
