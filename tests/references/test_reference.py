"""One label is one calculation, whatever kind of ASE calculator the reference is."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator, FileIOCalculator, PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.socketio import SocketClient, SocketIOCalculator
from ase.constraints import FixAtoms

from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.workflows import make_reference


def copper(seed=0):
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=seed)
    return atoms


def pyscf_adapter(basis="sto-3g", **state):
    from pyscf import gto
    from pyscf.pbc.tools.pyscf_ase import PySCF, ase_atoms_to_pyscf

    return PySCF(method=gto.M(atom=ase_atoms_to_pyscf(molecule("H2O")), basis=basis, verbose=0, **state).HF())


@pytest.fixture
def scf_runs(monkeypatch):
    from pyscf.scf import hf

    runs, kernel = [], hf.kernel

    def counted(field, *args, **kwargs):
        result = kernel(field, *args, **kwargs)
        runs.append(field.cycles)
        return result

    monkeypatch.setattr(hf, "kernel", counted)
    return runs


def test_label_has_raw_forces_and_leaves_the_structure_alone():
    atoms = copper()
    atoms.set_constraint(FixAtoms([0]))
    atoms.info["note"] = "kept"
    label = run_reference(EMT(), atoms)
    assert np.array_equal(label.get_forces(), EMT().get_forces(copper()))
    assert set(label.calc.results) == {"energy", "forces", "stress"}
    assert label.info == {"note": "kept"}
    assert atoms.calc is None and len(atoms.constraints) == 1


@pytest.mark.parametrize("summed", [False, True])
def test_pyscf_adapter_costs_one_scf(scf_runs, summed):
    reference = SumCalculator([pyscf_adapter(), LennardJones()]) if summed else pyscf_adapter()
    label = run_reference(reference, molecule("H2O"))
    assert len(scf_runs) == 1
    assert set(label.calc.results) == ({"energy", "forces"} if summed else {"energy", "forces", "dipole"})


def test_own_pyscf_agrees_with_the_adapter_and_reuses_the_density(scf_runs):
    atoms, reference = molecule("H2O"), make_reference("pyscf:hf/sto-3g")
    run_reference(reference, atoms)
    atoms.rattle(1e-4)
    ours = run_reference(reference, atoms).calc.results
    assert len(scf_runs) == 2 and scf_runs[1] < scf_runs[0]
    for name, value in run_reference(pyscf_adapter(), atoms).calc.results.items():
        assert ours[name] == pytest.approx(value, abs=3e-4)


@pytest.mark.parametrize("spec", ["xtb", "pyscf:hf/sto-3g"])
def test_charge_and_spin_reach_the_code_in_silence(spec, capfd):
    atoms = molecule("H2O")
    ion = run_reference(make_reference(spec, charge=1, spin=1), atoms)
    triplet = run_reference(make_reference(spec, spin=2), atoms)
    neutral = run_reference(make_reference(spec), atoms)
    assert (
        min(ion.get_potential_energy(), triplet.get_potential_energy()) > neutral.get_potential_energy() + 3
    )
    atoms.translate([1, 0, 0])
    moved = run_reference(make_reference(spec, charge=1, spin=1), atoms)
    assert moved.get_dipole_moment() - ion.get_dipole_moment() == pytest.approx([1, 0, 0], abs=1e-4)
    with pytest.raises(ReferenceFailed, match="electrons.*unpaired"):
        run_reference(make_reference(spec, spin=1), atoms)
    assert capfd.readouterr() == ("", "")


def test_label_does_not_depend_on_the_structure_before():
    from tblite.ase import TBLite

    for make, atoms in (EMT, copper()), (lambda: TBLite(verbosity=0), molecule("NH3")):
        used = make()
        run_reference(used, atoms)
        atoms.rattle(0.05)
        fresh = run_reference(make(), atoms).get_forces()
        assert run_reference(used, atoms).get_forces() == pytest.approx(
            fresh, abs=0 if make is EMT else 1e-12
        )


def test_charge_that_the_reference_would_ignore_is_refused():
    from tblite.ase import TBLite

    atoms = molecule("H2O")
    atoms.info["charge"] = 1
    for reference in make_reference("xtb"), TBLite(verbosity=0), pyscf_adapter():
        with pytest.raises(ValueError, match="has charge 1.*with charge 0"):
            run_reference(reference, atoms)


def test_unconverged_scf_fails_and_the_next_one_works():
    for spec, limit in ("pyscf:hf/sto-3g", "max_cycle"), ("xtb", "max_iterations"):
        reference = make_reference(spec)
        reference.set(**{limit: 2})
        with pytest.raises(ReferenceFailed, match="converge"):
            run_reference(reference, molecule("H2O"))
        reference.set(**{limit: 100})
        assert run_reference(reference, molecule("H2O")).get_potential_energy() < -100


def test_reference_that_only_flags_non_convergence_fails():
    reference = EMT()
    reference.converged = False
    with pytest.raises(ReferenceFailed, match="did not converge"):
        run_reference(reference, copper())


def test_reference_with_a_lock_and_a_pipe_is_not_copied():
    reference = EMT()
    ends = os.pipe()
    with open(ends[0]) as reference.answers, open(ends[1], "w") as reference.questions:
        reference.lock = threading.Lock()
        label = run_reference(reference, copper())
    assert reference.results["energy"] == label.get_potential_energy()


class Choosy(Calculator):
    """Lists the stress, but refuses a request that includes it."""

    implemented_properties = ["energy", "forces", "stress"]
    requests = ()

    def calculate(self, atoms, properties, system_changes):
        self.requests += (tuple(properties),)
        if "stress" in properties:
            raise PropertyNotImplementedError
        self.results = {"energy": 1.0, "forces": np.ones((len(atoms), 3))}


def test_reference_is_asked_only_for_what_it_gives():
    honest, boastful = Choosy(), Choosy()
    honest.implemented_properties = ["energy", "forces"]
    for seed in range(2):
        for reference in honest, boastful:
            assert set(run_reference(reference, copper(seed)).calc.results) == {"energy", "forces"}
    assert honest.requests == (("energy", "forces"),) * 2
    assert boastful.requests == (("energy", "forces", "stress"), *honest.requests)


def test_reference_with_getters_only():
    class Old:
        get_potential_energy = EMT().get_potential_energy
        get_forces = EMT().get_forces

    assert np.array_equal(run_reference(Old(), copper()).get_forces(), EMT().get_forces(copper()))


def test_file_based_reference_runs_once_in_its_own_folder(tmp_path):
    class Spring(FileIOCalculator):
        implemented_properties = ["energy", "forces"]

        def write_input(self, atoms, properties=None, system_changes=None):
            super().write_input(atoms, properties, system_changes)
            np.savetxt(f"{self.directory}/in", atoms.positions)

        def read_results(self):
            positions = np.loadtxt(f"{self.directory}/out")
            self.results = {"energy": np.square(positions).sum() / 2, "forces": -positions}

    reference = Spring(command="cp in out && echo run >> runs", directory=tmp_path / "own")
    for seed in range(2):
        assert np.array_equal(run_reference(reference, copper(seed)).get_forces(), -copper(seed).positions)
    assert (tmp_path / "own" / "runs").read_text() == "run\nrun\n"


def test_socket_reference():
    name = f"decaf-test-{os.getpid()}"
    served = copper()
    served.calc = EMT()
    with SocketIOCalculator(unixsocket=name, timeout=30) as reference:
        client = threading.Thread(target=lambda: SocketClient(unixsocket=name).run(served, use_stress=True))
        client.start()
        for seed in range(2):
            label = run_reference(reference, copper(seed))
            assert label.get_stress() == pytest.approx(EMT().get_stress(copper(seed)), abs=1e-9)
        with pytest.raises(ReferenceFailed, match="Cannot change"):
            run_reference(reference, bulk("Au", cubic=True))
    client.join()


@pytest.mark.slow
@pytest.mark.parametrize("order", ["torch, tblite.ase, pyscf.dft", "pyscf.dft, tblite.ase, torch"])
def test_import_order(order):
    script = f"""
import {order}
from ase.build import molecule
from ase_decaf import Model
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import make_reference
for spec in "xtb", "pyscf:lda/sto-3g":
    label = run_reference(make_reference(spec), molecule("H2"))
    print(label.get_potential_energy(), Model().fit([label]).predict(label)["energy"])
"""
    threads = os.environ | {"OMP_NUM_THREADS": "2"}  # Two OpenMP libraries can clash only with threads.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=threads)
    assert done.returncode == 0, done.stderr
    expected = [run_reference(make_reference(s), molecule("H2")) for s in ("xtb", "pyscf:lda/sto-3g")]
    found = [float(word) for word in done.stdout.split()]
    assert found == pytest.approx(
        np.repeat([label.get_potential_energy() for label in expected], 2), abs=1e-3
    )


def test_identity_follows_the_theory_and_not_the_way_of_running(tmp_path):
    from tblite.ase import TBLite

    different = [
        *(EMT(), EMT(asap_cutoff=True), LennardJones(), LennardJones(sigma=2.0)),
        *(TBLite(), TBLite(method="GFN1-xTB"), TBLite(charge=1), TBLite(multiplicity=3)),
        *(pyscf_adapter(), pyscf_adapter("3-21g"), pyscf_adapter(spin=2), pyscf_adapter(charge=2)),
        *(make_reference("pyscf:pbe/sto-3g"), make_reference("pyscf:b3lyp/sto-3g")),
        *(SumCalculator([EMT(), LennardJones()]), SumCalculator([EMT(), LennardJones(sigma=2.0)])),
    ]
    assert len({json.dumps(identify(reference)) for reference in different}) == len(different)
    elsewhere = TBLite(charge=0, multiplicity=1, verbosity=2, max_iterations=999, directory=tmp_path)
    assert identify(elsewhere) == identify(make_reference("xtb"))
    assert identify(make_reference("pyscf:PBE/STO-3G")) == identify(make_reference("pyscf:pbe/sto-3g"))


def test_callable_from_the_working_folder_gets_what_it_names(tmp_path, monkeypatch):
    (tmp_path / "my_code.py").write_text(
        "from ase.calculators.emt import EMT\n"
        "def make(charge, directory):\n    return EMT(charge=charge, directory=directory)\n"
    )
    monkeypatch.chdir(tmp_path)
    before = list(sys.path)
    reference = make_reference("my_code:make", charge=-1, spin=1, directory=tmp_path / "scratch")
    assert (reference.parameters["charge"], reference.directory) == (-1, str(tmp_path / "scratch"))
    assert sys.path == before


@pytest.mark.parametrize(
    "spec, cause",
    [
        ("dft", "unknown reference"),
        ("pyscf:pbe", "functional and a basis"),
        ("pyscf:b3lip/sto-3g", "no functional 'b3lip'"),
        ("no_such_module:f", "cannot import"),
        ("math:nothing", "has no 'nothing'"),
        ("math:pi", "must be a function"),
        ("os:getcwd", "not an ASE calculator"),
    ],
)
def test_bad_spec(spec, cause):
    with pytest.raises(ValueError, match=cause):
        make_reference(spec)


@pytest.mark.parametrize("spec, package", [("xtb", "tblite"), ("pyscf:pbe/sto-3g", "pyscf")])
def test_missing_extra_says_how_to_install_it(spec, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        make_reference(spec)
