"""Catching misspelt keys in a reference's file. Many of ASE's adapters would drop them without a word."""

import inspect
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from ase_decaf.references.settings import ESPRESSO_ARGUMENTS, source_of

# These adapters hand every keyword on to a code which itself stops at one that it does not know.
_CHECKED_BY_THE_CODE = (
    *("Abinit", "Aims", "Castep", "Dftb", "DMol3", "ELK", "GAMESSUS", "Gaussian", "Octopus", "OpenMX"),
    *("GPAW", "QChem", "Turbomole"),
)
_NWCHEM = (
    *("basis", "basispar", "xc", "theory", "task", "charge", "center", "autosym", "autoz", "symmetry"),
    *("geompar", "kpts", "set", "memory", "perm", "scratch", "restart_kw", "pretasks", "echo", "label"),
    *("dft", "scf", "mp2", "rimp2", "ccsd", "tce", "tddft", "mcscf", "nwpw", "cosmo", "ecp", "relativistic"),
    *("property", "bq", "print"),
)
# VASP passes over a tag that it does not know, and ASE no longer lists them. These are the usual ones.
_INCAR = """
    addgrid aexx aggac aggax aldac algo amin amix amix_mag bmix bmix_mag bparam cparam dipol eb_k ediff efermi
    efield enaug encut encutfock gga gga_compat hfscreen ialgo ibrion icharg idipol imix isif ismear ispin
    istart isym ivdw kgamma kpar kspacing laechg lasph lcharg ldau ldauj ldaul ldauprint ldautype ldauu ldiag
    ldipol lelf lhfcalc lmaxmix lmaxtau lmixtau lmono lnoncollinear lorbit lplane lreal lscalapack lsol
    lsorbit lsubrot luse_vdw lvdw_ewald lvhar lvtot lwave magmom maxmix metagga nbands ncore nelect nelm
    nelmdl nelmin ngx ngxf ngy ngyf ngz ngzf nkred npar nsim nsw nupdown nwrite param1 param2 potim prec
    precfock ropt rwigs saxis sigma symprec system time vdw_a1 vdw_a2 vdw_cnradius vdw_radius vdw_s6 vdw_s8
    vdw_sr voskown zab_vdw
"""


def require_known(keys: Iterable[str], known: Collection[str], what: str) -> None:
    """Raise a ``ValueError`` for the first key that is not known, with the nearest that is."""
    for key in keys:
        if key not in known:
            near = get_close_matches(key.lower(), known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Use one of {', '.join(sorted(known))}."
            raise ValueError(f"unknown {what}: {key!r}." + (f" {hint}" if near or len(known) < 60 else ""))


def check_parameters(kind: Any, code: str, parameters: dict[str, Any]) -> None:
    """Raise a ``ValueError`` for a parameter that the calculator of this class would not use."""
    if "directory" in parameters:
        raise ValueError("leave out the directory: each job and each task is given a folder of its own")
    if code == "Espresso":
        _check_espresso(parameters)
    elif code == "Vasp":
        _check_vasp(kind, parameters)
    elif code == "NWChem":
        require_known(parameters, _NWCHEM, "parameter")
    elif code == "ORCA":
        require_known(parameters, ("charge", "mult", "orcasimpleinput", "orcablocks"), "parameter")
    elif code not in _CHECKED_BY_THE_CODE:
        require_known(parameters, _arguments(kind) | _named_in_source(kind), "parameter")


def _check_espresso(parameters: dict[str, Any]) -> None:
    from ase.io.espresso_namelist.keys import ALL_KEYS

    sections = {name.lower(): {key.lower() for key in keys} for name, keys in ALL_KEYS["pw"].items()}
    keywords = set().union(*sections.values())
    require_known(parameters, {*ESPRESSO_ARGUMENTS, *keywords}, "parameter")
    for key, value in parameters.get("input_data", {}).items():
        if isinstance(value, dict):
            require_known([key.lower()], sections, "section of input_data")
            require_known(map(_without_index, value), sections[key.lower()], f"keyword in &{key}")
        else:
            require_known([_without_index(key)], keywords, "keyword in input_data")


def _check_vasp(kind: Any, parameters: dict[str, Any]) -> None:
    tables = [value for name, value in vars(kind()).items() if name.endswith("_params")]
    known = {*_arguments(kind), *_INCAR.split(), *(key for table in tables for key in table)}
    try:
        require_known(parameters, known, "parameter")
    except ValueError as error:
        raise ValueError(f"{error} A rare INCAR tag goes in the table [parameters.custom].") from None


def _without_index(keyword: str) -> str:
    return keyword.partition("(")[0].lower()


def _arguments(kind: Any) -> set[str]:
    named = [x.name for x in inspect.signature(kind).parameters.values() if x.kind is not x.VAR_KEYWORD]
    return {*named, *(getattr(kind, "default_parameters", None) or ())}


def _named_in_source(kind: Any) -> set[str]:
    """The keys that a class with ``**kwargs`` may look up, which need not all have defaults."""
    if not any(x.kind is x.VAR_KEYWORD for x in inspect.signature(kind).parameters.values()):
        return set()
    names = {"label"}
    # A class may hand its arguments on to another in its module, as DFTD3 does.
    beside = [
        x for x in vars(inspect.getmodule(kind)).values() if getattr(x, "__module__", "") == kind.__module__
    ]
    base: Any
    for base in {*getattr(kind, "__mro__", [kind]), *filter(inspect.isclass, beside)}:
        if base.__module__ not in ("builtins", "abc", "ase.calculators.calculator", "ase.calculators.abc"):
            with suppress(TypeError, ValueError):
                names |= _arguments(base)
                found = re.findall(r"""['"](\w+)['"]|parameters\.(\w+)""", source_of(base))
                names |= {quoted or attribute for quoted, attribute in found}
    return names
