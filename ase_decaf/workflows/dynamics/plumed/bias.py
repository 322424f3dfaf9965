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

from ase_decaf.workflows.dynamics.integrators import Integrator
from ase_decaf.workflows.dynamics.plumed.files import ANEW, COPY, LOG, Files
from ase_decaf.workflows.dynamics.plumed.history import History
from ase_decaf.workflows.dynamics.plumed.kernel import find_kernel
from ase_decaf.workflows.dynamics.settings import Settings

NOTE = "plumed"  # in a snapshot's ``info``: the bias's energy, forces and stress, and the sizes of its files
_SAME = 1e-3  # eV, eV/Å and as a share. Hills are read back with fewer digits than they were laid with.
_OPEN = 1e3  # PLUMED's cell is periodic in all directions or none, so an open one is made so much longer.


class Bias:
    """PLUMED on the input at ``path``. ``start`` it, and then let it ``act_on`` every step."""

    def __init__(self, path: str | os.PathLike[str], folder: Path) -> None:
        self.path, self._folder = Path(path).expanduser(), folder
        self.files, self._kernel = Files(self.path, folder), find_kernel()
        self._needs_stress = False
        self._history: History | None = None
        self.has_ended = False  # An input can end the run, as COMMITTOR does.
        self._process: subprocess.Popen[bytes] | None = None
        self._said = tempfile.TemporaryFile()  # noqa: SIM115

    def start(self, atoms: Atoms, settings: Settings, last: Atoms | None, interval: int) -> None:
        """Read the input, and take up the run after its ``last`` snapshot, with the very same bias.

        PLUMED's own restart reads hills back, and little else. So unless it is known to restore all of this
        input, PLUMED starts afresh and is taken through the run's steps again.
        """
        self._needs_stress = settings.ensemble == "npt"
        remembering = [action.name for action in self.files.actions if not action.restarts_whole]
        self._history = (
            History(self._folder, len(atoms), interval) if remembering and not self.files.walkers else None
        )
        if last is None:
            self._begin(atoms, settings)
        elif not remembering:
            self._restart(last, settings)
        elif self._history and self._history.reaches(last.info["step"]):
            self._replay(self._history, last, settings)
        else:
            raise ValueError(
                f"this run cannot be resumed: PLUMED's restart may not restore all of this {remembering[0]}, "
                f"and {'it has other walkers' if self.files.walkers else 'its steps were not kept'}. "
                f"So {ANEW}"
            )

    def act_on(self, snapshot: Atoms, integrator: Integrator, step: int, is_first: bool) -> None:
        """Note the bias in the snapshot of a step just made, and add its forces to the end of that step."""
        atoms, values = integrator.atoms, snapshot.calc.results
        if self._history:
            self._history.keep(step, atoms, values["energy"])
        snapshot.info[NOTE] = self._calculate(atoms, step, values) | {"sizes": self.files.sizes()}
        if not is_first:
            integrator.add_forces(with_bias(snapshot).get_forces(md=True) - snapshot.get_forces(md=True))
            snapshot.set_momenta(atoms.get_momenta(), apply_constraint=False)

    def _begin(self, atoms: Atoms, settings: Settings) -> None:
        self.files.fetch()
        self._launch(atoms, settings, restart=False)
        # What would fail at the first step does so before any call. The energy is not known yet.
        if all(action.name != "ENERGY" for action in self.files.actions):
            self._calculate(atoms, 0, _blank(atoms, 0.0), "performCalcNoUpdate")

    def _replay(self, history: History, last: Atoms, settings: Settings) -> None:
        atoms, count = last.copy(), last.info["step"] + 1
        with self.files.set_aside(last.info[NOTE]["sizes"]):
            try:
                for step, (energy, atoms.cell, atoms.positions) in enumerate(history.steps(count)):
                    if step == 0:
                        self._begin(atoms, settings)
                    values = last.calc.results if step == count - 1 else _blank(atoms, energy)
                    found = self._calculate(atoms, step, values)
                self._require_same(found, last)
            except BaseException:
                self._end()  # It must not write to the old outputs once they are back.
                raise

    def _restart(self, last: Atoms, settings: Settings) -> None:
        """PLUMED lays no hill on its first step, so that is a repeat of the last, whose output is dropped."""
        step, sizes = last.info["step"], last.info[NOTE]["sizes"]
        self.files.cut(sizes)
        self._launch(last, settings, restart=True)
        found = self._calculate(last, step, last.calc.results)
        self.files.cut(sizes)
        paces = [int(float(x.keywords["PACE"])) for x in self.files.actions if x.has_hills]
        if not self.files.walkers and all(step % pace for pace in paces):  # Else new hills have come since.
            self._require_same(found, last)

    def _require_same(self, found: dict[str, Any], last: Atoms) -> None:
        known = last.info[NOTE]
        if not all(
            np.allclose(found[name], known[name], rtol=_SAME, atol=_SAME) for name in ("energy", "forces")
        ):
            raise ValueError(
                f"this run cannot be resumed: its bias was {known['energy']:.4f} eV at the last step, and "
                f"PLUMED now finds {found['energy']:.4f} eV or other forces. Restore any file that has "
                f"changed, or {ANEW}"
            )

    def _launch(self, atoms: Atoms, settings: Settings, restart: bool) -> None:
        self.files.write_input()
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("engine.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._said,
            cwd=self._folder,
            env={"PLUMED_MAXBACKUP": "-1"} | os.environ | {"PLUMED_KERNEL": self._kernel},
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
                ("setRestart", int(restart)),
                ("setLogFile", LOG),
                ("setPlumedDat", COPY),
                ("init",),
            ]
        )
        self.files.watch()

    def _calculate(
        self, atoms: Atoms, step: int, values: dict[str, Any], how: str = "performCalc"
    ) -> dict[str, Any]:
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
            raise ValueError(f"PLUMED's forces for {self.path} are NaN or infinite")
        note = {"energy": float(energy), "forces": forces - values["forces"]}
        return note | (
            {"stress": full_3x3_to_voigt_6_stress(biased_virial - virial) / volume} if volume else {}
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._said:
            self._end()

    def _end(self) -> None:
        if self._process is not None:
            self._process.communicate()  # At the end of its input, PLUMED writes its last files.
            self._process = None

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
            raise ValueError(f"PLUMED cannot run {self.path}: {why} (see {self._folder / LOG})")
        return answer


def _blank(atoms: Atoms, energy: float) -> dict[str, Any]:
    """Values for a step whose forces are not wanted."""
    return {"energy": energy, "forces": np.zeros((len(atoms), 3)), "stress": np.zeros(6)}


def with_bias(snapshot: Atoms) -> Atoms:
    """A copy whose results are those that move the atoms. A snapshot's own never hold the bias."""
    biased, note = snapshot.copy(), snapshot.info[NOTE]
    results = {name: value + note.get(name, 0.0) for name, value in snapshot.calc.results.items()}
    biased.calc = SinglePointCalculator(biased, **results)
    return biased
