"""A label is the answer to what was asked, through ASE's real adapters with stand-ins for the codes."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.aims import Aims, AimsProfile
from ase.calculators.calculator import Calculator
from ase.calculators.dftd3 import DFTD3
from ase.calculators.emt import EMT
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.calculators.gamess_us import GAMESSUS
from ase.calculators.gaussian import Gaussian
from ase.calculators.lj import LennardJones
from ase.calculators.loggingcalc import LoggingCalculator
from ase.calculators.mixing import SumCalculator
from ase.calculators.mopac import MOPAC
from ase.calculators.nwchem import NWChem
from ase.calculators.orca import ORCA, OrcaProfile
from ase.calculators.qchem import QChem
from ase.calculators.socketio import SocketIOCalculator
from ase.calculators.vasp import Vasp
from conftest import rattled
from references_for_workers import Smeared

from ase_decaf.cli.options import calculator_for, set_state
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, check_state, run_reference
from ase_decaf.references.verdicts import Outputs, check_input, missing_flag
from ase_decaf.structures.provenance import other_theory
from ase_decaf.workflows import label, make_reference

WITHOUT_FORCES = """     Program PWSCF v.6.7
     lattice parameter (alat)  =       5.6692  a.u.
     number of atoms/cell      =            1
     number of atomic types    =            1
     celldm(1)=   5.669178
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )
     site n.     atom                  positions (alat units)
         1           Si  tau(   1) = (   0.0000000   0.0000000   0.0000000  )
!    total energy              =      -7.50000000 Ry
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def espresso(kpts=(2, 2, 2), folder="pseudo", command="false", **keywords):
    options = {"pseudopotentials": {"Si": "Si.upf"}, "kpts": kpts, "input_data": {"ecutwfc": 12} | keywords}
    return Espresso(profile=EspressoProfile(command, folder), **options)


def orca(words="PBE def2-SVP EnGrad", blocks="", **state):
    return ORCA(profile=OrcaProfile("false"), orcasimpleinput=words, orcablocks=blocks, **state)


def aims(species, **more):
    return Aims(profile=AimsProfile("false"), xc="pbe", species_dir=Path(species), **more)


def used(calculator):
    calculator.write_inputfiles(bulk("Si"), ["energy"])
    return calculator


def stating(atoms, **state):
    atoms.info |= state
    return atoms


class Wrapper(Calculator):
    def __init__(self, inner):
        super().__init__()
        self.wrapped = inner


OTHER_THEORY = [
    lambda: (espresso(), espresso(kpts=(4, 4, 4))),
    lambda: (espresso(folder="lda"), espresso(folder="pbe")),
    lambda: (espresso(), espresso(system={"input_dft": "pbe"})),
    lambda: (SocketIOCalculator(espresso()), SocketIOCalculator(espresso(ecutwfc=60))),
    lambda: (
        espresso().socketio(unixsocket="unopened"),
        espresso(ecutwfc=60).socketio(unixsocket="unopened"),
    ),
    lambda: (DFTD3(dft=Vasp(xc="pbe")), DFTD3(dft=Vasp(xc="pbe", encut=600))),
    lambda: (DFTD3(dft=Vasp(xc="pbe")), DFTD3(dft=Vasp(xc="pbe"), damping="bj")),
    lambda: (DFTD3(dft=Vasp(xc="pbe")), DFTD3(xc="pbe")),
    lambda: (LoggingCalculator(EMT()), LoggingCalculator(LennardJones())),
    lambda: (Wrapper(LennardJones()), Wrapper(LennardJones(sigma=2))),
    lambda: (aims("/species/light"), aims("/species/tight")),
    lambda: (orca(), orca("PBE def2-TZVP EnGrad")),
    lambda: (orca(), orca(blocks="%cpcm epsilon 80 end")),
    lambda: (NWChem(xc="pbe"), NWChem(xc="pbe", dft={"odft": None})),
]
SAME_THEORY = [
    lambda: (espresso(), used(espresso())),
    lambda: (espresso(folder="/home/me/pseudo"), espresso(folder="/scratch/pseudo", command="srun pw.x")),
    lambda: (espresso(), espresso(tstress=True, disk_io="low", electrons={"mixing_mode": "TF"})),
    lambda: (espresso(), SocketIOCalculator(espresso())),
    lambda: (
        orca(),
        orca("def2-svp PBE PAL8 SlowConv", "%pal nprocs 16 end\n%maxcore 4000\n%scf maxiter 9 end"),
    ),
    lambda: (
        Vasp(xc="pbe"),
        Vasp(xc="PBE", algo="All", amix=0.1, ncore=4, directory="b", command="srun vasp"),
    ),
    lambda: (aims("light"), aims("light", sc_iter_limit=9, charge_mix_param=0.1)),
    lambda: (NWChem(xc="pbe"), NWChem(xc="pbe", memory="2 gb", dft={"convergence": {"damp": 30}})),
    lambda: (Gaussian(method="pbepbe"), Gaussian(method="PBEPBE", nprocshared=8, scf="xqc,maxcycle=200")),
]


@pytest.mark.parametrize("make", OTHER_THEORY + SAME_THEORY)
def test_identity_tells_a_change_of_theory_from_a_change_of_running(make):
    first, second = (json.loads(json.dumps(identify(each))) for each in make())
    assert (other_theory(first, second) is None) == (make in SAME_THEORY)


def test_pseudopotentials_count_by_their_content():
    for folder, content in ("a", "LDA"), ("b", "LDA"), ("c", "PBE"):
        Path(folder).mkdir()
        Path(folder, "Si.upf").write_text(content)
    a, b, c = (identify(espresso(folder=folder)) for folder in "abc")
    assert other_theory(a, b) is None and "Si.upf" in other_theory(a, c)


def test_what_an_adapter_writes_into_its_parameters_does_not_change_it():
    class Scribbling(EMT):
        def calculate(self, atoms, *rest):
            self.parameters["count"] = len(atoms)
            super().calculate(atoms, *rest)

    reference = Scribbling()
    before = identify(reference)
    run_reference(reference, bulk("Cu"))
    assert identify(reference) == before
    reference.set(asap_cutoff=True)
    assert other_theory(before, identify(reference))


def test_read_only_atoms_and_results():
    class ReadOnly:
        implemented_properties = ["energy", "forces"]
        inner = EMT()
        atoms, results = property(lambda self: self.inner.atoms), property(lambda self: self.inner.results)
        calculate, check_state = inner.calculate, inner.check_state

    reference = ReadOnly()
    for atoms in rattled(molecule("N2"), 0.1, 0), rattled(molecule("N2"), 0.1, 1):
        assert np.array_equal(run_reference(reference, atoms).get_forces(), EMT().get_forces(atoms))


@pytest.mark.parametrize("wrap", [lambda x: x, LoggingCalculator, lambda x: SumCalculator([x, Bare()])])
def test_both_energies_come_through_wrappers(wrap):
    atoms = rattled(bulk("Cu", cubic=True), 0.05, 0)
    results, true = run_reference(wrap(Smeared()), atoms).calc.results, EMT().get_potential_energy(atoms)
    assert (results["free_energy"], results["energy"]) == pytest.approx((true, true + Smeared.GAP))


class Bare(Calculator):
    """It adds nothing, and has no free energy."""

    implemented_properties = ["energy", "forces", "stress"]

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        self.results = {"energy": 0.0, "forces": np.zeros((len(atoms), 3)), "stress": np.zeros(6)}


def test_a_stress_of_zeros_is_a_label_only_from_a_force_field():
    far_apart = Atoms("Ar", cell=[9, 9, 9], pbc=True)
    assert "stress" in run_reference(LennardJones(), far_apart).calc.results
    for reference in Bare(), SumCalculator([EMT(), Bare()]):
        assert "stress" not in run_reference(reference, bulk("Cu")).calc.results


def test_a_calculator_that_moves_the_atoms_gives_no_label():
    class Relaxing(EMT):
        def calculate(self, atoms, *rest):
            moved = atoms.copy()
            moved.positions[1] += 0.01
            super().calculate(moved, *rest)

    class Wrapping(EMT):
        def calculate(self, atoms, *rest):
            atoms.wrap()
            super().calculate(atoms, *rest)

    atoms = rattled(bulk("Cu", cubic=True), 0.05, 0)
    with pytest.raises(ReferenceFailed, match="another geometry, 0.01 Å"):
        run_reference(Relaxing(), atoms)
    assert run_reference(Wrapping(), atoms) == atoms


@pytest.mark.parametrize(
    "make, key",
    [
        (lambda: espresso(control={"calculation": "vc-relax"}), "calculation"),
        (lambda: DFTD3(dft=Vasp(xc="pbe", nsw=50, ibrion=2)), "nsw"),
        (lambda: orca("PBE TightOpt"), "orcasimpleinput"),
        (lambda: Gaussian(opt="tight"), "opt"),
        (lambda: NWChem(task="optimize"), "task"),
        (lambda: MOPAC(task="GRADIENTS"), "task"),
        (lambda: aims("light", relax_geometry="bfgs 1e-2"), "relax_geometry"),
    ],
)
def test_input_that_moves_the_atoms_is_refused_before_a_launch(make, key):
    with pytest.raises(ReferenceFailed, match=f"{key} makes .* move the atoms"):
        run_reference(make(), bulk("Si"))


def test_single_points_pass_with_all_their_flags():
    for code in Vasp(nsw=5, ibrion=-1), orca(), Gaussian(), NWChem(), MOPAC(), QChem(), GAMESSUS(), aims("a"):
        assert (check_input(code), missing_flag(code, "forces"), missing_flag(code, "stress")) == (None,) * 3


def test_a_missing_flag_costs_one_launch_at_most_and_is_named():
    Path("output").write_text(WITHOUT_FORCES)
    reference = espresso(command="sh -c 'echo x >> launches; cat output'")
    for _ in range(2):
        with pytest.raises(ReferenceFailed, match="tprnfor"):
            run_reference(reference, Atoms("Si", cell=[3, 3, 3], pbc=True))
    assert Path("launches").read_text() == "x\n"
    reference = espresso(command=f"sh -c 'echo y >> {Path.cwd()}/launches; cat {Path.cwd()}/output'")
    with pytest.raises(ReferenceFailed, match="tprnfor"):
        label([Atoms("Si", cell=[a, 3, 3], pbc=True) for a in (3, 3.1, 3.2)], reference, "store")
    assert Path("launches").read_text() == "x\ny\n"
    with pytest.raises(ReferenceFailed, match="EnGrad"):
        run_reference(orca("PBE def2-SVP"), molecule("H2O"))
    assert not Path("orca.inp").exists()


@pytest.mark.parametrize(
    "make, name, good, bad",
    [
        (Vasp, "OUTCAR", "NELM = 60;\nIteration 1( 14)", "NELM = 60;\nIteration 1( 60)\nEDIFF is reached"),
        (orca, "orca.out", "SCF NOT CONVERGED\nSCF CONVERGED AFTER 9", "SCF NOT CONVERGED AFTER 125 CYCLES"),
        (NWChem, "nwchem.nwo", "*** tolerance ok", "tolerance ok\n*** arrived at the Maximum iteration"),
        (Gaussian, "Gaussian.log", "SCF Done", "Convergence criterion not met.\nSCF Done: A.U. after"),
        (lambda: DFTD3(dft=GAMESSUS()), "gamess_us.log", "DENSITY CONVERGED", "SCF IS UNCONVERGED"),
    ],
)
def test_the_output_shows_an_scf_that_did_not_converge(make, name, good, bad):
    outputs = Outputs(make())
    Path(name).write_text(good)
    outputs.check(molecule("H2O"))
    Path(name).write_text(bad)
    with pytest.raises(RuntimeError, match="did not converge"):
        outputs.check(molecule("H2O"))


@pytest.mark.parametrize(
    "make, right",
    [
        (espresso, {"tot_charge": 1}),
        (lambda **x: DFTD3(dft=Vasp(xc="pbe", **x)), {"charge": 1}),
        (NWChem, {"charge": 1}),
        (orca, {"charge": 1}),
        (GAMESSUS, {"contrl": {"icharg": 1}}),
        (lambda **x: SocketIOCalculator(aims("light", **x)), {"charge": 1}),
    ],
)
def test_a_charge_that_a_code_would_not_use_is_refused(make, right):
    ion = stating(molecule("H2O"), charge=1)
    with pytest.raises(ValueError, match="has charge 1.*with charge 0"):
        check_state(make(), ion)
    check_state(make(**right), ion)
    assert identify(make(**right))["charge"] == 1 and not other_theory(
        identify(make()), identify(make(**right))
    )


def test_a_spin_that_a_code_would_not_use_is_refused():
    for reference in orca(), orca(mult=1), NWChem(dft={"mult": 1}), make_reference("xtb"):
        with pytest.raises(ValueError, match="has spin 2.*with spin 0"):
            check_state(reference, stating(molecule("H2O"), spin=2))
    with pytest.raises(ValueError, match="has spin 2.*mult"):
        check_state(orca(), molecule("O2"))
    with pytest.raises(ValueError, match="10 electrons.*OMol.*multiplicity.*spin is 0"):
        check_state(NWChem(), stating(molecule("H2O"), spin=1))


def test_moments_sum_exactly_to_the_spin():
    for count in range(1, 40):
        for spin in range(8):
            atoms = Atoms(f"H{count}")
            set_state(atoms, None, spin)
            moments = atoms.get_initial_magnetic_moments()
            assert moments.sum() == sum(moments) == spin and np.ptp(moments) < 1e-4
    for atoms in stating(molecule("C2H4"), spin=2), molecule("C2H4", magmoms=[0.33333333] * 6):
        with pytest.raises(ReferenceFailed):
            run_reference(NWChem(command="false"), atoms)
        assert "mult 3" in Path("nwchem.nwi").read_text()


def test_a_callable_that_names_no_state_gets_it_or_is_refused(monkeypatch):
    Path("unnamed.py").write_text(
        "from ase.calculators import emt, nwchem\nfrom tblite.ase import TBLite\n"
        "def nw(): return nwchem.NWChem()\ndef metal(): return emt.EMT()\n"
        "def tight(): return TBLite(verbosity=0)\n"
        "class Reading(emt.EMT):\n    def check_state(self, atoms): return [atoms.info['charge']]\n"
    )
    monkeypatch.delitem(sys.modules, "unnamed", raising=False)
    for name, state in ("nw", {"charge": 2}), ("metal", {"charge": 2}), ("metal", {"spin": 2}):
        with pytest.raises(ValueError, match=f"would not reach.*parameter named {next(iter(state))}"):
            calculator_for(f"unnamed:{name}", stating(molecule("H2O"), **state))
    assert type(calculator_for("unnamed:metal", molecule("O2"))) is EMT
    assert isinstance(make_reference("unnamed:Reading", charge=2), EMT)
    references = [pickle.loads(pickle.dumps(make_reference(x, 1, 3))) for x in ("unnamed:tight", "xtb")]
    found, expected = (run_reference(each, molecule("H2O")).get_potential_energy() for each in references)
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "basis, symbol, electrons",
    [
        *((basis, "I", 25) for basis in ("def2-svp", "def2-mtzvp", "cc-pvdz-pp", "unc-def2-svp")),
        *((basis, "Ag", 19) for basis in ("aug-cc-pvdz-pp", "cc-pwcvdz-pp")),
        *((basis, "Cl", 7) for basis in ("ccecp-cc-pvdz", "ccECP-aug-cc-pVTZ", "bfd-vdz", "qavg-vszps")),
        *((basis, "Cl", 17) for basis in ("def2-mtzvp", "sto-3g", "6-31g(d,p)", "cc-pvdz")),
        ("ccecp-he-cc-pvdz", "Cl", 15),
        *[("gth-dzvp", "Li", None), ("minao", "I", None), ("ma-def2-svp", "Ce", None)],
    ],
)
def test_pyscf_finds_the_core_potential_or_refuses(basis, symbol, electrons):
    reference, pair = make_reference(f"pyscf:hf/{basis}"), Atoms(f"{symbol}2", [(0, 0, 0), (0, 0, 2.5)])
    if electrons is None:
        with pytest.raises(ReferenceFailed, match="potential"):
            run_reference(reference, pair)
    else:
        assert reference._molecule(pair).nelectron == 2 * electrons
