"""CASTEP. Its adapter has no public names for its settings or its files."""

from pathlib import Path
from typing import Any

from ase_decaf.references.adapters.adapter import Adapter, Flag, Results
from ase_decaf.support.fortran import last, numbers

_FREE = ("Dispersion corrected final free energy", "Dispersion corrected final energy", "Final free energy")
_COLD = (r"dispersion corrected est\. 0K energy", "Dispersion corrected final energy", r"NB est\. 0K energy")


class _Castep(Adapter):
    def parameters(self, calculator: Any) -> Any:
        options = calculator.param._options | calculator.cell._options  # noqa: SLF001
        return {key: option.value for key, option in options.items() if option.value is not None}

    def path(self, calculator: Any, name: str) -> Path:
        return Path(calculator._directory, name.format(prefix=calculator._label))  # noqa: SLF001

    def energies(self, text: str) -> Results:
        """The forces include the dispersion correction, which ASE leaves out of the energies."""
        printed = printed_energies(text) if "Dispersion corrected" in text else {}
        return {key: size for key, (size, unit) in printed.items() if unit == "eV"}


def printed_energies(text: str) -> dict[str, tuple[float, str]]:
    """``energy`` and ``free_energy`` with their units. Of each one's names, the first printed counts."""
    found = {}
    for key, names in ("energy", _COLD), ("free_energy", _FREE):
        lines = (last(rf"{name}.*= *(\S+) +(\S+)", text) for name in (*names, "Final energy"))
        if line := next(filter(None, lines), None):
            found[key] = float(numbers(line[1], 1)[0]), line[2]
    return found


CASTEP = _Castep(
    charge=("charge",),
    unpaired=("spin",),
    open_shell={"spin_polarized": True, "spin_fix": -1},
    moments="guess",
    hidden_state="^n(electrons|up|down)=",
    incidental=r"max_scf_cycles|mixing_scheme|mix_\w+|opt_strategy\w*|iprint|write_\w+|reuse|continuation"
    r"|calculate_stress|num_dump_cycles|data_distribution|comment|run_time",
    moves=r"^task=\W*(geom|molec|trans)",
    flags={"stress": Flag("^calculate_stress=t", "set calculate_stress=True")},
    output="{prefix}.castep",
    appends=True,
    failed="has not reached the groundstate|Current total energy|electronic minimisation did not converge",
    open_keys=True,
    restart=("{prefix}.check",),
    asks_restart="^(reuse|continuation)=",
)
