"""EMT with a habit, for the tests of parallel work. Workers import this file, so it needs only ASE."""

import os
import subprocess
import time
from pathlib import Path

import numpy as np
from ase.calculators.calculator import SCFError
from ase.calculators.emt import EMT


class Scripted(EMT):
    """Does what ``atoms.info`` says, around a real EMT calculation.

    ``trace`` is a folder in which each attempt leaves a file named NAME-PID with its two folders. ``gate``
    is a file to wait for. ``habit`` is ``raise``, ``crash`` or ``crash_once``.
    """

    def calculate(self, atoms=None, properties=("energy",), system_changes=()):
        info = atoms.info
        Path(self.directory, "input").touch(exist_ok=False)
        attempts = 0
        if "trace" in info:
            trace = Path(info["trace"])
            (trace / f"{info['name']}-{os.getpid()}").write_text(f"{self.directory}\n{os.getcwd()}")
            attempts = len(list(trace.glob(f"{info['name']}-*")))
        deadline = time.monotonic() + 120
        while "gate" in info and not Path(info["gate"]).exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        habit = info.get("habit")
        if habit == "raise":
            raise RuntimeError("SCF diverged")
        if habit == "crash" or (habit == "crash_once" and attempts == 1):
            os._exit(1)
        super().calculate(atoms, properties, system_changes)


class Smeared(EMT):
    """As a code with smearing: the forces belong to the free energy, and the energy lies above it."""

    GAP = 0.25

    def calculate(self, *args, **kwargs):
        super().calculate(*args, **kwargs)
        self.results["energy"] = self.results["free_energy"] + self.GAP


class Launching(EMT):
    """Starts a code under a shell, notes its process in the file ``atoms.info["note"]``, and waits for it."""

    def calculate(self, atoms=None, properties=("energy",), system_changes=()):
        script = f"(trap '' TERM; exec sleep 100) & echo $! > {atoms.info['note']}; wait"
        subprocess.run(script, shell=True, check=True)


class Moody(EMT):
    """Counts its calls, and at those whose number is in ``habits`` does what that says.

    ``raise`` and ``nan`` fail, and ``fail`` does so on that structure ever after. ``sleep`` hangs in Python,
    and ``launch`` in a program. ``state`` gives another state's energy and forces, and ``energy``, ``forces``
    and ``stress`` spoil only those. ``stale`` repeats the last results.
    """

    def __init__(self, habits=None):
        super().__init__()
        self.habits = habits or {}
        self.asked = []
        self._cursed = set()
        self._last = {}

    def calculate(self, atoms=None, properties=("energy",), system_changes=()):
        self.asked.append(atoms.positions.tobytes())
        habit = self.habits.get(len(self.asked), atoms.info.get("habit"))
        if habit == "fail":
            self._cursed.add(self.asked[-1])
        if habit == "raise" or self.asked[-1] in self._cursed:
            raise SCFError("the SCF did not converge")
        if habit == "sleep":
            time.sleep(600)
        if habit == "launch":
            self.program = subprocess.Popen(["sleep", "600"])
            self.program.wait()
            raise RuntimeError("the program died")
        super().calculate(atoms, properties, system_changes)
        results = self.results
        if habit == "stale":
            results.update(self._last)
        self._last = {name: np.copy(results[name]) for name in ("energy", "free_energy", "forces")}
        if habit == "nan":
            results["forces"][0, 0] = np.nan
        if habit in ("state", "energy"):
            results["energy"] = results["free_energy"] = results["energy"] + 1.0
        if habit in ("state", "forces"):
            off = np.random.default_rng(0).normal(size=(len(atoms), 3))
            off -= off.mean(axis=0)
            results["forces"] = results["forces"] + 0.5 * off / np.linalg.norm(off, axis=1).max()
        if habit == "stress":
            results["stress"] = results["stress"] + 0.05
