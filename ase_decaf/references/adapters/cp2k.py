"""CP2K."""

from typing import Any

from ase_decaf.references.adapters.adapter import Adapter, Flag
from ase_decaf.references.adapters.inputs import Settings


class _Cp2k(Adapter):
    def in_one_form(self, settings: Settings) -> Settings:
        """The input's text as nested tables."""
        if not settings.get("inp"):
            return settings
        from ase.calculators.cp2k import parse_input

        return settings | {"inp": _as_table(parse_input(settings["inp"]))}


def _as_table(section: Any) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for line in section.keywords:
        key, *words = line.lower().split()
        if not key.startswith("#"):
            table[key] = " ".join([*table.get(key, "").split(), *words]) or "true"
    for inner in section.subsections:
        key = f"{inner.name} {inner.params or ''}".strip().lower()
        while key in table:
            key += "'"
        # An empty section, such as &PBE, may switch something on.
        table[key] = _as_table(inner) or ({} if key in ("force_eval", "dft", "scf", "qs") else "true")
    return table


CP2K = _Cp2k(
    charge=("charge", "inp.force_eval.dft.charge"),
    multiplicity=("multiplicity", "inp.force_eval.dft.multiplicity", "inp.force_eval.dft.multip"),
    open_shell={"uks": True},
    incidental=r"stress_tensor|auto_write|set_pos_file|global|(print|mixing|ot|diagonalization|outer_scf)"
    r"( .*)?|scf_guess|wfn_restart_file_name|extrapolation\w*|ignore_convergence_failure",
    flags={"stress": Flag("stress_tensor=(true|anal|num)", "set stress_tensor=True")},
    output="{prefix}.out",
    appends=True,
    failed="SCF run NOT converged|SCF not converged|loop FAILED|Leaving inner SCF",
    recovered="SCF run converged|outer SCF loop converged",
    file_keys=("basis_set_file", "potential_file"),
    stays_running=r"\A",
)
