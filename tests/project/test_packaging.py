"""Installs of the committed project in new environments outside the checkout: ``make test-packaging``."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from conftest import ROOT

pytestmark = pytest.mark.packaging

MD = ["md", "Cu.xyz", "--reference", "emt", "--steps", "30", "--temperature", "300", "--store", "run"]
# The tests that lean most on other packages.
MEET_LIBRARIES = (
    *("plugin", "store", "reference", "reference_file", "licensed_codes", "launches", "files", "dynamics"),
    *("relax", "vibrations", "phonons", "elastic", "born", "specification"),
)


def run(*command, status=0, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def outside():
    with tempfile.TemporaryDirectory(prefix="ase-decaf-packaging-") as name:
        yield Path(name)


@pytest.fixture(scope="module")
def source(outside):
    run("git", "clone", ROOT, outside / "source")
    return outside / "source"


@pytest.fixture(scope="module")
def wheel(source, outside):
    """Built from the source distribution, which is so tested too."""
    run(sys.executable, "-m", "build", "--outdir", outside / "dist", source)
    [built] = (outside / "dist").glob("*.whl")
    return built


def new_environment(folder, *requirements, pins=ROOT / "constraints.txt"):
    run(sys.executable, "-m", "venv", folder)
    run(folder / "bin" / "pip", "install", "--no-compile", "--constraint", pins, *requirements)
    return folder / "bin"


@pytest.fixture(scope="module")
def from_wheel(wheel, outside):
    return new_environment(outside / "from-wheel", wheel)


def assert_md_runs(bin, folder, *prefix, **options):
    run(bin / "ase", "build", "-x", "fcc", "--cubic", "Cu", "Cu.xyz", cwd=folder)
    output = run(*prefix, bin / "ase-decaf", *MD, cwd=folder, **options)
    assert "reference calls" in output.lower()
    assert (folder / "run" / "model.decaf").exists() and any((folder / "run").glob("*.traj"))


def test_the_wheel_has_the_whole_package_and_no_more(wheel, source):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    tracked = set(run("git", "ls-files", "ase_decaf", cwd=source).split())
    assert "ase_decaf/py.typed" in tracked
    assert {name for name in names if ".dist-info/" not in name} == tracked
    assert any(name.endswith("/LICENSE") for name in names)


def test_the_source_distribution_has_the_citation(wheel):
    [archive] = wheel.parent.glob("*.tar.gz")
    assert "/CITATION.cff" in run("tar", "tf", archive)


def test_the_wheel_runs_from_a_read_only_install_and_home(from_wheel, tmp_path):
    """Numba can then cache nowhere. Root may write anywhere, so it gives that right up first."""
    prefix = (
        ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    )
    [package] = from_wheel.parent.glob("lib/*/site-packages/ase_decaf")
    home = tmp_path / "home"
    home.mkdir()
    env = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_", "MPL"))}
    for cache in list(package.rglob("__pycache__")):
        shutil.rmtree(cache)
    run("chmod", "-R", "a-w", package, home)
    try:
        run(*prefix, "touch", package / "probe", status=1)
        assert_md_runs(from_wheel, tmp_path, *prefix, env={**env, "HOME": str(home)})
    finally:
        run("chmod", "-R", "u+w", package, home)


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("md H2O --reference xtb --steps 1 --temperature 300", "pip install tblite"),
        ("md H2O --reference pyscf:pbe/sto-3g --steps 1 --temperature 300", "pip install pyscf"),
        ("label H2O.xyz --reference xtb", "pip install tblite"),
        ("explore H2O --reference emt --scheduler tcp://127.0.0.1:0", "pip install dask distributed"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(from_wheel, tmp_path, words, advice):
    run(from_wheel / "ase", "build", "H2O", "H2O.xyz", cwd=tmp_path)
    output = run(from_wheel / "ase-decaf", *words.split(), "--store", "run", cwd=tmp_path, status=1)
    assert advice in output and "Traceback" not in output


def test_a_git_url_installs_and_runs(source, outside, tmp_path):
    assert_md_runs(new_environment(outside / "from-git", f"git+file://{source}"), tmp_path)


def test_the_lowest_versions_allowed(wheel, source, outside):
    """Every lower bound at once, on the installed wheel. That of torch is a build of several GB."""
    project = tomllib.loads((source / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = ("xtb", "pyscf", "phonons", "dask")
    needs = project["dependencies"] + [x for name in extras for x in project["optional-dependencies"][name]]
    pins = outside / "lowest.txt"
    pins.write_text("".join(item.replace(">=", "==") + "\n" for item in needs if ">=" in item))
    bin = new_environment(
        outside / "lowest", f"{wheel}[{','.join(extras)}]", "pytest", "hypothesis", pins=pins
    )
    files = [file for name in MEET_LIBRARIES for file in source.glob(f"tests/*/test_{name}.py")]
    assert len(files) == len(MEET_LIBRARIES)
    run(bin / "pytest", "-q", "--tb=short", *files, cwd=outside)
