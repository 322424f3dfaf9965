"""CASTEP. Its adapter has no public names for its settings or its files."""

from pathlib import Path
from typing import Any

from ase_decaf.references.adapters.adapter import Adapter, Flag, Results
from ase_decaf.support.fortran import last_number


class _Castep(Adapter):
    def parameters(self, calculator: Any) -> Any:
        options = calculator.param._options | calculator.cell._options  # noqa: SLF001
        return {key: option.value for key, option in options.items() if option.value is not None}

    def path(self, calculator: Any, name: str) -> Path:
        return Path(calculator._directory, name.format(prefix=calculator._label))  # noqa: SLF001

    def energies(self, text: str) -> Results:
        """The forces include the dispersion correction, which ASE leaves out of the energies."""
        if (energy := last_number(r"Dispersion corrected final energy.*= *(\S+)", text)) is None:
            return {}
        return {
            "energy": last_number(r"dispersion corrected est\. 0K energy.*= *(\S+)", text, energy),
            "free_energy": last_number(r"Dispersion corrected final free energy.*= *(\S+)", text, energy),
        }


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
    failed="has not reached the groundstate|electronic minimisation did not converge",
    open_keys=True,
    restart=("{prefix}.check",),
    asks_restart="^(reuse|continuation)=",
)
