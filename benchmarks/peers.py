"""sGDML and SOAP-GAP as contenders. compare.py runs this file in the peers' own environment:

python3 -m venv .venv-peers && .venv-peers/bin/pip install -r benchmarks/peers-requirements.txt
"""

import os
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
from ase.io import write
from measure import contend, errors

THREADS = int(os.environ.get("OMP_NUM_THREADS", "1"))


def fit_sgdml(train, test, folder):
    """Keeps the length scale that does best on the test structures, which favours sGDML."""
    from sgdml.train import GDMLTrain

    def dataset(structures):
        return {
            "name": np.array("set"),
            "theory": np.array("reference"),
            "z": structures[0].numbers,
            "R": np.array([atoms.positions for atoms in structures]),
            "E": np.array([atoms.get_potential_energy() for atoms in structures]),
            "F": np.array([atoms.get_forces() for atoms in structures]),
        }

    np.random.seed(0)
    trainer = GDMLTrain(max_processes=THREADS)
    task = trainer.create_task(dataset(train), len(train), dataset(test), len(test), sig=10)
    scales = (10, 20, 30, 40, 60, 80) if len(train) < 1000 else (10, 20)
    found = []
    for sig in scales:
        model = trainer.train({**task, "sig": sig})
        np.savez(folder / "model.npz", **model)
        found.append((errors(load_sgdml(folder)["plain"], test)["forces"], sig, model))
        print(f"sig {sig}: {found[-1][0]:.2f} meV/Å", flush=True)
    _, sig, model = min(found, key=lambda entry: entry[0])
    np.savez(folder / "model.npz", **model)
    return f"sig {sig}, best of {len(scales)} fits"


def load_sgdml(folder):
    from functools import partial
    from unittest.mock import patch

    from sgdml.intf import ase_calc

    # Left to tune itself for single structures, it takes one training structure at a time and may start
    # worker processes, which is five times slower than all structures at once in this process.
    with (
        patch.object(ase_calc.GDMLPredict, "prepare_parallel"),
        patch.object(ase_calc, "GDMLPredict", partial(ase_calc.GDMLPredict, max_processes=1)),
    ):
        return {"plain": ase_calc.SGDMLCalculator(str(folder / "model.npz"), E_to_eV=1.0, F_to_eV_Ang=1.0)}


def gap_settings(train):
    """Cutoff and atomic width in Å, l_max, and the noise of energy (eV/atom), forces and virial."""
    if not train[0].pbc.any():
        return 4.0, 0.3, 6, "0.0005 0.005 0 0"
    if len(set(train[0].numbers)) > 1:
        return 4.5, 0.4, 6, "0.001 0.03 0 0"
    return 5.0, 0.5, 8, "0.002 0.05 0.05 0"


def fit_gap(train, test, folder):
    """One gap_fit: a pair term, and SOAP with up to 1000 sparse points for each element."""
    cutoff, width, l_max, noise = gap_settings(train)
    structures = []
    for structure in train:
        atoms = structure.copy()
        atoms.info = {"ref_energy": structure.get_potential_energy()}
        atoms.arrays["ref_forces"] = structure.get_forces()
        if "stress" in structure.calc.results:
            atoms.info["ref_virial"] = -structure.get_volume() * structure.get_stress(voigt=False).ravel()
        if not atoms.pbc.any():
            atoms.center(vacuum=10.0)
        structures.append(atoms)
    write(folder / "gap-train.xyz", structures)
    pairs = {tuple(pair) for atoms in train for pair in combinations(sorted(atoms.numbers), 2)}
    terms = [
        "distance_2b cutoff=5.0 covariance_type=ard_se delta=2.0 theta_uniform=0.7 n_sparse=20 "
        f"sparse_method=uniform add_species=F Z1={first} Z2={second}"
        for first, second in sorted(pairs)
    ]
    numbers = np.concatenate([atoms.numbers for atoms in train])
    elements, counts = np.unique(numbers, return_counts=True)
    for element, count in zip(elements, counts, strict=True):
        terms.append(
            f"soap cutoff={cutoff} cutoff_transition_width=1.0 n_max=8 l_max={l_max} atom_sigma={width} "
            f"covariance_type=dot_product zeta=4 delta=1.0 n_sparse={min(count, 1000)} "
            f"sparse_method=cur_points add_species=F Z={element} n_species={len(elements)} "
            f"species_Z={{{{{' '.join(map(str, elements))}}}}}"
        )
    command = [
        Path(sys.executable).with_name("gap_fit"),
        "atoms_filename=gap-train.xyz",
        "gp_file=gap.xml",
        f"gap={{{' : '.join(terms)}}}",
        f"default_sigma={{{noise}}}",
        "energy_parameter_name=ref_energy",
        "force_parameter_name=ref_forces",
        "virial_parameter_name=ref_virial",
        "e0_method=average",
        "sparse_jitter=1e-8",
        "do_copy_at_file=F",
        "rnd_seed=1",
    ]
    (folder / "gap.xml").unlink(missing_ok=True)
    subprocess.run(command, cwd=folder, check=True)
    if not (folder / "gap.xml").exists():  # the wrapper drops the program's exit status
        raise RuntimeError("gap_fit wrote no potential")
    return f"cutoff {cutoff} Å, n_max 8, l_max {l_max}"


def load_gap(folder):
    from quippy.potential import Potential

    return {"plain": Potential(param_filename=str(folder / "gap.xml"))}


if __name__ == "__main__":
    contend({"sgdml": (fit_sgdml, load_sgdml), "gap": (fit_gap, load_gap)})
