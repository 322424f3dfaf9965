"""Input that would give labels of something else: fields, quoted numbers, and lists in another order."""

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.abinit import Abinit, AbinitProfile
from ase.calculators.elk import ELK, ElkProfile, ElkTemplate
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.calculators.gaussian import Gaussian
from ase.calculators.orca import ORCA, OrcaProfile
from ase.calculators.vasp import Vasp
from tblite.ase import TBLite

from ase_decaf.references.ordering import listed_settings
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.references.verdicts import check_input
from ase_decaf.workflows import make_reference


def espresso(**keywords):
    return Espresso(profile=EspressoProfile("pw.x", "."), pseudopotentials={}, input_data=keywords)


def orca(blocks):
    return ORCA(profile=OrcaProfile("orca"), orcasimpleinput="PBE EnGrad", orcablocks=blocks)


@pytest.mark.parametrize(
    ("make", "has_field"),
    [
        (lambda: TBLite(electric_field=[0, 0, 0.01]), True),
        (lambda: TBLite(electric_field=[0.0, 0.0, 0.0]), False),
        (lambda: Vasp(efield=-0.1, idipol=3), True),
        (lambda: Vasp(efield=0.0, ldipol=True, idipol=3), False),
        (lambda: Vasp(custom={"EFIELD_PEAD": "0 0 1e-2"}), True),
        (lambda: espresso(tefield=True, dipfield=True, edir=3), True),
        (lambda: espresso(tefield=True, dipfield=True, edir=3, eamp=0.0), False),
        (lambda: espresso(tefield=True, eamp=0.002), True),
        (lambda: espresso(lelfield=True, **{"efield_cart(3)": 0.001}), True),
        (lambda: Gaussian(command="g16", field="X+10"), True),
        (lambda: Gaussian(command="g16", extra="Field=Z-5"), True),
        (lambda: orca("%scf EField 0.0, 0.0, 0.005 end"), True),
        (lambda: orca("%scf EField 0, 0, 0 maxiter 200 end"), False),
    ],
)
def test_an_electric_field_is_refused(make, has_field):
    if has_field:
        with pytest.raises(RuntimeError, match="applies an electric field"):
            check_input(make())
    else:
        check_input(make())


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ('calculator = "tblite"\nparameters = {accuracy = "0.1"}', "accuracy"),
        ('calculator = "emt"\nparameters = {asap_cutoff = "false"}', "asap_cutoff"),
        ('calculator = "lj"\nparameters = {rc = "6.0"}', "rc"),
        ('calculator = "vasp"\nparameters = {encut = "400"}', "encut"),
        ('calculator = "vasp"\nparameters = {kpts = ["2", "2", "2"]}', "kpts"),
        ('calculator = "espresso"\nparameters.input_data.system.ecutwfc = "30"', "ecutwfc"),
    ],
)
def test_a_quoted_number_is_named(text, key, tmp_path):
    (tmp_path / "code.toml").write_text(text)
    with pytest.raises(
        (ValueError, ReferenceFailed), match=f"{key} is in quotes|quotes around the value of {key}"
    ):
        run_reference(
            make_reference(str(tmp_path / "code.toml"), directory=tmp_path), Atoms("H2", np.eye(3)[:2])
        )


def test_lists_by_element_go_by_the_order_that_ase_gives_each_code():
    [by_appearance] = listed_settings(espresso(ecutwfc=30, **{"Hubbard_U(1)": 4.0}))
    [by_number] = listed_settings(Abinit(profile=AbinitProfile("abinit"), upawu=[0.0, 4.0]))
    by_appearance.check(Atoms("Fe2"), [Atoms("FeO")])
    by_number.check(Atoms("OFe"), [Atoms("FeO")])
    for setting, symbols in (by_appearance, "OFe"), (by_number, "FeOH"):
        with pytest.raises(ValueError, match=f"{setting.key[:5]}.* is a list by element"):
            setting.check(Atoms(symbols), [Atoms("FeO")])


def test_elks_forces_go_to_their_own_atoms(tmp_path, monkeypatch):
    """Here each force is the atom's place, in the order of the input that ASE has written."""

    def answer(self, directory):
        rows = [line.split() for line in (directory / "elk.in").read_text().splitlines()]
        (directory / "INFO.OUT").write_text("")
        return {"energy": 0.0, "forces": np.array([row[:3] for row in rows if len(row) == 6], float)}

    monkeypatch.setattr(ElkTemplate, "read_results", answer)
    atoms = Atoms("HOHCO", np.random.default_rng(0).uniform(0, 9, (5, 3)), cell=[9] * 3, pbc=True)
    labelled = run_reference(ELK(profile=ElkProfile("true"), directory=tmp_path), atoms)
    assert labelled.get_forces() == pytest.approx(atoms.get_scaled_positions())
