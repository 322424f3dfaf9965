"""Pretrained networks as SPECs. Those that run a real one are part of ``make test-codes``."""

import os
import shutil
import subprocess
import sys
import zipfile
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.emt import EMT
from conftest import ROOT, labelled, rattled

from ase_decaf import DECAF, Model
from ase_decaf.references.identity import identify
from ase_decaf.references.networks import Network
from ase_decaf.references.specs import built_in
from ase_decaf.workflows import make_reference

COPPER = bulk("Cu", cubic=True)
PROBE = rattled(COPPER, 0.1, 9)


def test_names_paths_and_tasks_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Network.of("SevenNet") == ("sevennet", "", "")
    assert Network.of("sevennet:MF-0@PBE") == ("sevennet", "mf-0", "PBE")
    assert built_in("mace:Tuned.model@pt_head") == f"mace:{Path('Tuned.model').resolve()}@pt_head"
    assert Network.of("mace.calculators:mace_mp") is None


def test_a_users_own_module_keeps_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sevennet.py").write_text("from ase.calculators.emt import EMT as make")
    assert isinstance(make_reference("sevennet:make"), EMT)
    del sys.modules["sevennet"]


def test_a_missing_package_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mace.calculators", None)
    with pytest.raises(ImportError, match=r"pip install mace-torch.*\[mace\]"):
        Model(baseline="mace:small")


def with_baseline(model, name, path):
    """Save a model whose file names another baseline."""
    model.save(path.with_suffix(".true"))
    with zipfile.ZipFile(path.with_suffix(".true")) as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(
                member, old.read(member).replace(f'"{model.baseline}"'.encode(), f'"{name}"'.encode())
            )
    return path


@pytest.mark.codes
@pytest.mark.parametrize("spec", ["sevennet", "sevennet:l3i5", "sevennet:mf-0@PBE", "chgnet"])
def test_each_network_is_a_quiet_reference_that_knows_copper(spec, capfd, recwarn):
    reference = make_reference(spec)
    assert capfd.readouterr() == ("", "") and not recwarn and torch.get_default_dtype() == torch.float32
    forces, near = DECAF(reference=reference).ask(PROBE)["forces"], EMT().get_forces(PROBE)
    assert np.abs(forces - near).mean() < 0.35 * np.abs(near).mean()


@pytest.mark.codes
def test_a_store_tells_the_weights_and_the_tasks_apart(tmp_path):
    names = ["sevennet", "sevennet:7net-0", "sevennet:mf-0@PBE", "sevennet:mf-0@R2SCAN"]
    first, same, *others = (identify(make_reference(name)) for name in names)
    assert first == same and len({str(x) for x in (first, *others)}) == 3
    with pytest.raises(ValueError, match="has no model 'seven': give .* l3i5"):
        make_reference("sevennet:seven")
    with pytest.raises(ValueError, match="takes no charge"):
        make_reference("sevennet", charge=1)


@pytest.mark.codes
def test_a_model_file_has_its_own_weights_and_no_others(tmp_path, monkeypatch):
    from sevenn import util

    model = Model(baseline="sevennet").fit(labelled(COPPER, 3, "emt", amplitude=0.1))
    forces = model.predict(PROBE)["forces"]
    np.testing.assert_allclose(forces, EMT().get_forces(PROBE), atol=0.15)
    model.save(path := tmp_path / "model.decaf")
    np.testing.assert_allclose(Model.load(path).predict(PROBE)["forces"], forces, atol=1e-5)
    with pytest.raises(ValueError, match="needs baseline=sevennet with the weights .*, not sevennet:l3i5"):
        DECAF(path, baseline="sevennet:l3i5")
    with pytest.raises(ValueError, match="the weights there are now"):
        DECAF(with_baseline(model, "sevennet:l3i5", tmp_path / "other"))

    copy = f"sevennet:{shutil.copy(util.pretrained_name_to_path('7net-0'), tmp_path / 'copy.pth')}"
    np.testing.assert_allclose(DECAF(path, baseline=copy).get_forces(PROBE), forces, atol=1e-5)
    by_path = deepcopy(Model(baseline=copy).fit(model.frames))
    np.testing.assert_allclose(by_path.predict(PROBE)["forces"], forces, atol=1e-3)
    monkeypatch.setattr(util, "download_checkpoint", lambda *_: pytest.fail("it downloads"))
    monkeypatch.setattr(torch, "load", lambda *_, **__: pytest.fail("it reads the file"))
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in copy, "sevennet:omni-i12":
        with pytest.raises(ValueError, match="never downloaded or read from a path"):
            DECAF(with_baseline(model, name, tmp_path / "edited"))


MACE = """
import numpy as np, pytest, torch
from ase.build import bulk
from ase.calculators.emt import EMT
from mace import modules
from mace.calculators import MACECalculator, foundations_models
from e3nn import o3
from ase_decaf import DECAF, Model
from ase_decaf.workflows import make_reference

torch.manual_seed(0)
block = modules.interaction_classes["RealAgnosticResidualInteractionBlock"]
shape = dict(
    atomic_inter_scale=1.0, atomic_inter_shift=0.0, r_max=4.0, num_bessel=4, num_polynomial_cutoff=5,
    max_ell=1, interaction_cls=block, interaction_cls_first=block, num_interactions=2, num_elements=1,
    hidden_irreps=o3.Irreps("4x0e"), MLP_irreps=o3.Irreps("4x0e"), atomic_energies=np.array([-3.0]),
    avg_num_neighbors=12.0, atomic_numbers=[29], correlation=2, gate=torch.nn.functional.silu,
)
network = modules.ScaleShiftMACE(**shape)
torch.save(network, "own.model")
atoms = bulk("Cu", cubic=True)
atoms.rattle(0.1)
direct = MACECalculator("own.model", default_dtype="float64").get_forces(atoms)
np.testing.assert_allclose(make_reference("mace:own.model").get_forces(atoms), direct, atol=1e-10)

with DECAF(reference=EMT(), baseline="mace:own.model", store="run") as calc:
    true = calc.ask(atoms)["forces"]
np.testing.assert_allclose(DECAF("run", baseline="mace:own.model").get_forces(atoms), true, atol=0.02)
with pytest.raises(ValueError, match="give that baseline yourself"):
    DECAF("run")

def download(url, file):  # in the place of the network
    torch.save(network, file)
    return file, ""

foundations_models._urlretrieve_with_timeout = download
Model(baseline="mace:small").fit(calc.model.frames).save("named.decaf")
foundations_models._urlretrieve_with_timeout = None
np.testing.assert_allclose(Model.load("named.decaf").predict(atoms)["forces"], true, atol=0.02)
assert torch.get_default_dtype() == torch.float32

network = modules.ScaleShiftMACE(**shape | {
    "heads": ["r2scan", "pbe"], "atomic_energies": np.array([[-10.0], [-3.0]]),
    "atomic_inter_scale": [0.01, 0.01], "atomic_inter_shift": [0.0, 0.0],
})
torch.save(network, "two.model")
energies = [make_reference(f"mace:two.model@{x}").get_potential_energy(atoms) for x in ("r2scan", "pbe")]
assert energies == pytest.approx([-40, -12], abs=1)
with open("two.toml", "w") as file:
    file.write('calculator = "mace.calculators:MACECalculator"\\n')
    file.write('parameters = {model_paths = "two.model", head = "scan"}')
for spec in "mace:two.model@R2SCAN", "two.toml", "mace:own.model@pbe":
    with pytest.raises(ValueError, match="has no task"):
        make_reference(spec)
with DECAF(reference=MACECalculator("two.model", head="r2scan"), store="heads") as calc:
    calc.ask(atoms)
with pytest.raises(ValueError, match="head='r2scan'"):
    DECAF(reference=MACECalculator("two.model", head="pbe"), store="heads")
"""


@pytest.mark.codes
def test_mace_from_a_path_and_by_name(tmp_path):
    """With a small network of random weights. MACE needs an older e3nn than SevenNet, and so lies apart."""
    more = {"PYTHONPATH": str(ROOT / ".venv" / "mace"), "XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", MACE], cwd=tmp_path, env=os.environ | more, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.codes
def test_a_task_of_a_network_that_has_none_is_refused():
    with pytest.raises(ValueError, match="no task 'omat24': it has only one level of theory"):
        make_reference("sevennet:0@omat24")
