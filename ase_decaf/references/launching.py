"""Each launch of a code, however deep in wrappers: what is cleared away before it, and what is checked after.

A wrapper may run the code inside it at any time and on any structure, or not at all. So for the time of one
label, the code's own ``calculate`` is put inside these checks.
"""

import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from pathlib import Path
from types import MethodType
from typing import Any

from ase import Atoms

from ase_decaf.references.adapters import ADAPTERS, adapter_for, code_of
from ase_decaf.references.adapters.adapter import Adapter, Question
from ase_decaf.references.adapters.inputs import Settings, input_has
from ase_decaf.references.electrons import question_for
from ase_decaf.references.memory import memory_of, stamp_of
from ase_decaf.references.reuse import same_system
from ase_decaf.references.settings import input_of
from ase_decaf.references.verdicts import Output, check_cell, check_same_structure
from ase_decaf.references.wrappers import members


@contextmanager
def watching(reference: Any) -> Iterator[None]:
    """While this lasts, each code in the reference gives the answer to what it was asked, or an error."""
    with ExitStack() as stack:
        for code in {id(member): member for member in members(reference)}.values():
            adapter = adapter_for(code_of(code))
            if adapter.output or adapter.no_cell:
                stack.enter_context(_watched(code))
        yield


@contextmanager
def _watched(code: Any) -> Iterator[None]:
    own = vars(code).get("calculate")

    @wraps(type(code).calculate)
    def calculate(self: Any, *given: Any, **named: Any) -> Any:
        atoms = given[0] if given else named.get("atoms")
        with _launch(self, (self.atoms if atoms is None else atoms).copy()):
            return own(*given, **named) if own else type(self).calculate(self, *given, **named)

    vars(code)["calculate"] = MethodType(calculate, code)
    try:
        yield
    finally:
        del vars(code)["calculate"]
        if own:
            vars(code)["calculate"] = own


@contextmanager
def _launch(code: Any, atoms: Atoms) -> Iterator[None]:
    adapter, settings, question = ADAPTERS[code_of(code)], input_of(code), question_for(code, atoms)
    if input_has(settings, adapter.stays_running):
        with adapter.running(code, question):
            yield
        return
    output = Output(code)
    output.clear()
    check_cell(code, atoms)
    with ExitStack() as stack:
        if adapter.noise:
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", adapter.noise)
        stack.enter_context(adapter.running(code, question))
        stack.enter_context(_own_restart_files(code, adapter, settings, atoms))
        try:
            yield
        except Exception as error:
            if problem := adapter.complaint(output.text()) or output.unwritten(error):
                raise RuntimeError(problem) from error
            raise
        text = output.text()
        if problem := adapter.complaint(text) or output.unwritten():
            raise RuntimeError(problem)
        if found := adapter.structure(code, text, atoms):
            check_same_structure(found, atoms, bool(question.charge))
    _mend(code.results, adapter, settings, text, question)


def _mend(results: Any, adapter: Adapter, settings: Settings, text: str, question: Question) -> None:
    """Put right what ASE's adapter has misread, before any wrapper takes it."""
    if text:  # There is none if somebody's subclass gets its results in another way.
        results.update(adapter.energies(text))
        if (printed := results.pop("dipole", None)) is not None:
            atoms, charge = question.atoms, question.charge or 0
            right = printed if atoms.pbc.any() else adapter.dipole(printed, text, atoms, charge)
            if right is not None:
                results["dipole"] = right
    if "stress" in results and (results["stress"] is None or not adapter.has_whole_stress(settings)):
        del results["stress"]


@contextmanager
def _own_restart_files(code: Any, adapter: Adapter, settings: Settings, atoms: Atoms) -> Iterator[None]:
    """Let the code start only from the files that this calculator has left for this very system.

    Files from elsewhere may be the user's, so they are renamed, or stay if the input asks for them.
    """
    memory, paths = memory_of(code), [adapter.path(code, name) for name in adapter.restart]
    asked = input_has(settings, adapter.asks_restart)
    for path in paths if asked or adapter.restarts_unasked else []:
        if (stamp := stamp_of(path)) in memory.restart_files:
            if not same_system(code, atoms):
                _remove(path)
        elif stamp and not asked:
            _remove(aside := path.with_name(f"{path.name}.old"))
            path.rename(aside)
    foreign, memory.last = set(map(stamp_of, paths)) - memory.restart_files, None
    try:
        yield
        memory.last = atoms
    finally:
        memory.restart_files = {stamp for stamp in map(stamp_of, paths) if stamp and stamp not in foreign}


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
