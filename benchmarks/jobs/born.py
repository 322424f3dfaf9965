"""Born charges: their error in hot water, and the spectra of a molecule, a liquid and a crystal."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.io import read
from peers.sets import data_folder
from results import HERE

from ase_decaf import DECAF, Model
from ase_decaf.workflows import make_reference, md, phonons
from ase_decaf.workflows.dynamics.autocorrelation import infrared_spectrum
from ase_decaf.workflows.dynamics.averages.series import settled_window
from ase_decaf.workflows.dynamics.log import Digest
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.vibrations.output import KM_PER_MOL

BORN = "born_effective_charges"
LABELLED, COUNTS = 5, (5, 10, 20)
BANDS = [(100, 700), (700, 1250), (1250, 2000), (2500, 3300), (3300, 4000)]


def hot_water(options):
    train, test = (
        read(data_folder(options, "data") / f"hot_water_born_{x}.xyz.gz", ":") for x in ("train", "test")
    )
    model, true = Model().fit(train[:LABELLED]), np.array([x.arrays["BEC"].reshape(-1, 3, 3) for x in test])
    found = [model.predict(atoms) for atoms in test]
    misses, bars = np.abs([x[BORN] for x in found] - true), np.array([x[f"{BORN}_std"] for x in found])
    return {
        "structures": LABELLED,
        "error": misses.mean(),
        "covered": (misses < 2 * bars[..., None, None]).mean(),
    }


def by_differences(atoms, reference, delta=0.005):
    """The structure, labelled with its Born charges alone."""
    steps = delta * np.eye(3 * len(atoms)).reshape(-1, len(atoms), 3)
    ends = [
        [reference.get_dipole_moment(Atoms(atoms.numbers, atoms.positions + side * x)) for x in steps]
        for side in (1, -1)
    ]
    return Atoms(
        atoms.numbers,
        atoms.positions,
        info={BORN: np.subtract(*ends).reshape(-1, 3, 3).swapaxes(1, 2) / (2 * delta)},
    )


def methanol(options):
    """One trajectory, with its spectrum from the reference's own dipoles and from learned Born charges."""
    atoms, reference = molecule("CH3OH"), make_reference("xtb")
    reference.set(accuracy=0.01)
    with tempfile.TemporaryDirectory() as folder:
        atoms.calc = DECAF(reference=reference)
        md(atoms, steps=200 if options.quick else 2000, seed=1, spectrum=False, output=f"{folder}/learn")
        frames = atoms.calc.model.frames
        for frame in frames:
            del frame.calc.results["dipole"]
        charges, areas = [by_differences(x, reference) for x in frames[-max(COUNTS) :]], {}
        for count in COUNTS:  # The forces, and so the trajectories, are the same.
            start = atoms.copy()
            start.calc = DECAF(Model().fit([*frames, *charges[-count:]]), uncertainty=False)
            run = md(
                start, steps=400 if options.quick else 4000, interval=2, seed=2, output=f"{folder}/{count}"
            )
            snapshots = read(run.trajectory, ":")
            window = settled_window(Digest.of(run.plot.parent), Settings("nvt", 300, 0.5, None, 1, 0))
            kept = snapshots[round(1000 * window.start) :]
            if not areas:
                dipoles = np.array([reference.get_dipole_moment(Atoms(x.numbers, x.positions)) for x in kept])
                positions = np.array([x.positions for x in kept])
                areas["dipole"] = band_areas(infrared_spectrum(snapshots[0], positions, dipoles, 1.0, 0.5))
            assert np.allclose(kept[-1].positions, positions[-1])
            areas[str(count)] = band_areas(run.spectrum)
    return {"bands": BANDS, "counts": COUNTS, **areas}


def band_areas(spectrum):
    """In km/mol."""
    wavenumbers, heights = spectrum.T[:2]
    sums = [heights[(low < wavenumbers) & (wavenumbers < high)].sum() for low, high in BANDS]
    return KM_PER_MOL * wavenumbers[1] * np.array(sums)


def liquid(options):
    data = data_folder(options, "data")
    forces, charges = (
        read(data / "water64_train.xyz.gz", ":10"),
        read(data / "hot_water_born_train.xyz.gz", f":{LABELLED}"),
    )
    atoms, folder = forces[0].copy(), options.cache / "liquid-spectrum"
    atoms.calc = DECAF(Model().fit([*forces, *charges]))
    shutil.rmtree(folder, ignore_errors=True)
    result = md(
        atoms,
        steps=400 if options.quick else 8000,
        temperature=330,
        seed=1,
        interval=4,
        check_every=200,
        output=folder,
    )
    if not options.quick:
        shutil.copyfile(folder / "md_spectrum.png", HERE.parent / "docs" / "figures" / "water_spectrum.png")
    wavenumbers, heights = result.spectrum.T
    smooth = np.convolve(heights, np.ones(41) / 41, "same")
    peaks = [
        np.where((low < wavenumbers) & (wavenumbers < high), smooth, 0).argmax()
        for low, high in ((350, 1100), (1400, 1900), (2800, 3900))
    ]
    return {"peaks": np.column_stack([wavenumbers[peaks], smooth[peaks]])}


def espresso(folder, kpts):
    return Espresso(
        profile=EspressoProfile("pw.x", "/usr/share/espresso/pseudo"),
        directory=folder,
        pseudopotentials={"Mg": "Mg.pz-n-vbc.UPF", "O": "O.pz-rrkjus.UPF"},
        kpts=(kpts,) * 3,
        input_data={"ecutwfc": 25, "ecutrho": 200, "conv_thr": 1e-10, "tprnfor": True},
    )


def magnesia(options):
    """The modes at Γ, from a supercell and ph.x's charges, beside those of ph.x and dynmat.x."""
    atoms = bulk("MgO", "rocksalt", a=4.15)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        espresso(folder, 4).get_potential_energy(atoms)
        for program, text in (
            ("ph", "MgO\n&inputph epsil=.true., tr2_ph=1e-14, fildyn='dyn' /\n0 0 0\n"),
            ("dynmat", "&input fildyn='dyn', asr='simple', q(1)=1 /\n"),
        ):
            done = subprocess.run(
                [f"{program}.x"], input=text, cwd=folder, capture_output=True, text=True, check=True
            )
            (folder / f"{program}.out").write_text(done.stdout)
        true = np.array(re.findall(r"(?m)^ +[46] +\S+ +(\S+) +(\S+) *$", done.stdout), float)
        atoms.calc = DECAF(reference=espresso(folder / "supercell", 2))
        result = phonons(
            atoms, supercell=2, relax=False, born=folder / "ph.out", output=options.cache / "magnesia"
        )
    return {
        "calls": result.reference_calls,
        "ours": [*result.frequencies[0, [3, 5]], result.infrared[0, 1]],
        "true": [*true[:, 0], true[0, 1]],
    }


CASES = {"hot-water": hot_water, "methanol": methanol, "liquid": liquid, "magnesia": magnesia}


def measure(case, options):
    return CASES[case](options)
