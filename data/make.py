"""Compute the labels in this folder with PySCF: python data/make.py [nitrogen] [water] [zundel]"""

import argparse
import json
import tempfile
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from ase.optimize import BFGS
from ase.vibrations import Infrared
from pyscf import dft, gto


class DFT(Calculator):
    """One tightly converged restricted SCF for each geometry, started from the last one's density."""

    implemented_properties = ["energy", "forces", "dipole"]

    def __init__(self, xc, basis, grid, forces=True, occupations=None):
        super().__init__()
        self.basis, self.grid, self.forces, self.occupations = basis, grid, forces, occupations
        self.xc, self.density = xc, None

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        molecule = gto.M(
            atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
            basis=self.basis,
            charge=atoms.info.get("charge", 0),
            symmetry="D2h" if self.occupations else False,
            verbose=0,
        )
        scf = dft.RKS(molecule, xc=self.xc)
        scf.grids.level, scf.conv_tol = self.grid, 1e-11 if self.forces else 1e-8
        if self.occupations:
            scf.irrep_nelec = self.occupations
        self.results = {"energy": scf.kernel(self.density) * units.Hartree}
        if not scf.converged:
            raise RuntimeError(f"the SCF did not converge at {atoms.info}")
        self.density = scf.make_rdm1()
        if self.forces:
            gradient = scf.nuc_grad_method().set(grid_response=True).kernel()
            self.results["forces"] = -gradient * units.Hartree / units.Bohr
            self.results["dipole"] = scf.dip_moment(unit="AU", verbose=0) * units.Bohr


def label(frames, reference, path):
    for atoms in frames:
        atoms.positions = atoms.positions.round(8)  # as the file will hold them
        reference.get_potential_energy(atoms)
        atoms.calc = SinglePointCalculator(atoms, **reference.results)
    write(path, frames)


def nitrogen(folder):
    """The ground state's occupations are held, so that the curve is smooth all the way out.

    Not B3LYP: with restricted orbitals, its exact exchange leaves a spurious 0.12 eV/Å at 6 Å.
    """
    lengths = np.linspace(1, 6, 101).round(3)
    frames = [Atoms("N2", [(0, 0, -r / 2), (0, 0, r / 2)], info={"r": r}) for r in lengths]
    occupations = {"Ag": 6, "B1u": 4, "B2u": 2, "B3u": 2}
    label(frames, DFT("pbe", "6-31g*", grid=3, occupations=occupations), folder / "nitrogen.xyz")


def water_molecule(r1, r2, angle):
    x, z = np.sin(np.radians(angle / 2)), np.cos(np.radians(angle / 2))
    return Atoms("OH2", [(0, 0, 0), (r1 * x, 0, r1 * z), (-r2 * x, 0, r2 * z)])


def water(folder):
    reference = DFT("b3lyp", "6-311++g**", grid=4)
    bonds = combinations_with_replacement([0.93, 0.95, 0.97, 0.99, 1.05], 2)
    frames = [water_molecule(*pair, angle) for pair, angle in product(bonds, [101, 105.5, 111])]
    label(frames, reference, folder / "water.xyz")

    atoms = water_molecule(0.962, 0.962, 105)
    atoms.calc = reference
    BFGS(atoms, logfile=None).run(fmax=1e-4)
    result = {
        "positions": atoms.positions.tolist(),
        "dipole": np.linalg.norm(atoms.get_dipole_moment()) / units.Debye,
        "residual_force": np.linalg.norm(atoms.get_forces(), axis=1).max(),
    }
    with tempfile.TemporaryDirectory() as cache:
        infrared = Infrared(atoms, name=cache, delta=0.005)
        infrared.run()
        result["frequencies"] = infrared.get_frequencies()[-3:].real.tolist()
        result["intensities"] = infrared.intensities[-3:].tolist()
    (folder / "water_infrared.json").write_text(json.dumps(result, indent=1) + "\n")


def zundel(folder):
    """Two rigid waters head to head on the z axis, twisted by phi, with the proton midway."""
    frames = []
    for phi, r in product(range(0, 360, 15), np.linspace(2.2, 2.8, 13).round(2)):
        upper = water_molecule(0.97, 0.97, 109)
        upper.translate((0, 0, r / 2))
        lower = Atoms("OH2", -upper.positions)
        upper.rotate(phi, "z")
        frames.append(Atoms("H", info={"charge": 1, "r": r, "phi": phi}) + upper + lower)
    label(frames, DFT("b3lyp", "6-31g*", grid=2, forces=False), folder / "zundel.xyz")


if __name__ == "__main__":
    sets = {function.__name__: function for function in (nitrogen, water, zundel)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(sets)}; all by default")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(sets):
        parser.error(f"unknown set: {', '.join(unknown)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or sets:
        sets[name](arguments.output)
