"""Reference calculators from a short text, as the command line names them."""

import importlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ase import Atoms

from ase_decaf.references.adapters import ADAPTERS, code_of
from ase_decaf.references.electrons import deliver
from ase_decaf.references.networks import Network
from ase_decaf.references.toml_file import ReferenceFile
from ase_decaf.references.wrappers import close, codes_of
from ase_decaf.structures.state import demands_spin, stated_charge, stated_spin
from ase_decaf.support.lazy import require

_SPECS = (
    "emt, xtb, gfn1, pyscf:XC/BASIS, sevennet, mace:MODEL, chgnet, a saved model or a store, FILE.toml "
    "or module:callable"
)
_TIGHT_BINDING = {"xtb": "GFN2-xTB", "gfn1": "GFN1-xTB"}


def built_in(spec: str) -> str | None:
    """The SPEC in one spelling, if it names a calculator that needs no input file and no user's module."""
    if _is_file(spec):
        return None
    if network := Network.of(spec):
        return network.spec
    spec = spec.strip().lower()
    return (
        spec if spec in ("emt", *_TIGHT_BINDING) or re.fullmatch(r"pyscf:[^/]+/[^/]+(/df)?", spec) else None
    )


def has_electrons(spec: str) -> bool:
    """Whether a built-in SPEC takes a charge and a spin."""
    return spec in _TIGHT_BINDING or spec.startswith("pyscf:")


def is_ab_initio(identity: Mapping[str, Any]) -> bool:
    """Whether a recorded reference is, or holds, a code that is known to be far dearer than GFN2-xTB."""
    dear = {*ADAPTERS, "PySCFMolecule", "PySCF"} - {"TBLite", "Dftb", "DemonNano", "MOPAC"}
    return identity["class"] in dear or any(map(is_ab_initio, identity.get("settings", {}).get("parts", [])))


def code_maker(spec: str, charge: int, spin: int, spin_demanded: bool | None = None) -> Callable[..., Any]:
    """``make_code`` with only the ``directory`` left to give. It can be pickled, with any file's text."""
    if _is_file(spec):
        return partial(ReferenceFile.read(spec).make, *_whole(charge, spin))
    return partial(make_code, spec, charge, spin, spin_demanded=spin_demanded)


def state_for(spec: str, atoms: Atoms) -> tuple[int, int]:
    """The charge and the unpaired electrons with which the calculator ``spec`` is made for ``atoms``."""
    # Magnetic moments that come with a crystal, or go to a force field, are a starting guess and no request.
    is_force_field = (known := built_in(spec)) and not has_electrons(known)
    guess = not demands_spin(atoms) and (atoms.pbc.any() or is_force_field)
    return round(stated_charge(atoms) or 0), 0 if guess else round(stated_spin(atoms))


def _is_file(spec: str | os.PathLike[str]) -> bool:
    return os.fspath(spec).lower().endswith(".toml")


def make_code(
    spec: str,
    charge: int = 0,
    spin: int = 0,
    directory: str | os.PathLike[str] | None = None,
    spin_demanded: bool | None = None,
) -> Any:
    """The calculator for any SPEC that ``make_reference`` takes, but for a saved model.

    ``spin_demanded`` tells whether the structure states its spin, and is ``None`` with no structure.
    """
    charge, spin = _whole(charge, spin)
    if _is_file(spec):
        return ReferenceFile.read(spec).make(charge, spin, directory)
    if network := Network.of(spec):
        if charge or spin:
            raise ValueError(f"{network.spec} sees only the atoms, so it takes no charge and no spin")
        return network.make()
    kind, colon, rest = spec.strip().partition(":")
    if kind.lower() == "emt" and not colon:
        from ase.calculators.emt import EMT

        if charge or spin:
            raise ValueError("EMT has no electrons, so it takes no charge and no spin")
        return EMT()
    if kind.lower() in _TIGHT_BINDING and not colon:
        require("tblite", "xtb")
        from tblite.ase import TBLite

        return TBLite(method=_TIGHT_BINDING[kind.lower()], charge=charge, multiplicity=spin + 1, verbosity=0)
    if kind.lower() == "pyscf":
        fitted = rest.lower().endswith("/df")
        xc, _, basis = (rest[:-3] if fitted else rest).partition("/")
        if not (xc and basis):
            raise ValueError(f"{spec!r} needs a functional and a basis, as in pyscf:b3lyp/def2-svp")
        require("pyscf", "pyscf")
        from ase_decaf.references.pyscf_molecule import PySCFMolecule

        return PySCFMolecule(xc=xc, basis=basis, charge=charge, spin=spin, density_fit=fitted)
    if not (kind and rest):
        raise ValueError(f"unknown reference {spec!r}: use {_SPECS}")
    factory = _find(kind, rest)
    calculator = _call(spec, factory, charge, spin, directory)
    for what, value in ("charge", charge), ("spin", spin):
        if not value or what in inspect.signature(factory).parameters or deliver(calculator, what, value):
            continue
        # A spin that is only that of a molecule's moments need not reach a force field, and yields to a
        # code's own parameter. ``check_spin`` refuses it for a code that would ignore it.
        if (
            what == "charge"
            or spin_demanded
            or (spin_demanded is None and any(map(code_of, codes_of(calculator))))
        ):
            close(calculator)
            raise ValueError(
                f"the {what} {value} would not reach the calculator that {spec} makes: "
                f"give {rest} a parameter named {what}, and pass that on to the calculator"
            )
    return calculator


def _whole(charge: int, spin: int) -> tuple[int, int]:
    if charge != int(charge) or spin != int(spin) or spin < 0:
        raise ValueError(f"charge and spin are whole numbers, spin not negative: got {charge} and {spin}")
    return int(charge), int(spin)


def _find(module: str, name: str) -> Callable[..., Any]:
    module = module.removesuffix(".py")
    here = os.getcwd()
    sys.path.append(here)
    try:
        importlib.invalidate_caches()
        found: Any = importlib.import_module(module)
    except Exception as error:
        raise ValueError(
            f"cannot import the reference's module {module!r}: {type(error).__name__}: {error}. "
            f"A reference is {_SPECS}"
        ) from error
    finally:
        sys.path.reverse()
        sys.path.remove(here)
        sys.path.reverse()
    for part in name.split("."):
        if not hasattr(found, part):
            raise ValueError(f"the module {module!r} has no {name!r}")
        found = getattr(found, part)
    if not callable(found):
        raise ValueError(f"{module}:{name} must be a function or class that returns an ASE calculator")
    return found


def _call(
    spec: str, factory: Callable[..., Any], charge: int, spin: int, directory: str | os.PathLike[str] | None
) -> Any:
    offered: dict[str, Any] = {"charge": charge, "spin": spin}
    named = inspect.signature(factory).parameters
    if "directory" in named and (
        directory is not None or named["directory"].default is inspect.Parameter.empty
    ):
        offered["directory"] = os.fspath(directory or ".")
        os.makedirs(offered["directory"], exist_ok=True)
    try:
        calculator = factory(**{key: value for key, value in offered.items() if key in named})
    except Exception as error:
        raise ValueError(
            f"the reference {spec} could not be made: {type(error).__name__}: {error}"
        ) from error
    if not hasattr(calculator, "get_potential_energy"):
        raise ValueError(f"{spec} returned {type(calculator).__name__}, not an ASE calculator")
    return calculator
