"""A run whose reference fails on one structure in ten and is wrong on one in twenty, beside a clean run."""

import hashlib
import tempfile
import warnings

import ase.io
import numpy as np
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator, SCFError

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference, md

STEPS, TOY_STEPS = 3000, 40
SEEDS = 4
SNAPSHOTS = 150  # that are checked


def melt():
    atoms = bulk("Al", cubic=True, a=4.15) * 2
    atoms.symbols[::4] = "Cu"
    return atoms


CASES = {  # title, start, reference, temperature in K, timestep in fs
    "metal": ("Copper, 32 atoms at 600 K", lambda: bulk("Cu", cubic=True) * 2, "emt", 600, 4.0),
    "melt": ("Molten Al₃Cu, 32 atoms at 1,800 K", melt, "emt", 1800, 3.0),
    "molecule": ("Methanol at 600 K", lambda: molecule("CH3OH"), "xtb", 600, 0.5),
}


class Unreliable(Calculator):
    """What happens to a structure is drawn from its positions, so it happens again if that is tried again.

    A molecule's wrong state is its triplet. A solid's has forces that are off by 0.1 to 1 eV/Å on the worst
    atom, an energy that is off by 0.3 to 3 eV, or both.
    """

    implemented_properties = ["energy", "forces"]

    def __init__(self, spec, failing, wrong):
        super().__init__(code=spec)
        self._spec = spec
        self._shares = failing, failing + wrong

    def fate(self, atoms):
        rng = np.random.default_rng(list(hashlib.sha1(atoms.positions.tobytes()).digest()))
        return ["fails", "wrong", "true"][np.searchsorted(self._shares, rng.random())], rng

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        fate, rng = self.fate(atoms)
        if fate == "fails":
            raise SCFError("the SCF did not converge")
        is_triplet = fate == "wrong" and self._spec == "xtb"
        code = make_reference(self._spec, spin=2 * is_triplet)
        forces = code.get_forces(atoms.copy())
        energy = code.get_potential_energy(atoms.copy())
        if fate == "wrong" and not is_triplet:
            off = rng.standard_normal(forces.shape)
            off -= off.mean(axis=0)
            size, kind = 10 ** rng.uniform(-1, 0), rng.integers(3)
            forces = forces + (kind != 0) * size * off / np.linalg.norm(off, axis=1).max()
            energy += (kind != 1) * 3 * size
        self.results = {"energy": energy, "forces": forces}


def trial(case, seed, shares, steps):
    """The calls, the true force error in eV/Å, and counts of the wrong and the true labels."""
    _, start, spec, temperature, timestep = CASES[case]
    atoms = start()
    code = Unreliable(spec, *shares)
    with tempfile.TemporaryDirectory() as store, DECAF(reference=code, store=store) as atoms.calc:
        with warnings.catch_warnings(action="ignore"):
            result = md(
                atoms, steps=steps, temperature=temperature, timestep=timestep, seed=seed, spectrum=False
            )
        snapshots = ase.io.read(result.trajectory, f"::{max(steps // SNAPSHOTS, 1)}")
        labels = ase.io.read(f"{store}/labels.extxyz", ":")
    true = make_reference(spec)
    error = np.mean([np.abs(x.get_forces() - true.get_forces(x.copy())).mean() for x in snapshots])
    learned = {x.positions.tobytes() for x in atoms.calc.model.frames}
    made = [x for x in labels if x.info.get("decaf_standing") != "mean"]
    is_wrong = np.array([code.fate(x)[0] == "wrong" for x in made])
    is_learned = np.array([x.positions.tobytes() in learned for x in made])
    seconds = sum(x.info.get("decaf_standing") == "repeat" for x in made)
    counts = is_wrong, is_wrong & ~is_learned, ~is_wrong & ~is_learned
    return result.reference_calls, error, seconds, *map(np.sum, counts)


def measure(case, options):
    seeds = range(1 if options.quick else SEEDS)
    steps = TOY_STEPS if options.quick else STEPS
    clean, spoiled = (
        np.sum([trial(case, seed, shares, steps) for seed in seeds], axis=0)
        for shares in ((0, 0), (0.1, 0.05))
    )
    return {
        "title": CASES[case][0],
        "calls": clean[0] / len(seeds),
        "error": 1e3 * clean[1] / len(seeds),
        "second calculations": clean[2] / clean[0],
        "calls ratio": spoiled[0] / clean[0],
        "error ratio": spoiled[1] / clean[1],
        "wrong": spoiled[3],
        "found": spoiled[4],
        "true lost": clean[5] + spoiled[5],
    }
