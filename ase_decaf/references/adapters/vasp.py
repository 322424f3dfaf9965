"""VASP."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from ase import Atoms
from ase.config import cfg

from ase_decaf.references.adapters.adapter import Adapter, Flag, Question
from ase_decaf.references.adapters.inputs import Settings, content_of, refuse_slips, require_known
from ase_decaf.structures.results import BORN
from ase_decaf.support.fortran import last, last_number, numbers

# VASP passes over a tag that it does not know, and ASE no longer lists them. These are the usual ones.
_USUAL = """
    addgrid aexx aggac aggax aldac algo amin amix amix_mag bmix bmix_mag bparam cparam dipol eb_k ediff efermi
    efield enaug encut encutfock gga gga_compat hfscreen ialgo ibrion icharg idipol imix isif ismear ispin
    istart isym ivdw kgamma kpar kspacing laechg lasph lcharg ldau ldauj ldaul ldauprint ldautype ldauu ldiag
    ldipol lelf lhfcalc lmaxmix lmaxtau lmixtau lmono lnoncollinear lorbit lplane lreal lscalapack lsol
    lsorbit lsubrot luse_vdw lvdw_ewald lvhar lvtot lwave magmom maxmix metagga nbands ncore nelect nelm
    nelmdl nelmin ngx ngxf ngy ngyf ngz ngzf nkred npar nsim nsw nupdown nwrite param1 param2 potim prec
    precfock ropt rwigs saxis sigma symprec system time vdw_a1 vdw_a2 vdw_cnradius vdw_radius vdw_s6 vdw_s8
    vdw_sr voskown zab_vdw
"""
# Rarer tags that are one letter away from a usual one.
_NO_SLIPS = """
    aldax amggac amggax bexx bpotim dfield ediffg emin hfscreenc iopt isol lmetagga lrhfcalc lvdw lvpot
    nbandso nbandsv ngxc ngyc ngzc nkredx nkredy nkredz nmin param3 rtime sigma_k vdw_c6 vdw_s9 vdw_sr8
    vdwgr
"""
_ASES_OWN = "charge gamma kpts ldau_luj setups"
_RARE = "A rare INCAR tag goes in the parameter custom, which in a reference's file is [parameters.custom]."
# ASE keeps the tags in a table for each type, and writes them in this order, a later one over an earlier.
_TABLES = ("float", "exp", "string", "int", "list_bool", "list_int", "list_float", "bool", "special", "dict")
_ASES_KPOINTS = "KPOINTS created by Atomic Simulation Environment"


class _Vasp(Adapter):
    def as_read(self, calculator: Any, settings: Settings) -> Settings:
        """``read_incar``, ``read_kpoints`` and ``custom`` all go past the calculator's ``parameters``.

        The result never equals the settings, so that even a plain calculator's record says what was read.
        """
        tags, given = _incar(calculator), calculator.input_params
        library = given["pp"] or ("pbe" if str(tags.get("gga")).lower() == "pe" else "lda")
        version = given.get("pp_version") or cfg.get("VASP_PP_VERSION", "")
        more: Settings = {"potcar": f"{library}.{version}".rstrip(".")}
        more |= {key: given[key] for key in ("setups", "charge", "net_charge") if given.get(key)}
        if _writes_kpoints(calculator):
            more |= {key: _value(given[key]) for key in ("kpts", "gamma", "reciprocal")}
        elif not self._kpoints_are_ases(calculator):
            more["kpts"] = content_of(self.path(calculator, "KPOINTS"))
        if more.get("kpts") is not None:  # The file KPOINTS overrules these.
            tags = {key: value for key, value in tags.items() if key not in ("kspacing", "kgamma")}
        return tags | {key: value for key, value in more.items() if value is not None and value is not False}

    def known_keys(self, kind: Any, parameters: Settings) -> bool:
        tables = [value for name, value in vars(kind()).items() if name.endswith("_params")]
        known = {*inspect.signature(kind).parameters, *_USUAL.split(), *_NO_SLIPS.split()} - {"kwargs"}
        try:
            require_known(parameters, known.union(*tables), "parameter")
        except ValueError as error:
            raise ValueError(f"{error} {_RARE}") from None
        return True

    def takes_no_text(self, kind: Any, key: str) -> bool:
        return not key.startswith(("custom.", "setups")) and key not in (*kind().string_params, "pp_version")

    def check_input(self, calculator: Any, settings: Settings) -> None:
        if run := other_run(lambda tag: str(settings.get(tag.lower(), ""))):
            raise ValueError(f"its input asks for {run}, which gives no label")
        tags, custom = _plain_tags(calculator), calculator.input_params["custom"]
        refuse_slips(sorted(tags.keys() - _NO_SLIPS.split()), f"{_USUAL} {_ASES_OWN}", _RARE)
        for key, value in _custom_tags(calculator):
            # Only under the very same key does ASE write the custom value in place of the other.
            if key not in custom and str(tags.get(key, value)).lower() != str(value).lower():
                raise ValueError(f"the INCAR would hold {key.upper()} twice, as {tags[key]} and {value}")

    @contextmanager
    def running(self, calculator: Any, question: Question) -> Iterator[None]:
        # ASE 3.30 looks these up without having made a place for them.
        for table, key in ("float", "nelect"), ("int", "lorbit"), ("list_float", "rwigs"):
            getattr(calculator, f"{table}_params").setdefault(key, None)
        _check_charge(calculator, question)
        _check_spin(_incar(calculator), question)
        _check_unsorted_lists(calculator, question.atoms)
        if not _writes_kpoints(calculator) and self._kpoints_are_ases(calculator):
            # An earlier calculator has left it, and it would overrule KSPACING.
            self.path(calculator, "KPOINTS").unlink()
        yield
        if calculator.results.get(BORN) is not None:  # ASE sorts the atoms, and puts back only the forces.
            calculator.results[BORN] = np.asarray(calculator.results[BORN])[calculator.resort]

    def unconverged(self, text: str, header: str | None = None) -> bool:
        """``text`` may be one ionic step, if the ``header`` of its job is given."""
        header = text.partition("Iteration")[0] if header is None else header
        if re.search("EDIFF was not reached|aborting loop because hard stop", text):
            return True
        limit = last_number(r"NELM *= *(\d+)", header)
        if limit is None or (last_number(r"Iteration *[\d*]+ *\( *(\d+)\)", text) or 0) < limit:
            return False
        # VASP 5 says that EDIFF is reached even when it gives up, so the last changes decide.
        tolerance = last_number(r"EDIFF *= *([\d.]+(?:[Ee][-+]?\d+)?)", header)
        changes = last(r"total energy-change \(2\. order\) *:(.*)\((.*)\)", text)
        if changes and tolerance is not None:
            with suppress(ValueError):
                return not settled(numbers(" ".join(changes.groups()), 2), tolerance)
        return not ("EDIFF is reached" in text and " vasp.6" in header)

    def structure(self, calculator: Any, text: str, asked: Atoms) -> Atoms | None:
        found = super().structure(calculator, text, asked)
        return found[calculator.resort] if found and len(found) == len(calculator.resort) else found

    def dipole_gap(self, settings: Settings, across: list[int]) -> str | None:
        wanted = across[0] + 1 if len(across) == 1 else 4
        return None if settings.get("idipol") in (wanted, 4) else f"VASP needs idipol={wanted} for it"

    def has_whole_stress(self, settings: Settings) -> bool:
        """With ISIF = 1 only the trace is valid."""
        return str(settings.get("isif")) != "1"

    def _kpoints_are_ases(self, calculator: Any) -> bool:
        path = self.path(calculator, "KPOINTS")
        return path.is_file() and path.read_text(errors="replace").startswith(_ASES_KPOINTS)


def other_run(setting: Callable[[str], str]) -> str | None:
    """The kind of run, if it is one that gives no label. ``setting`` gives a tag's text, or ""."""
    algorithm = setting("ALGO")
    if re.fullmatch(r"1\d", setting("ICHARG")):
        return "a band structure or another run at a density held fixed by ICHARG"
    if re.search("(?i)GW|G0W0|CHI|BSE|TDHF|TIMEEV|ACFDT|RPA|MP2", algorithm):
        return f"a many-body run with ALGO={algorithm}"
    if setting("IALGO") in ("2", "3", "4"):
        return f"a run with its orbitals held fixed by IALGO={setting('IALGO')}"
    if algorithm.lower() in ("none", "nothing", "eigenval", "subrot"):
        return f"a run with its orbitals held fixed by ALGO={algorithm}"
    return None


def settled(changes: np.ndarray, tolerance: float) -> bool:
    """Whether the last changes of the energy meet EDIFF. A tolerance of 0 asks for all NELM steps."""
    return bool(np.abs(changes).max() < (tolerance or 1e-6))


def _writes_kpoints(calculator: Any) -> bool:
    return calculator.float_params.get("kspacing") is None and calculator.input_params["kpts"] is not None


def _incar(calculator: Any) -> Settings:
    return _plain_tags(calculator) | dict(_custom_tags(calculator))


def _plain_tags(calculator: Any) -> Settings:
    tables = (getattr(calculator, f"{name}_params") for name in _TABLES)
    return {key.lower(): _value(x) for table in tables for key, x in table.items() if x is not None}


def _custom_tags(calculator: Any) -> Iterator[tuple[str, Any]]:
    """A custom value is written as it is, so it may hold a comment or further tags."""
    for key, value in calculator.input_params["custom"].items():
        line = re.split("[#!]", f"{key} = {value}")[0] if value is not None else ""
        for name, text in re.findall(r"([\w/]+) *=([^;]*)", line):
            yield name.lower(), _value(text)


def _value(value: Any) -> Any:
    """A tag's value in one form, whether it came as the text of an INCAR or from Python."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        words = re.sub(r"(\d+)\*(\S+)", lambda x: f"{x[2]} " * int(x[1]), value).split()
        if len(words) != 1:
            return _value(words)
        if re.fullmatch(r"\.?(t|true|f|false)\.?", value := words[0], re.IGNORECASE):
            return "t" in value.lower()
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, list | tuple):
        return _value(value[0]) if len(value) == 1 else [_value(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_charge(calculator: Any, question: Question) -> None:
    electrons = _incar(calculator).get("nelect")
    if electrons is not None and question.charge is not None:
        calculator.initialize(question.atoms)
        used = calculator.default_nelect_from_ppp() - electrons
        if abs(used - question.charge) > 1e-3:
            raise ValueError(
                f"the charge is to be {question.charge:g}, but NELECT = {electrons:g} makes it {used:g}: "
                "leave out NELECT, and give the parameter charge"
            )


def _check_unsorted_lists(calculator: Any, atoms: Atoms) -> None:
    """ASE sorts the atoms by element, and of the lists by atom only its parameter ``magmom``."""
    symbols, custom = list(atoms.symbols), dict(_custom_tags(calculator))
    if symbols == sorted(symbols, key=symbols.index):
        return
    for tag, value in (
        ("MAGMOM", custom.get("magmom", 0)),
        ("M_CONSTR", _incar(calculator).get("m_constr", 0)),
    ):
        if len(set(np.ravel(value))) > 1:
            raise ValueError(
                f"{tag} is a list by atom, and would not follow the atoms when ASE sorts them by element: "
                "sort the structure by element yourself, and the list with it"
            )


def _check_spin(tags: Settings, question: Question) -> None:
    moments, fixed = question.atoms.get_initial_magnetic_moments(), tags.get("nupdown", -1)
    if fixed >= 0 and question.spin is not None and abs(fixed - question.spin) > 1e-3:
        raise ValueError(f"the spin is to be {question.spin:g}, but the INCAR has NUPDOWN = {fixed:g}")
    if tags.get("lnoncollinear") or tags.get("lsorbit"):
        return
    polarised = tags.get("ispin", 2 if moments.any() or "magmom" in tags else 1) == 2
    if not polarised and (spin := question.spin or max(fixed, 0)):
        raise ValueError(f"VASP takes no notice of the spin {spin:g} unless you set ispin=2")
    if polarised and moments.ndim > 1 and "magmom" not in tags:
        raise ValueError("the initial magnetic moments are vectors, which need lnoncollinear=True")


VASP = _Vasp(
    charge=("charge", "net_charge"),
    unpaired=("nupdown",),
    open_shell={"ispin": 2},
    moments="guess",
    hidden_charge="^nelect=",
    incidental=r"i?algo|[ab]mix(_mag)?|amin|imix|maxmix|nelm(in|dl)|lplane|lscalapack|lorbit|nwrite|system"
    r"|isif|ibrion|nsw|potim|laechg|lvtot|lvhar|lelf",
    by_element="^(ldau[ulj]|ropt|zval|vdw_(c6|c6au|r0|r0au|alpha))=",
    by_atom=r"^(magmom|m_constr|setups\.\d+)=",
    moves=r"\A(?![\s\S]*^(ibrion=-1|interactive=t))[\s\S]*^nsw=[1-9]",
    unfit={
        "^ml_lmlff=t": "with ML_LMLFF the values may come from VASP's own force field, and not from DFT",
        "^net_charge=": "ASE does not pass net_charge on to VASP: give the parameter charge in its place",
    },
    flags={"stress": Flag(r"^isif=[2-9]|\A(?![\s\S]*^(isif=|lhfcalc=t|ibrion=0))", "set isif=2")},
    output="OUTCAR",
    more_outputs=("vasprun.xml",),
    stays_running="^interactive=t",
    geometry=("vasprun.xml", "vasp-xml"),
    own_cut=True,
    noise="Magnetic moment data not written",
    restart=("WAVECAR", "CHGCAR"),
    restarts_unasked=True,
    asks_restart="^(istart=[1-3]|icharg=1)$",
)
