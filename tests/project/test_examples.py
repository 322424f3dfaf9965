"""Every example gives the right result in its quick form, and the README's Python code runs."""

import re
import subprocess
import sys

import pytest
from conftest import ROOT

pytestmark = pytest.mark.slow

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
# For each example: what stands before a number that it prints, and the range in which that must lie.
RESULTS = {
    "explore_in_parallel": [("new trajectory:", 0, 2)],
    "infrared_md": [("strongest band is at", 3550, 3850), ("steps took", 2, 30)],
    "ipi_client": [("second half:", 0.08, 0.18), ("forces for", 2, 15), ("Mean dipole:", 2.0, 2.6)],
    "md_on_the_fly": [
        (r"\n +20 +\d+ +\S+", 0, 0.1),
        (r"\n +20", 2, 12),
    ],  # the last true error, and the calls
    "neb": [("barrier is", 0.42, 0.44)],
    "paper_benzene": [("zero forces give", 500, 600), ("H: MAE", 0, 250)],
    "paper_descriptors": [("DECAF paper, L2", 0.85, 0.95), ("under rotation:", 0, 0.01)],
    "paper_distances": [("bell weight, tent scaling", 0, 1e-3), ("constant weight, no scaling", 0.5, 1)],
    "paper_minisum": [(r"Tetrahedron +10.6", 5, 21)],  # within twice the paper's count
    "paper_nitrogen": [(r"tent scaling +5 +\S+", 0, 0.4)],  # the RMS error of forces of several eV/Å
    "paper_water": [
        (r"\(1/cm\) 0 +\S+", 1590, 1615),
        (r"\(1/cm\) 2 +\S+", 3915, 3930),
        (r"\(D\) +\S+", 2.15, 2.17),
    ],
    "paper_zundel": [("10 labels: RMS error", 0, 5)],
    "relax": [("lattice constant is", 3.588, 3.592)],
    "vibrations": [(r"calls\n", 1536, 1544), ("zero-point energy", 0.547, 0.549)],
}


def run(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_is_right_and_writes_only_to_its_output_folder(script, tmp_path):
    printed = run(tmp_path, script, "--quick", "--output", tmp_path / "output")
    assert [path.name for path in tmp_path.iterdir()] in ([], ["output"])
    for before, low, high in RESULTS[script.stem]:
        found = re.search(rf"{before} +([\d.]+(?:e-\d+)?)", printed)
        assert found and low <= float(found[1]) <= high, printed


@pytest.mark.parametrize("page", ["README.md", "docs/gpytorch.md"])
def test_the_code_of_a_page_runs(page, tmp_path):
    """The blocks run in order as one script, as they would for a reader who pastes them."""
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert blocks
    (tmp_path / "page.py").write_text("\n".join(blocks), encoding="utf-8")
    run(tmp_path, "page.py")
