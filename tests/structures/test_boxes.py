"""A molecule in a periodic box is a molecule, however it lies, and a slab has a dipole along its normal."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, graphene, molecule, nanotube
from ase.calculators.calculator import Calculator, PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.calculators.vasp import Vasp
from ase.constraints import FixAtoms
from ase.io import read, write
from ase.vibrations import Infrared
from conftest import labelled, rattled
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_decaf import DECAF, Model
from ase_decaf.references.dipoles import why_no_dipole
from ase_decaf.references.running import run_reference
from ase_decaf.structures.extent import Extent
from ase_decaf.workflows import make_reference, md, read_labelled, relax, vib


def boxed(atoms, side=11.0, place=(0, 0, 0)):
    """By default it lies across a corner, and is wrapped."""
    atoms = atoms.copy()
    atoms.positions += place
    atoms.cell, atoms.pbc = [[side, 0, 0], [1, side, 0], [0, 0.5, side]], True
    atoms.wrap()
    return atoms


def periodic(atoms):
    atoms.pbc = True
    return atoms


class Grid(Calculator):
    """EMT with a point charge on each atom, whose dipole is summed within the cell, as on a grid."""

    implemented_properties = ["energy", "forces", "dipole"]

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        emt, charges = EMT(), np.where(atoms.numbers == 8, -0.4, 0.0)
        self.results = {"energy": emt.get_potential_energy(atoms), "forces": emt.get_forces(atoms)}
        self.results["dipole"] = (charges - charges.mean()) @ atoms.get_positions(wrap=True)


@pytest.mark.parametrize(
    ("atoms", "directions"),
    [
        (molecule("H2O"), 0),
        (periodic(molecule("C6H6", vacuum=2.5)), 0),
        (periodic(nanotube(4, 0, vacuum=4)), 1),
        (periodic(graphene(vacuum=4)), 2),
        (fcc111("Pt", (2, 2, 3), vacuum=4, periodic=True), 2),
        (fcc111("Pt", (2, 2, 3)), 2),
        (periodic(graphene(vacuum=1.7)), 3),
        (bulk("Cs"), 3),
        (bulk("Xe"), 3),
        (Atoms(molecule("CH4"), cell=[4.3] * 3, pbc=True), 3),
    ],
)
def test_the_extent_follows_the_matter_and_not_the_flags(atoms, directions):
    assert len(Extent.of(atoms).vectors) == directions


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.tuples(*[st.floats(-30, 30)] * 3))
def test_a_wrapped_molecule_is_made_whole_and_put_inside(place):
    free = molecule("CH3CH2OH")
    atoms = boxed(free, place=place)
    extent = Extent.of(atoms)
    assert extent.is_molecule
    assert extent.positions - extent.positions[0] == pytest.approx(
        free.positions - free.positions[0], abs=1e-9
    )
    assert (np.abs(atoms.cell.scaled_positions(extent.centred) - 0.5) < 0.4).all()


def test_the_same_labels_give_the_same_model_in_a_box(tmp_path):
    frames = labelled(molecule("H2O"), 7)
    in_boxes = [Atoms(boxed(x, 14.0), info=dict(x.calc.results)) for x in frames]
    for atoms in in_boxes:
        atoms.arrays["forces"] = atoms.info.pop("forces")
    write(tmp_path / "boxed.xyz", in_boxes[1:])
    free, box = (
        Model().fit(frames[1:]).predict(frames[0]),
        Model().fit(read_labelled(tmp_path / "boxed.xyz")).predict(in_boxes[0]),
    )
    for name in "energy", "forces", "dipole":
        assert box[name] == pytest.approx(free[name], abs=1e-4)


@pytest.mark.slow
def test_vib_gives_the_free_molecules_modes_intensities_and_free_energy():
    found = []
    for atoms in molecule("H2O"), boxed(molecule("H2O"), 13.0):
        atoms.calc = DECAF(reference=make_reference("xtb"))
        found.append(vib(atoms))
    free, box = found
    assert box.frequencies == pytest.approx(free.frequencies, abs=3)
    assert box.intensities == pytest.approx(free.intensities, abs=0.03)
    assert box.thermochemistry.symmetry_number == 2 and box.reference_calls <= free.reference_calls + 1
    assert box.thermochemistry.free_energy == pytest.approx(free.thermochemistry.free_energy, abs=0.003)


@pytest.mark.slow
def test_md_gives_the_free_molecules_spectrum_and_no_material(tmp_path):
    found = []
    for name, atoms in ("free", molecule("OH")), ("box", boxed(molecule("OH"), 14.0)):
        atoms.calc = DECAF(reference=Grid())
        found.append(md(atoms, steps=200, seed=1, output=tmp_path / name))
    free, box = found
    assert box.material is None and box.reference_calls == free.reference_calls
    assert box.spectrum == pytest.approx(free.spectrum, abs=0.01 * free.spectrum[:, 1].max())
    assert "dipole" in read(box.trajectory).calc.results


def test_an_adsorbate_has_intensities_along_the_normal(tmp_path):
    atoms = fcc111("Pt", (2, 2, 1))
    add_adsorbate(atoms, "O", 1.3, "fcc")
    atoms.cell[2], atoms.pbc, atoms.constraints = (0, 0, 12), True, [FixAtoms(range(4))]
    atoms.positions[:4, 2] -= 0.01  # The slab lies on a face, as slabs often do.
    atoms.calc = DECAF(reference=Grid())
    result = vib(atoms)
    atoms.center(axis=2)
    atoms.calc = Grid()
    infrared = Infrared(atoms, indices=[4], directions=[2], name=tmp_path / "ir")
    infrared.run()
    infrared.read()
    upright = np.abs(result.modes[:, 4, 2]).argmax()
    assert result.intensities[upright] == pytest.approx(infrared.intensities.max(), rel=0.02)
    assert np.delete(result.intensities, upright).max() < 0.01 * result.intensities[upright]
    assert result.thermochemistry is None


def test_a_dipole_that_is_not_valid_is_dropped_with_its_reason():
    ion = boxed(molecule("OH"))
    ion.info["charge"] = -1
    ion.calc = DECAF(reference=make_reference("xtb", charge=-1))
    with pytest.warns(UserWarning, match="no infrared intensities.*charged periodic structure is not valid"):
        assert vib(ion, relax=False).intensities is None
    with pytest.raises(PropertyNotImplementedError, match="charged"):
        ion.get_dipole_moment()
    assert "dipole" not in run_reference(Grid(), rattled(bulk("Cu") * 2, 0.05, 0)).calc.results
    water, slab = boxed(molecule("H2O")), fcc111("Pt", (1, 1, 3), vacuum=6, periodic=True)
    assert "idipol=4" in why_no_dipole(Vasp(idipol=3), water) and "idipol=3" in why_no_dipole(Vasp(), slab)
    assert why_no_dipole(Vasp(idipol=4), water) is None and why_no_dipole(Vasp(idipol=3), slab) is None


class Ripples(EMT):
    """With a ripple in space, as the grid of a plane-wave code gives."""

    def calculate(self, atoms=None, *arguments):
        super().calculate(atoms, *arguments)
        phases = 2 * np.pi * atoms.positions / 0.25 + 1.0
        self.results["energy"] = self.results["free_energy"] = (
            self.results["energy"] + 0.002 * np.cos(phases).sum()
        )
        self.results["forces"] = self.results["forces"] + 0.002 * 2 * np.pi / 0.25 * np.sin(phases)


def test_the_push_of_a_grid_does_not_hold_up_a_relaxation():
    found = []
    for reference in EMT(), Ripples():
        atoms = boxed(molecule("N2"))
        atoms.calc = DECAF(reference=reference)
        result = relax(atoms, fmax=0.002)
        assert result.converged and result.reference_calls <= 8
        found.append(atoms.get_distance(0, 1, mic=True))
    assert np.abs(Ripples().get_forces(atoms).sum(axis=0)).max() > 0.02
    assert found[1] == pytest.approx(found[0], abs=0.002)
