"""Whether a reference can label pieces, each of which has its own cell, size and composition."""

import re
import warnings
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.references.adapters import code_of, name_of
from ase_decaf.references.adapters.inputs import flattened
from ase_decaf.references.electrons import fixed_state
from ase_decaf.references.ordering import listed_settings
from ase_decaf.references.settings import input_of
from ase_decaf.references.verdicts import is_for_molecules
from ase_decaf.references.wrappers import codes_of

_GRIDS = (
    r"kpts(\.size)?|k_grid|ngkpt|ngridk|kpoints?_mp_grid|kpointsgrid|scf_kgrid|kgrid\.?monkhorst\.?pack"
    r"|kpoints\.scheme"
)
_SPACINGS = r"kspacing|kpts\.density|k_grid_density|kptrlen|kpoints?_mp_spacing|radkpt|kgrid\.?cutoff"
_COUNTS = r"nelect|nelectrons|nbands?|nbnd|ng[xyz]f?|nr[123]s?|gpts|ngfft"
_WITH_KPOINTS = ("Espresso", "Vasp", "GPAW", "Abinit", "Castep", "CP2K", "Aims", "Siesta", "ELK")
_BY_SPACING = (
    "Give a spacing of k-points instead: kspacing for Quantum ESPRESSO and VASP, kpts = {density = 3.0} for "
    "GPAW, or kpts = 3.0 for most other codes"
)


def check_for_pieces(reference: Any, whole: Atoms, is_molecular: bool) -> None:
    """Raise a ``ValueError`` for a setting that was made for one cell, and would be wrong for the pieces."""
    for code in codes_of(reference):
        if is_for_molecules(code) or name_of(code) == "PySCFMolecule":
            raise _unfit(code, "it takes no notice of a cell, and pieces are periodic")
        settings = {key: x for key, x in flattened(input_of(code)) if x is not None}
        for key, value in settings.items():
            if _is_named(key, _COUNTS) and isinstance(value, int | float | list) and np.min(value) > 0:
                raise _unfit(code, f"its {key} is fixed, and each piece has another size. Leave it out")
        _check_kpoints(code, settings, is_molecular)
    for what, value in fixed_state(reference).items():
        if value:
            raise _unfit(reference, f"it has a fixed {what} of {value:g}, which no piece would share")
    for listed in listed_settings(reference):
        if listed.by == "atom" or len(set(whole.numbers)) > 1:
            how = "Leave it out" if listed.by == "atom" else "Give it by the elements' symbols"
            raise _unfit(reference, f"its {listed.key} is a list, and each piece has other atoms. {how}")


def _check_kpoints(code: Any, settings: dict[str, Any], is_molecular: bool) -> None:
    grids = {key: value for key, value in settings.items() if _is_named(key, _GRIDS)}
    has_spacing = any(_is_named(key, _SPACINGS) for key in settings)
    for key, grid in grids.items():
        if isinstance(grid, int | float):  # ASE takes one number for a density.
            has_spacing = True
        elif set(re.findall(r"\w+", str(grid).lower())) - {"0", "1", "gamma", "none", "monkhorst", "pack"}:
            raise _unfit(
                code,
                f"its {key} fixes a grid of k-points for one cell, and each piece has another. "
                f"{_BY_SPACING}. If earlier labels had a grid as fine, add --same-reference",
            )
    if not (has_spacing or is_molecular) and code_of(code) in _WITH_KPOINTS:
        warnings.warn(
            f"{name_of(code)} will compute each piece at the Γ point alone, which in a cell of 10 to 15 Å is "
            f"too coarse for a metal or a semiconductor. {_BY_SPACING}",
            stacklevel=2,
        )


def _is_named(key: str, names: str) -> bool:
    return bool(re.fullmatch(rf"(\w+\.)*({names})", key))


def _unfit(code: Any, why: str) -> ValueError:
    return ValueError(f"the reference {name_of(code)} cannot label pieces (max_atoms), because {why}")
