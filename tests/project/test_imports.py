"""Imports point one way, and heavy libraries load only when they are needed."""

import ast
import re
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.metadata import packages_distributions
from importlib.util import resolve_name
from pathlib import Path

import pytest
from conftest import ROOT

import ase_decaf
from ase_decaf.cli import COMMANDS

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
LAYERS = [
    *("tuning", "support", "compiled", "structures", "pieces", "fingerprint", "model", "references"),
    *("learning", "calculator", "files", "workflows", "lammps", "cli"),
]
PUBLIC = {"Fingerprint": "fingerprint", "Model": "learning", "DECAF": "calculator"}


def imports():
    """Each file's path in the package, with every dotted name that it imports, at any depth."""
    for file in sorted((ROOT / "ase_decaf").rglob("*.py")):
        path = file.relative_to(ROOT)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(path.parent.parts))
                yield from ((path, f"{module}.{alias.name}") for alias in node.names)


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_imports_point_one_way():
    edges = set()
    for path, name in imports():
        source = Path(path.parts[1]).stem
        package, target, *_ = [*name.split("."), ""]
        if package == "ase_decaf" and not source.startswith("__") and not target.startswith("__"):
            target = PUBLIC.get(target, target)
            assert LAYERS.index(target) <= LAYERS.index(source), f"{path} imports {name}"
            edges.add((source, target))
    assert {("cli", "workflows"), ("model", "fingerprint")} <= edges


def test_no_files_import_each_other_in_a_circle():
    def module(path):
        return ".".join(path.with_suffix("").parts).removesuffix(".__init__")

    modules = {module(file.relative_to(ROOT)) for file in (ROOT / "ase_decaf").rglob("*.py")}
    graph = TopologicalSorter()
    for path, name in imports():
        target = name if name in modules else name.rpartition(".")[0]
        if target in modules and target != "ase_decaf":
            graph.add(module(path), target)
    order = list(graph.static_order())  # A circle is a CycleError, which lists it.
    assert order.index("ase_decaf.fingerprint.density") < order.index("ase_decaf.fingerprint.fingerprint")


def test_a_saved_model_predicts_without_torch():
    code = "import ase.build, ase_decaf\n"
    code += f"model = ase_decaf.Model.load({str(ROOT / 'tests/fixtures/model-format-1-direct.decaf')!r})\n"
    assert not loaded_by(code + "model.predict(ase.build.molecule('H2O'))") & {"torch", "gpytorch"}


def test_every_library_that_is_imported_is_declared():
    extras = [
        item
        for name in ("xtb", "pyscf", "dask", "lammps", "phonons", "plumed", "sevennet", "mace", "chgnet")
        for item in PROJECT["optional-dependencies"][name]
    ]
    declared = {re.match(r"[\w-]+", item)[0] for item in PROJECT["dependencies"] + extras}
    providers = {"mace": ["mace-torch"]} | packages_distributions()  # It cannot be installed beside SevenNet.
    for path, name in imports():
        top = name.split(".")[0]
        if top != "ase_decaf" and top not in sys.stdlib_module_names:
            assert declared & {provider.replace("_", "-") for provider in providers.get(top, [top])}, (
                f"{path} imports {top}"
            )


def test_help_loads_nothing_heavy():
    code = "from ase_decaf.cli import main\n"
    code += "\n".join(f"main(['{name}', '--help'], standalone_mode=False)" for name in COMMANDS)
    assert not loaded_by(code) & {"torch", "numba", "scipy", "matplotlib", "ase.io", "distributed", "rich"}


def test_the_fingerprint_needs_no_torch():
    code = "import ase.build, ase_decaf\nase_decaf.Fingerprint().compute(ase.build.molecule('H2O'))"
    loaded = loaded_by(code)
    assert "numba" in loaded and not loaded & {"torch", "gpytorch", "matplotlib"}


def test_the_version_is_the_same_everywhere():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert (
        re.search(r"^version: (.*)", citation, re.MULTILINE)[1] == PROJECT["version"] == ase_decaf.__version__
    )


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Decaf"):
        _ = ase_decaf.Decaf


@pytest.mark.parametrize("name", ["ase_decaf", "ase_decaf.workflows"])
def test_every_exported_name_is_listed_and_loads(name):
    package = import_module(name)
    assert set(package.__all__) <= set(dir(package))
    assert [getattr(package, each).__name__ for each in package.__all__] == package.__all__
