"""The manual's names exist, its links resolve, its how-tos run, and its tables are the measured ones."""

import ast
import importlib
import pkgutil
import re
import subprocess
import sys

import pytest
from conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
OWNERS = {
    "ase_decaf": "ase_decaf",
    "workflows": "ase_decaf.workflows",
    "Model": "ase_decaf.Model",
    "Fingerprint": "ase_decaf.Fingerprint",
    "DECAF": "ase_decaf.DECAF",
}
# Other packages that a page imports may be optional, and need not be installed for the tests.
ALWAYS_INSTALLED = ("ase_decaf", "ase", "gpytorch", "numpy", "scipy", "torch")


def text_of(page):
    return page.read_text(encoding="utf-8")


def imported_names(text):
    for language, code in FENCED.findall(text):
        for node in ast.walk(ast.parse(code)) if language == "python" and "import " in code else ():
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def tabled_members(text):
    """Under the heading of a class, the names in the first column of a table of members."""
    for heading, body in re.findall(r"^## `(\w+)`\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL):
        for rows in re.findall(r"^\| Member .*\n((?:\|.*\n)+)", body, re.MULTILINE):
            for cell in re.findall(r"^\|(.*?)\|", rows, re.MULTILINE):
                yield from (f"{heading}.{name}" for name in re.findall(r"`(\w+)(?:\([^`]*)?`", cell))


def documented_names(text):
    """Full dotted names. ``calc.X`` is taken to be a member of ``DECAF``."""
    code = [block for _, block in FENCED.findall(text)] + re.findall(r"`([^`\n]+)`", FENCED.sub("", text))
    code = "\n".join([*code, *tabled_members(text)]).replace("()", "")
    names = {name for name in imported_names(text) if name.split(".")[0] in ALWAYS_INSTALLED}
    for owner, rest in re.findall(rf"(?<![\w./-])({'|'.join(OWNERS)})((?:\.\w+)+)", code):
        member = "." + rest.split(".")[1]  # What follows a class's member belongs to its value.
        names.add(OWNERS[owner] + (member if owner[0].isupper() else rest))
    members = set(re.findall(r"\bcalc\.(\w+)", code)) - {"results"}  # ASE sets that on each instance.
    return sorted(names | {f"ase_decaf.DECAF.{member}" for member in members})


def exists(name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return False
    return True


def anchors(text):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", FENCED.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]+`|^    .*$", "", FENCED.sub("", text_of(page)), flags=re.MULTILINE)
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(text_of(target))):
            yield link


@each_page
def test_every_documented_name_exists(page):
    assert [name for name in documented_names(text_of(page)) if not exists(name)] == []


@each_page
def test_every_link_resolves(page):
    assert list(broken_links(page)) == []


def test_every_page_is_listed_in_the_index():
    listed = re.findall(r"^- \[.*\]\((.*)\)", text_of(ROOT / "docs" / "index.md"), re.MULTILINE)
    assert {page.name for page in PAGES} - set(listed) == {"README.md", "CHANGELOG.md", "index.md"}


def test_a_wrong_name_or_link_would_be_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "## `DECAF`\n\n| Member | Meaning |\n|---|---|\n| `ask(atoms)`, `beg(atoms)` | `other` |\n\n"
        "`workflows.md`, `workflows.Gone`, `Model.paper()`, `Model().unlearn(x)` and `atoms.calc.thaw()`.\n"
        "[Good](#decaf), [bad](#model), [gone](gone.md) and [far](https://example.org).\n"
        "```python\nfrom ase_decaf import Model, Nothing\n```\n"
    )
    assert {name for name in documented_names(text_of(page)) if not exists(name)} == {
        "ase_decaf.DECAF.beg",
        "ase_decaf.DECAF.thaw",
        "ase_decaf.Model.unlearn",
        "ase_decaf.Nothing",
        "ase_decaf.workflows.Gone",
    }
    assert list(broken_links(page)) == ["#model", "gone.md"]


def run_page(name):
    """Runs a page's Python in the working folder, and returns its variables."""
    variables = {}
    for language, code in FENCED.findall(text_of(ROOT / "docs" / name)):
        if language == "python":
            exec(code, variables)
    return variables


@pytest.mark.slow
def test_the_dimer_method_finds_the_saddle_from_one_guess(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_page("reactions.md")
    assert found["force"] < 0.02
    assert found["result"].frequencies == pytest.approx([-1426, 2001, 2386], abs=30)


@pytest.mark.slow
def test_heavy_water_reuses_the_calculations_of_light_water(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heavy = run_page("vibrations.md")["result"]
    assert heavy.frequencies == pytest.approx([1128, 2625, 2680], abs=5)
    assert heavy.reference_calls == 0


@pytest.fixture
def benchmarks(monkeypatch):
    """Imports a module of benchmarks/. Their plain names, such as ``jobs``, are forgotten afterwards."""
    folder = ROOT / "benchmarks"
    monkeypatch.syspath_prepend(folder)
    yield importlib.import_module
    for name, module in list(sys.modules.items()):
        if (vars(module).get("__file__") or "").startswith(str(folder)):
            del sys.modules[name]


def test_the_tables_are_those_of_the_results_file(benchmarks):
    made = dict(benchmarks("report").pages(benchmarks("results").read()))
    assert ROOT / "README.md" in made and ROOT / "docs" / "benchmarks.md" in made
    for page, text in made.items():
        assert text_of(page) == text, f"run `python benchmarks/report.py` to update {page.name}"


def test_an_entry_that_is_missing_or_from_edited_code_is_listed(benchmarks):
    entries = {"kill/copper": {"commit": "da07365"}, "vib/water": {"commit": "da07365, edited"}}
    found = benchmarks("report").shortcomings(entries)
    assert found["Measured with code that was not committed"] == ["vib/water"]
    assert "vib/co2" in found["Not measured"] and "kill/copper" not in found["Not measured"]


def test_benchmarks_that_record_at_once_keep_each_others_entries(benchmarks, tmp_path):
    path = tmp_path / "results.json"
    script = (
        "import pathlib, sys, results\n"
        "for i in range(100): results.record(f'{sys.argv[1]}/{i}', {'i': i}, {}, pathlib.Path(sys.argv[2]))"
    )
    jobs = [subprocess.Popen([sys.executable, "-c", script, x, path], cwd=ROOT / "benchmarks") for x in "ab"]
    assert [job.wait() for job in jobs] == [0, 0]
    assert set(benchmarks("results").read(path)) == {f"{x}/{i}" for x in "ab" for i in range(100)}
