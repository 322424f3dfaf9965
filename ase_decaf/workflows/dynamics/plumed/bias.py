"""The bias as a run sees it. It is no part of the calculator, and so can never get into a label."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from ase_decaf.workflows.dynamics.integrators import Settings
from ase_decaf.workflows.dynamics.plumed.files import LOG, Files
from ase_decaf.workflows.dynamics.plumed.kernel import find_kernel

NOTE = "plumed"  # in a snapshot's ``info``: the bias's energy, forces and stress, and the sizes of its files
_OPEN = 1e3  # PLUMED's cell is periodic in all directions or none, so an open one is made so much longer.


class Bias:
    """PLUMED on the input at ``path``. ``start`` it, and then ``apply`` it at every step."""

    def __init__(self, path: str | os.PathLike[str], folder: Path) -> None:
        self._path, self._folder = Path(path).expanduser(), folder
        self.files, self._kernel = Files(self._path, folder), find_kernel()
        self._needs_stress = False
        self.has_ended = False  # An input can end the run, as COMMITTOR does.
        self._process: subprocess.Popen[bytes] | None = None
        self._said = tempfile.TemporaryFile()  # noqa: SIM115

    def start(self, atoms: Atoms, settings: Settings, last: Atoms | None) -> None:
        """Read the input, and take up the run after its ``last`` snapshot."""
        sizes = None if last is None else last.info[NOTE]["sizes"]
        name, self._needs_stress = self.files.prepare(sizes), settings.ensemble == "npt"
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("engine.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._said,
            cwd=self._folder,
            env=os.environ | {"PLUMED_KERNEL": self._kernel},
        )
        self._exchange(
            [
                ("setMDEngine", "ase-decaf"),
                ("setMDEnergyUnits", units.mol / units.kJ),
                ("setMDLengthUnits", 1 / units.nm),
                ("setMDTimeUnits", 1e-3),
                ("setNatoms", len(atoms)),
                ("setTimestep", settings.timestep),
                ("setKbT", units.kB * settings.temperature),
                ("setRestart", int(last is not None)),
                ("setLogFile", LOG),
                ("setPlumedDat", name),
                ("init",),
            ]
        )
        self.files.watch()
        if last is None or sizes is None:  # What would fail at the first step does so before any call.
            blank = {"energy": 0.0, "forces": np.zeros((len(atoms), 3)), "stress": np.zeros(6)}
            self.apply(atoms, 0, blank, "performCalcNoUpdate")
        else:  # PLUMED lays no hill on its first step, so that is a repeat, whose output is dropped.
            self.apply(last, last.info["step"], last.calc.results)
            self.files.cut(sizes)

    def apply(
        self, atoms: Atoms, step: int, values: dict[str, Any], how: str = "performCalc"
    ) -> dict[str, Any]:
        """The note for a snapshot, from its unbiased ``values``. A bias on the energy needs those."""
        volume = atoms.cell.volume if self._needs_stress else 0.0
        virial = volume * voigt_6_to_full_3x3_stress(values["stress"]) if volume else np.zeros((3, 3))
        cell = atoms.cell.complete().array * np.where(atoms.pbc, 1.0, _OPEN * atoms.pbc.any())[:, None]
        given = {
            "setStep": step,
            "setBox": cell,
            "setPositions": atoms.positions,
            "setMasses": atoms.get_masses(),
            **({"setCharges": atoms.get_initial_charges()} if atoms.has("initial_charges") else {}),
            "setEnergy": float(values["energy"]),
            "setForces": np.ascontiguousarray(values["forces"]),
            "setVirial": np.ascontiguousarray(virial),
        }
        energy, forces, biased_virial, self.has_ended = self._exchange((given, how))
        if not np.isfinite(forces).all():
            raise ValueError(f"PLUMED's forces for {self._path} are NaN or infinite")
        note = {"energy": float(energy), "forces": forces - values["forces"], "sizes": self.files.sizes()}
        return note | (
            {"stress": full_3x3_to_voigt_6_stress(biased_virial - virial) / volume} if volume else {}
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._said:
            if self._process is not None:
                self._process.communicate()  # At the end of its input, PLUMED writes its last files.

    def _exchange(self, request: Sequence[Any]) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        answer: Any = ""
        with suppress(OSError, EOFError):
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            answer = pickle.load(self._process.stdout)
        if isinstance(answer, str):
            self._said.seek(0)
            why = answer or self._said.read().decode(errors="replace")[-1000:] or "it ended without a word"
            why = " ".join(re.sub(r"(?m)^\(\S+:\d+\) .*$", "", why).split())  # less the place in its source
            raise ValueError(f"PLUMED cannot run {self._path}: {why} (see {self._folder / LOG})")
        return answer


def with_bias(snapshot: Atoms) -> Atoms:
    """A copy whose results are those that move the atoms. A snapshot's own never hold the bias."""
    biased, note = snapshot.copy(), snapshot.info[NOTE]
    results = {name: value + note.get(name, 0.0) for name, value in snapshot.calc.results.items()}
    biased.calc = SinglePointCalculator(biased, **results)
    return biased
