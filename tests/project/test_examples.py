"""Every example runs in its quick form, and so does the README's Python code."""

import re
import subprocess
import sys

import pytest
from conftest import ROOT

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def run(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_runs_and_writes_only_to_its_output_folder(script, tmp_path):
    printed = run(tmp_path, script, "--quick", "--output", tmp_path / "output")
    assert [path.name for path in tmp_path.iterdir()] in ([], ["output"])
    assert printed.strip() or any(tmp_path.glob("output/*"))


@pytest.mark.parametrize("page", ["README.md", "docs/gpytorch.md"])
def test_the_code_of_a_page_runs(page, tmp_path):
    """The blocks run in order as one script, as they would for a reader who pastes them."""
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert blocks
    (tmp_path / "page.py").write_text("\n".join(blocks), encoding="utf-8")
    run(tmp_path, "page.py")
