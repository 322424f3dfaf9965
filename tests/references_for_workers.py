"""EMT with a habit, for the tests of parallel work. Workers import this file, so it needs only ASE."""

import os
import subprocess
import time
from pathlib import Path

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
