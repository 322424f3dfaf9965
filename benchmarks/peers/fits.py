"""Fits of the contenders, each in a process of its own, cached with what they cost."""

import json
import subprocess
import sys

from ase.io import write
from filelock import FileLock
from measure import run_process
from results import EDITED, HERE, commit

from peers.sets import SETS


class Fit:
    """One method's model of one data set. It is fitted now, unless the same commit has fitted it before.

    ``record`` has the fit's settings, its cost and its errors on the test structures.
    """

    def __init__(self, method, name, options):
        train, test = SETS[name].load(options)
        self.method = method
        self.folder = options.cache / name / method
        self._seconds = 0 if options.quick else 2
        if method == "ours":
            self._program = [sys.executable, HERE / "peers" / "ours.py"]
            code = commit("../ase_decaf", "peers/ours.py", "peers/sets.py")
        else:
            self._program = [options.peers.absolute() / "bin" / "python", HERE / "peers" / "others.py"]
            code = commit("peers/others.py", "peers/requirements.txt", "peers/sets.py")
            if not self._program[0].exists():
                raise ValueError(f"{self._program[0]} is missing: run `make benchmark-env`, or give --peers")
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / "record.json"
        with FileLock(self.folder / "lock"):
            if not path.exists() or code.endswith(EDITED) or json.loads(path.read_text())["code"] != code:
                path.unlink(missing_ok=True)
                path.write_text(json.dumps({"code": code, "record": self._fit(train, test)}))
            self.record = json.loads(path.read_text())["record"]

    def time(self):
        """The seconds of a step by each of the method's calculators, and the mean number of ``atoms``."""
        return self._run("time", "--seconds", self._seconds)[0]

    def _run(self, command, *more):
        """The contender's answer to a command, and what its process cost."""
        log = self.folder / f"{command}.log"
        try:
            with log.open("w") as stream:
                cost = run_process([*self._program, command, self.method, self.folder, *more], stream)
        except subprocess.CalledProcessError:
            raise RuntimeError(f"{log.read_text()[-2000:]}\n{self.method} failed: see {log}") from None
        return json.loads((self.folder / f"{command}.json").read_text()), cost

    def _fit(self, train, test):
        print(f"Fitting in {self.folder}", flush=True)
        write(self.folder / "train.xyz", train)
        write(self.folder / "test.xyz", test)
        answer, cost = self._run("fit")
        made = {"structures": len(train), "cpu_s": cost["cpu"], "memory_gb": cost["memory"]}
        return answer | made | self._run("errors")[0]
