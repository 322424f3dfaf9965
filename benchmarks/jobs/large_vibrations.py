"""``vib`` on large molecules with no symmetry: its calls against a real reference, and its own cost."""

import time
from unittest.mock import patch

import numpy as np
from ase import Atoms, units
from ase.io import read
from ase_decaf.model.baseline import run_baseline
from results import HERE

from ase_decaf import DECAF, workflows
from ase_decaf.workflows.vibrations.modes import Analysis, Motions

CASES, TOLERANCE = ("paracetamol", "hundred"), 5


def analytic_frequencies(atoms):
    from pyscf import gto, scf

    field = scf.HF(
        gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis="sto-3g", verbose=0)
    )
    hessian = field.run(conv_tol=1e-11).Hessian().kernel().transpose(0, 2, 1, 3).reshape(3 * len(atoms), -1)
    motions = Motions.of(atoms)
    constants = motions.internal @ hessian @ motions.internal.T * units.Hartree / units.Bohr**2
    return Analysis(motions, atoms.get_masses()).frequencies(constants)


def paracetamol():
    """Hartree-Fock in a minimal basis, on top of GFN2-xTB, against PySCF's analytic Hessian."""
    atoms, relaxing = read(HERE / "structures" / "paracetamol.xyz"), []
    atoms.info = {}
    atoms.calc = calc = DECAF(reference=workflows.make_reference("pyscf:hf/sto-3g"), baseline="xtb")

    def follow(status, fraction):
        if status.startswith("step"):
            relaxing.append(calc.reference_calls)

    result = workflows.vib(atoms, tolerance=TOLERANCE, progress=follow)
    misses, high = np.abs(result.frequencies - analytic_frequencies(atoms)), result.frequencies > 500
    return {
        "relaxing": relaxing[-1],
        "calls": result.reference_calls - relaxing[-1],
        "usual": 6 * len(atoms) + 1,
        "high": misses[high].max(),
        "low": misses[~high].max(),
        "covered": (misses < 2 * result.errors).mean(),
        "score": np.sqrt(np.mean((misses / result.errors) ** 2)),
    }


def hundred():
    """A rattled chain of C₃₃H₆₈, with GFN1-xTB as the reference on top of GFN2-xTB. It is not relaxed."""
    carbons = np.array([(1.27 * i, 0.42 * (-1) ** i, 0) for i in range(33)])
    hydrogens = [x + (0, 0.64 * np.sign(x[1]), z) for x in carbons for z in (0.88, -0.88)]
    atoms = Atoms(
        "C33H68", [*carbons, *hydrogens, carbons[0] - (0.9, 0.62, 0), carbons[-1] + (0.9, -0.62, 0)]
    )
    atoms.rattle(0.01, seed=0)
    began = time.perf_counter()
    atoms.calc = calc = DECAF(reference=workflows.make_reference("gfn1"), baseline="xtb")
    baseline = []

    def timed(*arguments):
        start = time.perf_counter()
        found = run_baseline(*arguments)
        baseline.append(time.perf_counter() - start)
        return found

    with patch("ase_decaf.model.baseline.run_baseline", timed):
        calls = workflows.vib(atoms, relax=False, tolerance=TOLERANCE).reference_calls
    own = time.perf_counter() - began - calc.reference_seconds - sum(baseline)
    counts = {"atoms": len(atoms), "calls": calls, "usual": 6 * len(atoms) + 1}
    times = {"label_s": own / calls, "baseline_s": sum(baseline) / calls, "xtb_s": np.median(baseline)}
    return counts | times


def measure(case, options):
    return {"paracetamol": paracetamol, "hundred": hundred}[case]()
