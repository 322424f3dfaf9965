"""Every benchmark runs at toy size, records the figures that the manual needs, and fills its table."""

import json
import math
import re
import subprocess
import sys

import pytest
from ase.build import bulk, molecule
from ase.io import write
from conftest import ROOT, labelled

pytestmark = pytest.mark.benchmarks

FOLDER = ROOT / "benchmarks"
RECORDED = json.loads((FOLDER / "results.json").read_text(encoding="utf-8"))
BENCHMARKS = sorted({name.split("/")[0] for name in RECORDED})
# Where cases differ only in their data and each is slow, these stand for the rest.
SOME_CASES = {
    "field": ["paracetamol", "pt_surface", "particle"],
    "ahead": ["particle-budget", "particle-workers"],
    "pieces": ["slab"],
    "unattended": ["molecule"],
    "dft": ["ethanol-baseline"],
    "vib": ["co2"],
    "neb": ["substitution"],
    "elastic": ["alloy"],
    "accuracy": ["silicon-part"],
    "peers": ["aspirin", "silicon"],
    "speed": ["aspirin"],
    "peer-speed": ["platinum"],
}
# A toy run may be too short to state its error, to find a low mode, or to reach a saddle.
MAY_BE_BLANK = {"stated", "low", "frequency"}
PEERS = ROOT / ".venv-peers"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Stand-ins for the public data sets, under their names."""
    folder = tmp_path_factory.mktemp("data")
    crystal = labelled(bulk("Cu", cubic=True), 4, "emt")
    water = molecule("H2O", vacuum=2.0, pbc=True)
    sets = {
        "rmd17_aspirin": labelled(molecule("H2O"), 4),
        "mlearn_Si": crystal,
        "mlearn_Cu": crystal,
        "water64": labelled(water, 4, "emt"),
    }
    for stem, frames in sets.items():
        write(folder / f"{stem}_train.xyz.gz", [frames[0]] + [frames[1]] * 12)  # Some sets take every 12th.
        write(folder / f"{stem}_test.xyz.gz", frames[2:])
    return folder


def output_of(script, *words):
    done = subprocess.run([sys.executable, FOLDER / script, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def leaves(value, key=None):
    """Each plain value in an entry, with the key that it stands under."""
    if isinstance(value, dict):
        for name, part in value.items():
            yield from leaves(part, name)
    elif isinstance(value, list):
        for part in value:
            yield from leaves(part, key)
    else:
        yield key, value


@pytest.mark.parametrize("benchmark", BENCHMARKS)
def test_a_benchmark_runs_at_toy_size(benchmark, data, tmp_path):
    if benchmark.startswith("peer") and not PEERS.exists():
        pytest.skip("the peers are not installed: make benchmark-env")
    some = [f"{benchmark}/{case}" for case in SOME_CASES.get(benchmark, [])]
    output_of("run.py", *(some or [benchmark]), "--quick", "--cache", tmp_path, "--data", data)

    path = tmp_path / "quick" / "results.json"
    entries = json.loads(path.read_text(encoding="utf-8"))
    assert set(entries) == set(some or [name for name in RECORDED if name.startswith(f"{benchmark}/")])
    for name, entry in entries.items():
        for key, value in leaves(entry["values"]):
            is_blank = value is None and key in MAY_BE_BLANK
            assert is_blank or isinstance(value, str) or math.isfinite(value), f"{key} of {name}"

    tables = output_of("report.py", "--show", path)
    assert re.search(rf"^Command: `.* {benchmark}[ `].*Hardware", tables, re.MULTILINE), tables
    assert re.search(r"^\|---.*\n(\|.*)?\| [\d.,]+ \|", tables, re.MULTILINE), tables
