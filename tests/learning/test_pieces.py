"""``max_atoms``: a large structure is learned from pieces, under ASE's dynamics and under ``md``."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc100
from ase.calculators.cp2k import CP2K
from ase.calculators.emt import EMT
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.calculators.vasp import Vasp
from ase.io import read, write
from ase.md import VelocityVerlet
from ase.optimize import FIRE
from click.testing import CliRunner
from conftest import rattled
from references_for_workers import Moody

from ase_decaf import DECAF, tuning
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels, set_aside_in
from ase_decaf.references.any_cell import check_for_pieces
from ase_decaf.structures.labels import structure_key
from ase_decaf.workflows import ReferenceFailed, make_reference, md, relax

MOST = 40
HOT = {"temperature": 900, "timestep": 5, "seed": 0}


class Killed(BaseException):
    pass


def crystal(temperature=0):
    atoms = bulk("Cu", cubic=True) * 3
    spread = np.sqrt(units.kB * temperature * atoms.get_masses()[0])
    atoms.set_momenta(spread * np.random.default_rng(0).standard_normal((len(atoms), 3)))
    return atoms


def errors_of(atoms):
    return atoms.get_forces() - EMT().get_forces(atoms.copy())


def espresso(**parameters):
    return Espresso(profile=EspressoProfile("false", "."), pseudopotentials={"Cu": "Cu.upf"}, **parameters)


def test_dynamics_learns_from_no_data_and_states_its_error():
    atoms = crystal(1200)
    atoms.calc = calc = DECAF(reference=EMT(), max_atoms=MOST)
    errors = []
    for _ in VelocityVerlet(atoms, 5 * units.fs).irun(150):
        errors.append(errors_of(atoms))
        assert not calc.results["from_reference"]
        assert np.linalg.norm(errors[-1], axis=1).max() < 5 * calc.threshold
    assert max(map(len, calc.model.frames)) <= MOST and calc.reference_calls < 35
    assert 0.5 < calc.errors.force / np.abs(errors).mean() < 2 and calc.errors.force < 0.01
    assert np.isnan(calc.errors.energy) and "energy" not in str(calc.errors)


def test_a_rare_element_and_a_new_surface_get_pieces_of_their_own():
    atoms = rattled(crystal(), 0.05, 0)
    atoms.symbols[50] = "Au"
    atoms.calc = calc = DECAF(reference=EMT(), max_atoms=MOST)
    assert np.abs(errors_of(atoms)).max() < 0.1 and "Au" in [x[0].symbol for x in calc.model.frames]
    before = calc.reference_calls
    slab = rattled(fcc100("Cu", (5, 5, 5), vacuum=8), 0.05, 0)
    slab.calc = calc
    assert np.linalg.norm(errors_of(slab), axis=1).max() < 2 * calc.threshold
    assert before < calc.reference_calls <= before + 2 * tuning.PIECE_ROUNDS


@pytest.mark.slow
def test_an_optimiser_relaxes_a_vacancy():
    atoms = rattled(crystal(), 0.03, 0)[1:]
    atoms.calc = DECAF(reference=EMT(), max_atoms=MOST)
    assert FIRE(atoms, logfile=None).run(0.01, steps=200)
    assert np.abs(EMT().get_forces(atoms.copy())).max() < 0.04


def test_nothing_is_cut_without_the_option_or_below_it(monkeypatch):
    for max_atoms in None, 108:
        calc = DECAF(reference=EMT(), max_atoms=max_atoms)
        calc.get_forces(crystal())
        assert calc.results["from_reference"] and len(calc.model.frames[0]) == 108
    monkeypatch.setattr(tuning, "MEMORY_LIMIT", 1e6)
    with pytest.raises(ValueError, match="--max-atoms"):
        DECAF(reference=EMT()).get_forces(crystal())


def test_what_needs_the_whole_is_refused():
    atoms = crystal()
    atoms.calc = DECAF(reference=EMT(), max_atoms=MOST)
    for job in atoms.calc.ask, relax:
        with pytest.raises(ValueError, match="all 108 atoms, and max_atoms is 40"):
            job(atoms)
    assert atoms.calc.reference_calls == 0
    for bad in 0, 2.5, "150", True:
        with pytest.raises(ValueError, match="max_atoms must be a whole number"):
            DECAF(reference=EMT(), max_atoms=bad)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.info.update(charge=1), "net charge of 1"),
        (lambda x: x.info.update(spin=2), "2 unpaired electrons"),
        (lambda x: x.set_initial_magnetic_moments([1, -1] * 54), "opposed magnetic moments"),
        (lambda x: x.extend(Atoms("C50", [(1.3 * i, 0, 30) for i in range(50)])), "molecule C50"),
    ],
)
def test_what_cannot_be_cut_is_refused_before_any_call(change, message):
    atoms = crystal()
    atoms.pbc = False
    change(atoms)
    calc = DECAF(reference=EMT(), max_atoms=MOST)
    with pytest.raises(ValueError, match=message):
        calc.get_forces(atoms)
    assert calc.reference_calls == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: espresso(kpts=(2, 2, 1)), "kpts fixes a grid.*kspacing"),
        (lambda: espresso(kspacing=0.04, input_data={"nbnd": 400}), "nbnd is fixed"),
        (lambda: espresso(kspacing=0.04, input_data={"tot_charge": 1}), "charge"),
        (lambda: Vasp(kpts=(3, 3, 3)), "kpts fixes a grid"),
        (lambda: Vasp(kspacing=0.3, nelect=1188), "nelect is fixed"),
        (lambda: Vasp(kspacing=0.3, magmom=[1] * 107 + [2]), "magmom is a list"),
        (lambda: make_reference("pyscf:pbe/sto-3g"), "no notice of a cell"),
    ],
)
def test_a_reference_that_is_set_up_for_one_cell_is_refused_before_any_call(make, message):
    calc = DECAF(reference=make(), max_atoms=MOST)
    with pytest.raises(ValueError, match=message):
        calc.get_forces(crystal())
    assert calc.reference_calls == 0


@pytest.mark.filterwarnings("error")
def test_a_spacing_of_kpoints_passes_and_the_gamma_point_alone_gets_a_warning(monkeypatch):
    for reference in espresso(kspacing=0.04), Vasp(kspacing=0.3), EMT():
        check_for_pieces(reference, crystal(), is_molecular=False)
    for reference in espresso(), espresso(kpts=(1, 1, 1)), Vasp():
        check_for_pieces(reference, crystal(), is_molecular=True)
        with pytest.warns(UserWarning, match="Γ point alone"):
            check_for_pieces(reference, crystal(), is_molecular=False)
    monkeypatch.setattr("ase.calculators.cp2k.Cp2kShell", lambda *given: None)
    with pytest.raises(ValueError, match="kpoints.scheme fixes a grid"):
        check_for_pieces(CP2K(inp="&KPOINTS\n SCHEME MONKHORST-PACK 2 2 2\n&END"), crystal(), False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(The job goes on|set aside)")
def test_pieces_that_fail_or_are_wrong_do_not_end_or_spoil_a_run(tmp_path):
    atoms = crystal(1200)
    habits = {2: "fail", 6: "fail", 7: "raise", 11: "state"}
    with DECAF(reference=Moody(habits), store=tmp_path, max_atoms=MOST) as atoms.calc:
        VelocityVerlet(atoms, 5 * units.fs).run(200)
        assert np.abs(errors_of(atoms)).mean() < 0.01
    assert len(list((tmp_path / "failed").iterdir())) == 3 and len(set_aside_in(tmp_path)) == 1
    with pytest.raises(ReferenceFailed, match="did not converge"):
        DECAF(reference=Moody({1: "raise"}), max_atoms=MOST).get_forces(crystal())


def run(store, reference=None, **options):
    atoms = crystal()
    atoms.set_initial_magnetic_moments([0.5] * len(atoms))
    with DECAF(reference=reference or EMT(), store=store, max_atoms=MOST) as atoms.calc:
        return md(atoms, steps=300, **HOT, **options)


@pytest.mark.slow
def test_md_scouts_on_workers_and_a_killed_run_goes_on_as_if_unbroken(tmp_path):
    with ThreadPoolExecutor(2) as executor:
        result = run(tmp_path / "whole", executor=executor)
    snapshots = read(result.trajectory, "::10")
    truth = np.mean([np.abs(errors_of(x)).mean() for x in snapshots])
    assert 0.6 < result.errors.force / truth < 1.6 and result.scouting_calls >= 4
    assert result.seconds_saved is None and result.doubts.checked == 301
    labels = read_labels(tmp_path / "whole")
    assert len(labels) == result.reference_calls and max(map(len, labels)) <= MOST
    assert all(set(label.get_initial_magnetic_moments()) == {0.5} for label in labels)

    def kill_at(calls):
        def progress(status, fraction):
            if "labelled" in status and f" {calls} reference" in status:
                raise Killed

        return progress

    for calls in 6, result.reference_calls - 3:
        with pytest.raises(Killed):
            run(tmp_path / "broken", batch=2, progress=kill_at(calls))
    again = run(tmp_path / "broken", batch=2)
    assert set(map(structure_key, read_labels(tmp_path / "broken"))) == set(map(structure_key, labels))
    assert (again.reference_calls, again.errors.force) == (result.reference_calls, result.errors.force)


@pytest.mark.slow
def test_the_command_keeps_to_its_budget(tmp_path):
    write(tmp_path / "large.xyz", crystal())
    words = f"md {tmp_path}/large.xyz --reference emt --store {tmp_path}/run --steps 300 --timestep 5"
    done = CliRunner().invoke(main, f"{words} --max-atoms {MOST} --max-calls 16 --ensemble npt".split())
    assert done.exit_code == 0 and "mean force error" in done.output, done.output
    labels = read_labels(tmp_path / "run")
    assert len(labels) <= 16 and max(map(len, labels)) <= MOST
