"""One reference calculation as a task: it travels to any worker, and shares no file with its sender."""

import inspect
import os
import pickle
import shutil
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.references.specs import make_reference, state_for
from ase_decaf.structures.provenance import Identity
from ase_decaf.structures.state import total_charge


class Recipe:
    """How a worker makes a calculator of its own, from a SPEC, a function or a calculator to pickle.

    A SPEC takes its charge and spin from ``structures``, which must agree on them.
    """

    def __init__(self, reference: Any, structures: list[Atoms]) -> None:
        spec = reference if isinstance(reference, str) else None
        # A calculator may read each structure's spin, but the store has one charge.
        states = {state_for(spec, atoms) if spec else (total_charge(atoms), 0) for atoms in structures}
        if len(states) > 1:
            raise ValueError(
                f"the structures differ in (charge, spin): {sorted(states)}. Give each kind its own store"
            )
        if spec:
            reference = partial(make_reference, spec, *state_for(spec, structures[0]))
        elif hasattr(reference, "get_potential_energy") and not isinstance(reference, type):
            try:
                reference = partial(pickle.loads, pickle.dumps(reference))
            except Exception as error:
                raise ValueError(
                    f"the reference {type(reference).__name__} cannot be sent to workers ({error}): "
                    "give a function that makes it"
                ) from None
        elif not callable(reference):
            raise ValueError(
                f"a reference is a SPEC, a calculator or a function that makes one: got {reference!r}"
            )
        self._make = reference
        self._sender = _this_process()

    def identify(self) -> Identity:
        """The reference's identity. Found on a worker, since the sender may lack the code."""
        with self._calculator() as calculator:
            return identify(calculator)

    def run(self, atoms: Atoms) -> Atoms:
        """The labelled structure."""
        with self._calculator() as calculator:
            return run_reference(calculator, atoms)

    @contextmanager
    def _calculator(self) -> Iterator[Any]:
        """A new calculator in a new folder. The folder stays only if a failed calculation wrote to it."""
        folder, keep = Path(tempfile.mkdtemp(prefix="ase-decaf-")), False
        try:
            named = "directory" in inspect.signature(self._make).parameters
            calculator = self._make(**({"directory": str(folder)} if named else {}))
            if not hasattr(calculator, "get_potential_energy"):
                raise ValueError(f"the reference's function returned {calculator!r}, not an ASE calculator")
            if hasattr(calculator, "directory") and not Path(calculator.directory).is_relative_to(folder):
                calculator.directory = folder
            with chdir(folder) if self._has_process_to_itself() else nullcontext():
                yield calculator
        except ReferenceFailed as error:
            keep = any(folder.iterdir())
            where = f" (its files are in {socket.gethostname()}:{folder})" if keep else ""
            # Without the cause, which may be of a class that only this worker can import.
            raise ReferenceFailed(f"{error}{where}") from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _has_process_to_itself(self) -> bool:
        """Whether the current directory, which all threads share, may be changed for this task."""
        if _this_process() == self._sender:
            return False
        if threading.current_thread() is threading.main_thread():
            return True
        try:
            return bool(sys.modules["distributed"].get_worker().state.nthreads == 1)
        except (KeyError, ValueError):
            return False


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
