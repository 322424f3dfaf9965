"""Quantum ESPRESSO."""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import create_units

from ase_decaf.references.adapters.adapter import Adapter, Flag, Results
from ase_decaf.references.adapters.inputs import Settings, flattened, input_has, refuse_slips, require_known
from ase_decaf.support.fortran import last, last_number

_ARGUMENTS = (
    *("input_data", "pseudopotentials", "kspacing", "kpts", "koffset", "crystal_coordinates"),
    *("additional_cards", "rescale_magmom_fac"),
)
ENERGY = r"^!+ +total energy += +(\S+) Ry"
_RYDBERG = create_units("2006")["Ry"]  # The value with which ASE reads this code.


class _Espresso(Adapter):
    def in_one_form(self, settings: Settings) -> Settings:
        """The keywords without their sections."""
        keywords = {key: value for key, value in settings.items() if key not in _ARGUMENTS}
        keywords = dict(settings.get("input_data") or {}) | keywords
        flat = {path.rpartition(".")[2]: value for path, value in flattened(keywords)}
        return {key: settings[key] for key in _ARGUMENTS if key in settings} | {"input_data": flat}

    def known_keys(self, kind: Any, parameters: Settings) -> bool:
        from ase.io.espresso_namelist.keys import ALL_KEYS

        sections = {name.lower(): {key.lower() for key in keys} for name, keys in ALL_KEYS["pw"].items()}
        keywords = set().union(*sections.values())
        require_known(parameters, {*_ARGUMENTS, *keywords}, "parameter")
        for key, value in parameters.get("input_data", {}).items():
            if isinstance(value, dict):
                require_known([key.lower()], sections, "section of input_data")
                require_known(map(_without_index, value), sections[key.lower()], f"keyword in &{key}")
            else:
                require_known([_without_index(key)], keywords, "keyword in input_data")
        return True

    def takes_no_text(self, kind: Any, key: str) -> bool:
        return key.rpartition(".")[2] not in ("title", "prefix", "outdir", "pseudo_dir")

    def check_input(self, calculator: Any, settings: Settings) -> None:
        """ASE leaves out of the input any keyword that stands in no section and that it does not know."""
        from ase.io.espresso_namelist.keys import ALL_KEYS

        given = {**(calculator.parameters.get("input_data") or {}), **calculator.parameters}
        loose = [_without_index(key) for key, value in given.items() if not hasattr(value, "keys")]
        refuse_slips(
            loose, " ".join([*_ARGUMENTS, *(key for keys in ALL_KEYS["pw"].values() for key in keys)])
        )

    def unconverged(self, text: str, header: str | None = None) -> bool:
        """With scf_must_converge off, pw.x says that it has converged whether it has or not."""
        if super().unconverged(text):
            return True
        threshold = re.search(r"convergence threshold += +(\S+)", header or text)
        energy = last(ENERGY, text)
        accuracy = energy and re.search(r"estimated scf accuracy +< +(\S+)", text[energy.end() :][:200])
        return bool(threshold and accuracy and float(accuracy[1]) > 1.05 * float(threshold[1]) + 1e-8)

    def energies(self, text: str) -> Results:
        """A hybrid functional has an energy for each round of exact exchange, and only the last counts."""
        energy = last_number(ENERGY, text) if "\n!!" in text else None
        return {} if energy is None else dict.fromkeys(("energy", "free_energy"), energy * _RYDBERG)

    def dipole(self, printed: np.ndarray, text: str, atoms: Atoms, charge: float) -> None:
        """It computes one component, and ASE takes the others for zero."""

    def dipole_gap(self, settings: Settings, across: list[int]) -> str | None:
        if len(across) > 1:
            return "pw.x computes at most one component of it"
        is_set = all(input_has(settings, pattern) for pattern in ("dipfield=.?t", f"edir={across[0] + 1}"))
        return None if is_set else f"pw.x needs tefield with eamp=0, dipfield and edir={across[0] + 1} for it"

    def moment(self, calculator: Any, text: str) -> float | None:
        return last_number(r"total magnetization\s*=\s*(\S+)", text)


def _without_index(keyword: str) -> str:
    return keyword.partition("(")[0].lower()


ESPRESSO = _Espresso(
    charge=("input_data.tot_charge",),
    unpaired=("input_data.tot_magnetization",),
    open_shell={"input_data.nspin": 2},
    moments="guess",
    incidental=r"calculation|tprnfor|tstress|starting(wfc|pot)|disk_io|restart_mode|wf_collect|wfcdir|title"
    r"|pseudo_dir|iprint|max_seconds|mixing_\w+|diago\w+|scf_must_converge|crystal_coordinates",
    moves=r"calculation=(vc-)?(relax|md)",
    by_element=r"^input_data\.(starting_\w+|hubbard_\w+|angle[12]|london_\w+)\(",
    by_atom=r"^input_data\.hubbard_v\(|^additional_cards=.*\bv \S+-\d[spdf] ",
    # tefield alone gives a field of 0.001 a.u. The correction for a slab's dipole needs it, with eamp = 0.
    field_input=r"\A(?![\s\S]*\.eamp=[-+]?0*\.?0*$)[\s\S]*\.tefield=.?t|\.gate=.?t",
    unfit={"calculation=(nscf|bands)": "its calculation is not self-consistent: set it to scf"},
    flags={
        "forces": Flag("(tprnfor|tstress)=.?t", "set tprnfor to true in input_data"),
        "stress": Flag("tstress=.?t", "set tstress to true in input_data"),
    },
    output="{outputname}",
    failed="convergence NOT achieved",
    geometry=("{outputname}", "espresso-out"),
    own_cut=True,
    restart=("pwscf.save",),
    asks_restart="starting(wfc|pot)=file|restart_mode=restart",
)
