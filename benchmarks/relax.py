"""Reference calls to relax twelve rattled systems, beside ASE's BFGS and GPMin; and a strained cell.

python benchmarks/relax.py --cache bench-cache
"""

import argparse
import json
from pathlib import Path

import numpy as np
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, GPMin

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference, relax

FMAX, RATTLE = 0.02, 0.05
MOLECULES = ["H2O", "NH3", "CH3OH", "CH3CH2OH", "CH3CHO", "CH3COOH", "CH3CONH2", "CH3OCH3", "C6H6", "C4H4O"]
SYSTEMS = [*MOLECULES, "Cu13", "Au/Pt(111)"]


def build(name, seed):
    """The rattled structure, and the SPEC of its reference."""
    if name == "Cu13":
        atoms = Icosahedron("Cu", 2)
    elif name == "Au/Pt(111)":
        atoms = fcc111("Pt", (2, 2, 4), vacuum=8.0)
        add_adsorbate(atoms, "Au", 2.2, "fcc")
        atoms.set_constraint(FixAtoms(mask=atoms.get_tags() > 2))
    else:
        atoms = molecule(name)
    atoms.rattle(RATTLE, seed=100 * seed + SYSTEMS.index(name))
    return atoms, "xtb" if name in MOLECULES else "emt"


def counted(spec):
    """A reference whose ``calls`` counts its calculations."""
    reference = make_reference(spec)
    calculate, reference.calls = reference.calculate, 0

    def count(atoms, properties, system_changes):
        reference.calls += 1
        calculate(atoms, properties, system_changes)

    reference.calculate = count
    return reference


def peer(optimiser, name, seed, cache):
    path = cache / "relax" / f"{optimiser.__name__}-{name.replace('/', '-')}-{seed}.json"
    if not path.exists():
        atoms, spec = build(name, seed)
        atoms.calc = counted(spec)
        try:
            converged = bool(optimiser(atoms, logfile=None).run(FMAX, 500))
        except RuntimeError:  # GPMin gives up when it cannot go downhill.
            converged = False
        record = {"calls": atoms.calc.calls, "converged": converged, "energy": atoms.get_potential_energy()}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(record))
    return json.loads(path.read_text())


def systems(names, seed, cache):
    print(f"{'system':12}{'relax':>7}{'BFGS':>7}{'GPMin':>7}{'true fmax':>11}{'E - E(BFGS), meV':>18}")
    totals, confirmed = np.zeros(3, int), 0
    for name in names:
        peers = [peer(optimiser, name, seed, cache) for optimiser in (BFGS, GPMin)]
        atoms, spec = build(name, seed)
        reference = counted(spec)
        atoms.calc = DECAF(reference=reference)
        result = relax(atoms, fmax=FMAX)
        atoms.calc = make_reference(spec)
        force = np.linalg.norm(atoms.get_forces(), axis=1).max()
        confirmed += result.converged and force < FMAX
        calls = [reference.calls, *(record["calls"] for record in peers)]
        totals += calls
        gap = 1000 * (atoms.get_potential_energy() - peers[0]["energy"])
        note = "" if all(record["converged"] for record in peers) else "  (a peer did not converge)"
        print(f"{name:12}{''.join(f'{n:7}' for n in calls)}{force:11.4f}{gap:18.2f}{note}", flush=True)
    print(f"{'total':12}{''.join(f'{n:7}' for n in totals)}")
    print(f"{confirmed} of {len(names)} confirmed; {totals[0] / totals[1]:.0%} of the calls of BFGS")


def cell():
    def strained():
        atoms = bulk("Cu", cubic=True)
        strain = [[0.05, 0.02, 0], [0.02, -0.03, 0.01], [0, 0.01, 0.04]]
        atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
        atoms.rattle(0.02, seed=0)
        return atoms

    exact, plain, ours = strained(), strained(), strained()
    for atoms, fmax in (exact, 1e-5), (plain, FMAX):
        atoms.calc = counted("emt")
        BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax)
    ours.calc = DECAF(reference=make_reference("emt"))
    result = relax(ours, fmax=FMAX, cell=True)
    wanted, found = (atoms.get_volume() ** (1 / 3) for atoms in (exact, ours))
    print(
        f"Strained copper: a = {found:.5f} Å against {wanted:.5f} ({found / wanted - 1:+.4%}; worst edge "
        f"{np.abs(ours.cell.lengths() / wanted - 1).max():.4%}) in {result.reference_calls} calls; "
        f"BFGS takes {plain.calc.calls}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True, help="folder for the peers' numbers")
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--seed", type=int, default=0, help="of the rattling")
    arguments = parser.parse_args()
    if arguments.systems:
        systems(arguments.systems, arguments.seed, arguments.cache)
    cell()
