"""Fits of the contenders, each in a process of its own, cached with what they cost."""

import hashlib
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from ase.io import write
from measure import run_process

HERE = Path(__file__).resolve().parent
CACHE = HERE.parent / "build" / "benchmarks"
NAMES = {"ours": "ase-decaf", "sgdml": "sGDML", "gap": "GAP"}


@dataclass
class Fit:
    method: str
    folder: Path
    threads: int
    python: Path | None = None  # of the peers' environment

    def make(self, train, test, refit=False):
        """Fit unless the cache has it. Returns the fit's settings, frames, threads, cost and errors."""
        record = self.folder / "record.json"
        if refit or not record.exists():
            print(f"Fitting {NAMES[self.method]} in {self.folder}", file=sys.stderr, flush=True)
            self.folder.mkdir(parents=True, exist_ok=True)
            record.unlink(missing_ok=True)
            write(self.folder / "train.xyz", train)
            write(self.folder / "test.xyz", test)
            answer, cost = self.run("fit")
            made = {**answer, **cost, "frames": len(train), "threads": self.threads, "source": self.source()}
            record.write_text(json.dumps({**made, "errors": self.run("errors")[0]}))
        made = json.loads(record.read_text())
        if made["source"] != self.source():
            print(f"{self.folder} was fitted by other code than today's: see --refit", file=sys.stderr)
        return made

    def run(self, command):
        """The contender's answer to a command, and what its process cost."""
        program = (
            [sys.executable, HERE / "ours.py"] if self.method == "ours" else [self.python, HERE / "peers.py"]
        )
        log = self.folder / f"{command}.log"
        try:
            with log.open("w") as stream:
                cost = run_process([*program, command, self.method, self.folder], self.threads, stream)
        except subprocess.CalledProcessError:
            raise SystemExit(f"{log.read_text()[-2000:]}\n{NAMES[self.method]} failed: see {log}") from None
        return json.loads((self.folder / f"{command}.json").read_text()), cost

    def source(self):
        """A digest of the code behind our model. The peers' versions are pinned."""
        if self.method != "ours":
            return None
        package = HERE.parent / "ase_decaf"
        files = sorted([*package.glob("fingerprint/*.py"), *package.glob("model/*.py")])
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
