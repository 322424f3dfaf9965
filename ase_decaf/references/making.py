"""Calculators from any SPEC. ``specs`` makes the codes, and knows nothing of saved models."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_decaf.references.baseline import saved_calculator
from ase_decaf.references.memory import memory_of
from ase_decaf.references.saved import model_file
from ase_decaf.references.specs import built_in, code_maker, state_for
from ase_decaf.structures.state import demands_spin


def make_reference(
    spec: str, charge: int = 0, spin: int = 0, directory: str | os.PathLike[str] | None = None
) -> Any:
    """The ASE calculator that ``spec`` names.

    Args:
        spec: ``emt``; ``xtb`` or ``gfn1``, for GFN2-xTB and GFN1-xTB from tblite; ``pyscf:XC/BASIS``, such as
            ``pyscf:b3lyp-d3bj/def2-svp``, with ``/df`` after it for density fitting; a pretrained network, as
            ``sevennet``, ``sevennet:MODEL``, ``mace:MODEL`` or ``chgnet``; the path of a saved model or of a
            store; ``FILE.toml``; or ``module:callable``. The callable returns any calculator. Its module is
            looked for in the working folder too, and it is given those of ``charge``, ``spin`` and
            ``directory`` that it names as parameters.
        charge: In e. A charge or a spin that would not reach a quantum code is a ``ValueError``.
        spin: The number of unpaired electrons.
        directory: Where a code keeps its files.
    """
    if not built_in(spec := os.fspath(spec)) and (path := model_file(spec)):
        return made_by(partial(_saved, path))
    return made_by(code_maker(spec, charge, spin), directory=directory)


def maker_for(spec: str, atoms: Atoms) -> Callable[..., Any]:
    """What makes the calculator for the state of ``atoms``, given a ``directory``. It can be pickled."""
    if not built_in(spec) and (path := model_file(spec)):
        return partial(_saved, path)
    return code_maker(spec, *state_for(spec, atoms), demands_spin(atoms))


def made_by(make: Callable[..., Any], **options: Any) -> Any:
    """A new calculator, which remembers how to make another for a worker."""
    calculator = make(**options)
    memory_of(calculator).maker = make
    return calculator


def _saved(path: Path, directory: object = None) -> Any:
    return saved_calculator(path, checked=True)
