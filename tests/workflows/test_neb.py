"""``neb`` against ASE's NEB and Hessian on the reference itself."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, fcc100, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength
from ase.mep import NEB
from ase.optimize import BFGS
from ase.vibrations import Vibrations
from click.testing import CliRunner

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels
from ase_decaf.workflows import make_reference, neb


def hop():
    """The gold atom leaves the cell, and the product has it wrapped back in."""
    start = fcc100("Al", (3, 2, 2), vacuum=5.0)
    add_adsorbate(start, "Au", 1.7, "hollow", offset=(2, 0))
    start.set_constraint(FixAtoms(mask=start.get_tags() > 1))
    end = start.copy()
    end.positions[-1] -= 2 / 3 * start.cell[0]
    return start, end


def plain_barrier():
    start, end = hop()
    end.positions[-1] += start.cell[0]
    images = [start, start.copy(), end]
    for image in images:
        image.calc = EMT()
    for image in start, end:
        BFGS(image, logfile=None).run(0.002)
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate()
    BFGS(band, logfile=None).run(0.002)
    return images[1].get_potential_energy() - start.get_potential_energy()


@pytest.fixture(scope="module")
def hopped(tmp_path_factory):
    folder, (start, end) = tmp_path_factory.mktemp("hop"), hop()
    with DECAF(reference=EMT(), store=folder) as start.calc:
        return neb(start, end, images=3, steps=1), neb(start, end, images=3), folder


def test_a_stopped_hop_resumes_to_the_references_own_saddle(hopped):
    short, result, folder = hopped
    assert not short.converged and short.frequency is None and result.converged and result.from_reference
    assert short.reference_calls + result.reference_calls == len(read_labels(folder)) < 20
    assert result.barrier == pytest.approx(plain_barrier(), abs=0.003) and abs(result.reaction_energy) < 1e-3
    saddle, reactant = ase.io.read(folder / "saddle.xyz"), result.images[0].copy()
    saddle.calc, reactant.calc = EMT(), EMT()
    assert np.linalg.norm(saddle.get_forces(), axis=1).max() == pytest.approx(result.fmax, abs=1e-5)
    assert saddle.get_potential_energy() - reactant.get_potential_energy() == pytest.approx(
        result.barrier, 1e-5
    )
    fixed = hop()[0].get_tags() > 1
    assert all(np.array_equal(image.positions[fixed], hop()[0].positions[fixed]) for image in result.images)
    assert np.ptp([image.positions[-1, 0] for image in result.images]) < 3


def test_files_a_rerun_and_the_model_alone(hopped, tmp_path):
    _, result, folder = hopped
    table = np.loadtxt(folder / "neb.csv", delimiter=",", skiprows=1)
    assert np.allclose(table[:, 2:].T, [result.energies, result.energies_std])
    labelled = [0, table[:, 2].argmax(), 4]  # the ends and the saddle
    assert not table[labelled, 3].any() and np.delete(table[:, 3], labelled).min() > 0
    assert len(ase.io.read(folder / "neb.traj", ":")) == 5 and (folder / "neb.png").stat().st_size > 1e4
    start, end = hop()
    with DECAF(reference=EMT(), store=folder) as start.calc:
        again = neb(start, end, images=3)
    assert again.reference_calls == 0 and again.barrier == result.barrier
    start.calc = DECAF(folder, threshold=9)
    alone = neb(start, end, images=3)
    assert alone.converged and not alone.from_reference and abs(alone.barrier - result.barrier) < 0.02


@pytest.mark.slow
def test_the_command_turns_ammonia_inside_out_on_a_baseline(tmp_path):
    start = molecule("NH3")
    end = Atoms(start.numbers, start.positions * (1, 1, -1))
    end.rotate(50, (1, 2, 3))
    for name, atoms in ("a.xyz", start), ("b.xyz", end):
        atoms.write(tmp_path / name)
    words = [
        tmp_path / "a.xyz",
        tmp_path / "b.xyz",
        "--reference",
        "xtb",
        "--baseline",
        "gfn1",
        "--images",
        4,
    ]
    done = CliRunner().invoke(main, ["neb", *map(str, words), "--store", str(tmp_path / "run")])
    assert done.exit_code == 0 and "yes (by the reference)" in done.output, done.output
    printed = {line[:17].strip(): line[17:].split()[0] for line in done.stdout.splitlines()}
    saddle = ase.io.read(tmp_path / "run" / "saddle.xyz")
    saddle.calc = make_reference("xtb")
    modes = Vibrations(saddle, name=tmp_path / "vib")
    modes.run()
    assert float(printed["Barrier"]) == pytest.approx(0.265, abs=0.002)
    assert float(printed["Frequency"].removesuffix("i")) == pytest.approx(
        modes.get_frequencies()[0].imag, 0.02
    )


def changed(change):
    start, end = hop()
    change(end)
    return start, end


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        (changed(lambda end: end.set_atomic_numbers(end.numbers[::-1])), "same order"),
        (changed(lambda end: end.set_cell(1.01 * end.cell)), "same cell"),
        (changed(lambda end: end.set_constraint(FixAtoms([0]))), "fixes other atoms"),
        (changed(lambda end: end.set_constraint(FixBondLength(0, 1))), "no FixBondLengths"),
        (changed(lambda end: end.translate((0, 0, 0.3))), "is fixed, but"),
        (changed(lambda end: end.info.update(charge=1)), "charge 1"),
        ((hop()[0], hop()[0]), "are the same structure"),
    ],
)
def test_ends_that_do_not_go_together_cost_no_call(ends, message):
    ends[0].calc = DECAF(reference=EMT())
    with pytest.raises(ValueError, match=message):
        neb(*ends)
    assert ends[0].calc.reference_calls == 0


def test_ends_that_relax_to_one_minimum_are_named():
    start, end = Atoms("Cu2", [(0, 0, 0), (0, 0, 2.0)]), Atoms("Cu2", [(0, 0, 0), (0, 2.6, 0)])
    start.calc = DECAF(reference=EMT())
    with pytest.raises(ValueError, match="relax to the same"):
        neb(start, end)
