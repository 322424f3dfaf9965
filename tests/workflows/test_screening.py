"""Many relaxations through one store."""

import csv
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.io import read, write
from ase.optimize import BFGS
from click.testing import CliRunner
from conftest import rattled

from ase_decaf.cli import main
from ase_decaf.files.structures import read_starts
from ase_decaf.learning.store import read_labels
from ase_decaf.structures.bonding import bond_changes
from ase_decaf.workflows import relax_many

pytestmark = pytest.mark.slow


def adatom(site, symbol="Au", height=2.1, offset=(0, 0)):
    atoms = fcc111("Pt", (2, 2, 1), vacuum=6.0)
    add_adsorbate(atoms, symbol, height, site, offset=offset)
    atoms.constraints, atoms.info = [FixAtoms(range(4))], {}
    return atoms


def dimers(*lengths):
    return [Atoms("Cu2", [(0, 0, 0), (length, 0, 0)]) for length in lengths]


class Fussy(EMT):
    """It fails on silver, and interrupts the job at the call ``stop``."""

    calls, stop = 0, None

    def calculate(self, atoms=None, *arguments, **options):
        if "Ag" in atoms.symbols:
            raise RuntimeError("no silver")
        if Fussy.calls == Fussy.stop:
            Fussy.stop = None
            raise KeyboardInterrupt
        Fussy.calls += 1
        super().calculate(atoms, *arguments, **options)


def test_each_minimum_is_confirmed_and_a_new_site_is_flagged(tmp_path):
    starts = [adatom("fcc"), adatom("hcp"), adatom("ontop", height=2.2, offset=(0.03, 0.03)), adatom("fcc")]
    with ThreadPoolExecutor(2) as executor:
        outcomes = relax_many(starts, "emt", tmp_path, executor=executor)
    assert starts[0] == adatom("fcc")
    for index, one in enumerate(outcomes):
        assert one.result.converged and np.linalg.norm(EMT().get_forces(one.atoms.copy())[4]) < 0.02
        assert read(tmp_path / "relaxations" / f"{index:03}" / "relaxed.xyz").positions == pytest.approx(
            one.atoms.positions, abs=1e-6
        )
    assert [one.changed for one in outcomes] == ["", "", "2 Au-Pt made", ""]
    rows = list(csv.DictReader((tmp_path / "relaxations.csv").read_text().splitlines()))
    assert [float(row["energy_eV"]) for row in rows] == pytest.approx(
        [x.result.energy for x in outcomes], abs=1e-6
    )
    assert min(float(row["above_lowest_eV"]) for row in rows) == 0 and (tmp_path / "relaxations.png").exists()
    assert outcomes[3].result.reference_calls < outcomes[0].result.reference_calls  # It has learned the way.


def test_one_failure_does_not_end_the_rest_and_an_interrupt_repeats_no_call(tmp_path):
    starts = [*dimers(2.6), Atoms("Ag2", [(0, 0, 0), (2.6, 0, 0)]), *dimers(2.0, 2.0)]
    Fussy.calls = 0
    outcomes = relax_many(starts, Fussy, tmp_path / "whole")
    assert [bool(one.result and one.result.converged) for one in outcomes] == [True, False, True, True]
    assert "no silver" in outcomes[1].failure and read(outcomes[1].failure.split()[-1]).symbols[0] == "Ag"
    whole = Fussy.calls
    Fussy.calls, Fussy.stop = 0, whole - 1
    with pytest.raises(KeyboardInterrupt):
        relax_many(starts, Fussy, tmp_path / "broken")
    resumed = relax_many(starts, Fussy, tmp_path / "broken")
    assert Fussy.calls == whole == len(read_labels(tmp_path / "broken"))
    assert resumed[2].atoms == outcomes[2].atoms


def test_the_command_takes_several_files_and_tells_by_its_status(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("two.xyz", dimers(2.6, 2.0))
    write("iron.xyz", Atoms("Fe2", [(0, 0, 0), (2.3, 0, 0)]))
    words = ["--reference", "emt", "--workers", "1", "--store", "run"]
    failed = CliRunner().invoke(main, ["relax", "two.xyz", "iron.xyz", *words])
    assert (
        failed.exit_code == 1
        and "Converged        2 of 3" in failed.output
        and "structure 2:" in failed.output
    )
    again = CliRunner().invoke(main, ["relax", "two.xyz", *words])
    assert again.exit_code == 0 and "Reference calls  0" in again.output
    alone = CliRunner().invoke(main, ["relax", "two.xyz", "--store", "run"])
    assert alone.exit_code == 0 and "2 of 2 (on the model alone" in alone.output


def test_the_record_of_one_run_still_gives_its_last_structure(tmp_path):
    [atoms] = dimers(2.6)
    atoms.calc = EMT()
    with BFGS(atoms, trajectory=str(tmp_path / "run.traj"), logfile=None) as optimiser:
        optimiser.run(0.05)
    with pytest.warns(UserWarning, match="using the last"):
        assert read_starts(str(tmp_path / "run.traj")) == [atoms]
    assert len(read_starts(f"{tmp_path}/run.traj@:")) == optimiser.nsteps + 1
    write(tmp_path / "set.traj", dimers(2.6, 2.0))
    assert len(read_starts(str(tmp_path / "set.traj"))) == 2


def test_only_real_changes_of_bonds_are_reported():
    assert bond_changes(adatom("fcc", "O", 2.2), adatom("fcc", "O", 1.2)) == ""
    assert bond_changes(adatom("bridge", "O", 1.5), adatom("fcc", "O", 1.2)) == "1 O-Pt made"
    assert bond_changes(adatom("bridge", height=2.2), adatom("fcc", height=2.0)) == "1 Au-Pt made"
    assert bond_changes(rattled(bulk("Cu") * 3, 0.07, 0), bulk("Cu") * 3) == ""
    assert bond_changes(adatom("fcc", "O", 1.2), adatom("hcp", "O", 1.2)) == "1 O-Pt made, 1 O-Pt broken"
    assert bond_changes(adatom("ontop", "O", 1.9), adatom("ontop", "O", 4.5)) == "1 O-Pt broken"
    assert bond_changes(bulk("Fe", a=3.1), bulk("Fe", a=2.8)) == ""
    water = molecule("H2O")
    water.set_distance(0, 1, 2.5, fix=0)
    assert bond_changes(molecule("H2O"), water) == "1 H-O broken"
