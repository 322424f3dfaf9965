"""Born charges: as a label, as a result, in files, and in the spectra that they give."""

import pickle

import numpy as np
import pytest
import specimens
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.io import read, write
from ase.neighborlist import neighbor_list
from conftest import labelled, rattled
from scipy.spatial.transform import Rotation

from ase_decaf import DECAF, Model
from ase_decaf.learning.store import read_labels
from ase_decaf.model.heads.born import BornCharges
from ase_decaf.workflows import evaluate, make_reference, md, phonons, read_labelled, vib
from ase_decaf.workflows.crystals import lattice, polar

BORN = "born_effective_charges"


def true_charges(atoms):
    """Gold has a charge of 1, and draws more from each copper neighbour the nearer that is."""
    signs = np.where(atoms.numbers == 79, 1.0, -1.0)
    charges = (signs - signs.mean())[:, None, None] * np.eye(3)
    for i, j, r, vector in zip(*neighbor_list("ijdD", atoms, 4.5), strict=True):
        if signs[i] > signs[j]:
            size = 4 * np.exp(-r) * (1 - r / 4.5) ** 2
            slope = size * (np.eye(3) - (1 + 2 / (4.5 - r)) * np.outer(vector, vector) / r)
            charges[i], charges[j] = charges[i] + slope, charges[j] - slope
    return charges


class Polar(EMT):
    implemented_properties = [*EMT.implemented_properties, BORN, "dielectric_tensor"]
    asked = 0

    def calculate(self, atoms=None, properties=("energy",), system_changes=()):
        super().calculate(atoms, ["energy", "forces", "stress"], system_changes)
        if BORN in properties:
            self.asked += 1
            self.results |= {BORN: true_charges(atoms), "dielectric_tensor": 3 * np.eye(3)}


def crystal():
    return bulk("AuCu", "cesiumchloride", a=3.0)


def with_charges(seed):
    atoms = rattled(crystal() * 2, 0.12, seed)
    atoms.arrays["BEC"] = true_charges(atoms).reshape(-1, 9)
    return atoms


@pytest.fixture(scope="module")
def model():
    return Model().fit([with_charges(seed) for seed in range(3)])


def test_they_are_learned_alone_with_an_honest_uncertainty(model, tmp_path):
    atoms = with_charges(10)
    found = model.predict(atoms)
    misses = np.abs(found[BORN] - true_charges(atoms))
    assert model.properties == (BORN,) and misses.mean() < 0.1 * np.abs(true_charges(atoms).std(axis=0)[0, 1])
    assert 0.3 < misses.mean() / found[f"{BORN}_std"].mean() < 2
    assert evaluate(model, [atoms]).errors()[BORN]["mae"] == pytest.approx(misses.mean())
    model.save(tmp_path / "born.decaf")
    for copy in Model.load(tmp_path / "born.decaf"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(copy.predict(atoms)[BORN], found[BORN])
        assert np.array_equal(copy.frames[1].calc.results[BORN], true_charges(with_charges(1)))


def test_they_turn_with_the_structure_and_sum_to_its_charge(model):
    atoms, turn = rattled(crystal() * (1, 2, 1), 0.1, 5), -Rotation.random(random_state=0).as_matrix()
    atoms.info["charge"] = 2
    turned = Atoms(
        atoms.numbers, atoms.positions @ turn.T, cell=atoms.cell @ turn.T, pbc=True, info=atoms.info
    )
    charges = model.trainer.potential.born_charges(atoms, False)[BORN]
    assert model.trainer.potential.born_charges(turned, False)[BORN] == pytest.approx(
        turn @ charges @ turn.T, abs=1e-9
    )
    assert charges.sum(axis=0) == pytest.approx(2 * np.eye(3), abs=1e-9)


def test_they_are_the_derivatives_of_the_polarisation_in_ases_order(model):
    atoms, polarisation = (
        rattled(crystal() * (1, 2, 1), 0.15, 6),
        model.trainer.potential.polariser(crystal()),
    )
    charges = model.predict(atoms)[BORN]
    for axis, step in enumerate(1e-4 * np.eye(3)):
        ends = [atoms.copy(), atoms.copy()]
        ends[0].positions[1] += step
        ends[1].positions[1] -= step
        assert (polarisation(ends[0]) - polarisation(ends[1])) / 2e-4 == pytest.approx(
            charges[1, :, axis], abs=1e-6
        )
    process = model.to_gpytorch()  # Its inputs are the definition, differentiated by autograd.
    assert (process.inputs(atoms, BORN) @ process.weights).numpy() == pytest.approx(charges.ravel(), abs=1e-9)


@pytest.mark.parametrize(
    ("charges", "message"),
    [
        (np.zeros((16, 3)), "shape"),
        (np.zeros((15, 3, 3)), "shape"),
        (np.tile(np.eye(3), (16, 1, 1)), "total charge"),
    ],
)
def test_a_wrong_shape_or_sum_is_refused_by_name(charges, message):
    atoms = crystal() * 2
    atoms.info[BORN] = charges
    with pytest.raises(ValueError, match=f"{BORN}.*{message}"):
        Model().fit([atoms])


@pytest.mark.slow
def test_a_live_reference_gives_them_on_few_steps_and_a_material_gets_its_spectrum(tmp_path, monkeypatch):
    monkeypatch.setattr(BornCharges, "predict", None)  # No step works them out.
    atoms, reference = crystal() * (2, 2, 1), Polar()
    with DECAF(reference=reference, store=tmp_path) as atoms.calc:
        result = md(atoms, steps=600, timestep=2, temperature=600, seed=1, spectrum=True)
    monkeypatch.undo()
    stored = [BORN in label.calc.results for label in read_labels(tmp_path)]
    assert stored[0] and stored[7] and reference.asked == sum(stored) <= 3 < result.reference_calls / 2
    assert atoms.calc.get_property(BORN, atoms) == pytest.approx(true_charges(atoms), abs=0.02)
    # The area is that of the currents themselves: ∫ α n dν = ⟨J²⟩ / (12 ε₀ c² V kT).
    snapshots = read(result.trajectory, f"{round(500 * result.material.window[0])}:")
    currents = [np.einsum("iab,ib->a", true_charges(x), x.get_velocities()) for x in snapshots]
    heat = units.kB * result.log["temperature_K"][-len(snapshots) :].mean()
    in_si = np.square(currents).sum(axis=1).mean() / heat * units._e**2 / units._amu
    area = in_si / (12 * units._eps0 * units._c**2 * 1e-30 * atoms.get_volume()) / 1e4
    assert result.spectrum[:, 1].sum() * result.spectrum[1, 0] == pytest.approx(area, rel=0.08)
    assert "absorption" in (tmp_path / "md_spectrum.csv").read_text().splitlines()[0]


def test_bad_live_charges_do_not_cost_the_label():
    class Bad(Polar):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results[BORN] = np.ones((2, 3, 3))

    calc = DECAF(reference=Bad())
    with pytest.warns(UserWarning, match="Born charges are not used"):
        calc.ask(crystal())
    assert calc.model.properties == ("energy", "forces", "stress")


@pytest.mark.slow
def test_a_molecules_spectrum_and_intensities_are_those_of_its_dipole(tmp_path):
    frames, reference = labelled(molecule("H2O"), 8), make_reference("xtb")
    reference.set(accuracy=0.01)
    without = [Atoms(x, info={"energy": x.get_potential_energy(), "forces": x.get_forces()}) for x in frames]
    for atoms in without:
        atoms.calc = None
    for atoms in without[:4]:
        moved = [
            Atoms(atoms.numbers, atoms.positions + step.reshape(3, 3))
            for step in 0.005 * np.vstack([np.eye(9), -np.eye(9)])
        ]
        dipoles = np.reshape([reference.get_dipole_moment(x) for x in moved], (2, 3, 3, 3))
        atoms.info[BORN] = (dipoles[0] - dipoles[1]).swapaxes(1, 2) / 0.01
    found = []
    for name, labels in ("dipole", frames), ("born", without):
        atoms = molecule("H2O")
        atoms.calc = DECAF(Model().fit(labels), threshold=1)
        intensities = vib(atoms).intensities
        wavenumbers, heights = md(atoms, steps=800, temperature=30, seed=2, output=tmp_path / name).spectrum.T
        found.append([*intensities, heights[wavenumbers < 2500].sum(), heights[wavenumbers > 2500].sum()])
    assert found[1] == pytest.approx(found[0], rel=0.05)


def table(charges, row):
    return "".join(row.format(a + 1, "xyz"[a], *values) for a, values in enumerate(charges))


def ph_output(atoms, charges):
    alat = 4.0
    return (
        f"     Program PHONON v.7.2 starts\n     number of atoms/cell      =            {len(atoms)}\n"
        f"     celldm(1)=  {alat / units.Bohr:.5f}  celldm(2)=    0.00000\n"
        + table(atoms.cell / alat, "               a({0}) = ( {2:.4f} {3:.4f} {4:.4f} )\n")
        + "".join(
            f"        {x.index + 1}     {x.symbol}1  24.3050   tau(    {x.index + 1}) = ( "
            + " ".join(f"{y:.5f}" for y in x.position / alat)
            + " )\n"
            for x in atoms
        )
        + "          Dielectric constant in cartesian axis\n\n"
        + table(3 * np.eye(3), "          ( {2:.6f} {3:.6f} {4:.6f} )\n")
        + "\n          Effective charges (d Force / dE) in cartesian axis without asr\n\n"
        + "".join(
            "           atom  1  Mean Z*: 1.0\n" + table(x, "      E{1}  ( {2:.5f} {3:.5f} {4:.5f} )\n")
            for x in charges
        )
        + "   JOB DONE.\n"
    )


LOPSIDED = np.array([[[1.5, 0.3, 0.0], [-0.1, 1.2, 0.2], [0.05, 0.0, 1.0]]]) * [[[1]], [[-1]]]


@pytest.mark.parametrize("key", ["BEC", "bec", BORN])
def test_they_are_read_from_extended_xyz(tmp_path, key):
    atoms = crystal()
    atoms.arrays[key] = LOPSIDED.reshape(2, 9)
    write(tmp_path / "born.xyz", atoms)
    [found] = read_labelled(tmp_path / "born.xyz")
    assert found.calc.results.keys() == {BORN} and found.calc.results[BORN] == pytest.approx(LOPSIDED)


def test_they_are_read_from_ph(tmp_path):
    (tmp_path / "ph.out").write_text(ph_output(crystal(), LOPSIDED))
    [found] = read_labelled(tmp_path / "ph.out")
    assert found.calc.results[BORN] == pytest.approx(LOPSIDED) and str(found.symbols) == "AuCu"
    assert found.positions == pytest.approx(crystal().positions, abs=1e-4)


def test_they_are_read_from_vasp(tmp_path):
    atoms, rule = specimens.alloy(0), " " + "-" * 40 + "\n"

    def in_outcar(title, charges):
        ions = (
            f" ion {i + 1:4}\n" + table(x, "    {0} {2:11.5f} {3:11.5f} {4:11.5f}\n")
            for i, x in enumerate(charges)
        )
        head = f" BORN EFFECTIVE CHARGES ({title} local field effects) (in |e|, cummulative output)\n"
        return head + rule + "".join(ions) + "\n"

    response = in_outcar("including", LOPSIDED) + in_outcar("excluding", 2 * LOPSIDED)
    steps = specimens.ionic_step(atoms), specimens.ionic_step(specimens.alloy(1))
    sets = "".join("<set>" + table(x, "<v> {2} {3} {4} </v>\n") + "</set>" for x in LOPSIDED)
    array = f'<array name="born_charges">\n<dimension dim="1">ion</dimension>{sets}</array>\n</calculation>'
    (tmp_path / "OUTCAR").write_text(specimens.outcar(atoms, steps[0], response))
    (tmp_path / "vasprun.xml").write_text(
        specimens.vasprun((atoms, [1.0, 1.0])).replace("</calculation>", array)
    )
    for name in "OUTCAR", "vasprun.xml":
        [found] = specimens.read_quietly(tmp_path / name)
        assert found.calc.results[BORN] == pytest.approx(LOPSIDED) and "forces" in found.calc.results
        assert BORN not in read_labelled(tmp_path / name, born_key="none")[0].calc.results
    assert found.calc.results[BORN] == pytest.approx(
        read(tmp_path / "vasprun.xml").calc.results[BORN]
    )  # as ASE
    (tmp_path / "OUTCAR").write_text(specimens.outcar(atoms, *steps, response))
    found, said = specimens.read_with_warnings(tmp_path / "OUTCAR")
    assert "moves its atoms" in said and not any(BORN in x.calc.results for x in found)


@pytest.fixture(scope="module")
def plain_phonons(tmp_path_factory):
    atoms, store = crystal(), tmp_path_factory.mktemp("phonons")
    with DECAF(reference=EMT(), store=store) as atoms.calc:
        return store, phonons(atoms, supercell=2)


def check_splitting(result, charge):
    """Lyddane, Sachs and Teller's relation, and the intensity of a charge on a reduced mass."""
    cell = result.phonopy.primitive
    reduced = 1 / (1 / cell.masses).sum()
    added = charge**2 * units._e**2 / (units._eps0 * 3 * 1e-30 * cell.volume * reduced * units._amu)
    transverse, longitudinal = result.frequencies[0, [3, 5]]
    assert result.splitting and longitudinal**2 - transverse**2 == pytest.approx(
        added / (2e12 * np.pi) ** 2, rel=0.01
    )
    assert result.infrared == pytest.approx(
        np.array([[transverse, (charge / units.Debye) ** 2 / reduced]] * 3), rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["BORN", "ph.x", "another cell", "model"])
def test_phonons_have_the_splitting_and_intensities(plain_phonons, model, tmp_path, kind):
    (store, plain), atoms, charges = plain_phonons, crystal(), 1.4 * np.array([np.eye(3), -np.eye(3)])
    other = crystal()[::-1]
    other.rotate(30, "z", rotate_cell=True)
    texts = {
        "BORN": "2.0\n" + "".join(" ".join(map(str, x.ravel())) + "\n" for x in [3 * np.eye(3), *charges]),
        "ph.x": ph_output(atoms, charges),
        "another cell": ph_output(other, charges[::-1]),
    }
    if kind == "model":
        atoms.calc = DECAF(Model().fit([*read_labels(store), *model.frames]))
        result = phonons(atoms, supercell=2, dielectric=3, output=tmp_path)
        return check_splitting(result, true_charges(atoms)[0, 0, 0])
    (tmp_path / "given").write_text(texts[kind])
    atoms.calc = DECAF(store=store)
    result = phonons(atoms, supercell=2, born=tmp_path / "given", output=tmp_path)
    check_splitting(result, 1.4)
    assert not plain.splitting and plain.infrared is None and result.thermal[30, 1] > plain.thermal[30, 1]
    assert (tmp_path / "phonon_infrared.csv").exists() and "born_effective_charge" in (
        tmp_path / "phonopy_params.yaml"
    ).read_text()


@pytest.mark.slow
def test_phonons_take_both_from_a_reference_once(tmp_path):
    for asked in 2, 0:
        atoms, reference = crystal(), Polar()
        with DECAF(reference=reference, store=tmp_path) as atoms.calc:
            check_splitting(phonons(atoms, supercell=2), true_charges(atoms)[0, 0, 0])
        assert reference.asked in ((2, 3) if asked else (0,))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("14.4\n3 0 0 0 3 0 0 0 3\n1 0 0 0 1 0 0 0 1\n", {}, "needs 3 lines of nine"),
        ("14.4\n3 0 0 0 3 0 0 0 3\n" + "1 0 0 0 1 0 0 0 1\n" * 2, {}, "total charge"),
        (ph_output(bulk("NaCl", "rocksalt", a=5.6), LOPSIDED), {}, "not this crystal"),
        ("1\n\nCu 0 0 0\n", {}, "no Born charges"),
        (ph_output(crystal(), LOPSIDED), {"dielectric": -1}, "dielectric"),
    ],
)
def test_a_bad_born_file_is_refused_before_any_call(tmp_path, text, options, message):
    (tmp_path / "given.xyz" if text.startswith("1\n") else tmp_path / "given").write_text(text)
    atoms = crystal()
    atoms.calc = DECAF(reference=EMT())
    with pytest.raises(ValueError, match=message):
        phonons(atoms, supercell=2, born=next(tmp_path.iterdir()), **options)
    assert atoms.calc.reference_calls == 0


def test_a_polar_crystal_without_charges_gets_one_hint():
    atoms = bulk("NiO", "rocksalt", a=3.9)
    atoms.calc = DECAF(reference=EMT())
    with pytest.warns(UserWarning) as said:
        phonons(atoms, supercell=1, relax=False)
    assert sum("--born" in str(each.message) for each in said) == 1


def ferroelectric():
    places = [(0, 0, 0), (0.5, 0.5, 0.515), (0, 0.5, 0.486), (0.5, 0, 0.486), (0.5, 0.5, -0.024)]
    diagonals = [
        (2.7, 2.7, 2.8),
        (6.9, 6.9, 5.8),
        (-5.5, -2.15, -1.95),
        (-2.15, -5.5, -1.95),
        (-1.95, -1.95, -4.7),
    ]
    atoms = Atoms("BaTiO3", scaled_positions=places, cell=[3.99, 3.99, 4.035], pbc=True)
    return atoms, np.array([np.diag(each) for each in diagonals])


@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1], [0, 2, 1]])
def test_a_ferroelectrics_charges_in_other_axes_are_turned_or_refused(axes, tmp_path):
    atoms, charges = ferroelectric()
    ours = Atoms(atoms.numbers, atoms.positions[:, axes], cell=atoms.cell.lengths()[axes] * 1.01, pbc=True)
    ours.positions *= 1.01
    phonon = lattice.make_phonopy(ours, np.eye(3, dtype=int))
    (tmp_path / "ph.out").write_text(ph_output(atoms, charges))
    found = polar.given_response(phonon, tmp_path / "ph.out", None).charges
    assert found == pytest.approx(charges[:, axes][:, :, axes], abs=1e-3)
    if axes != [0, 1, 2]:  # These say nothing of their structure.
        rows = (" ".join(map(str, x.ravel())) for x in [6 * np.eye(3), *charges])
        (tmp_path / "BORN").write_text("\n".join(["14.4", *rows]))
        for born, dielectric in (tmp_path / "BORN", None), (None, [6.5, 6.5, 5.8]):
            with pytest.raises(ValueError, match="symmetry.*other axes"):
                polar.given_response(phonon, born, dielectric)
