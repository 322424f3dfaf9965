"""Adatoms on Pt(111) with EMT, relaxed through one store, beside ASE's BFGS on each alone."""

import tempfile

from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import BFGS

from ase_decaf.workflows import relax_many
from ase_decaf.workflows.parallel.executors import LocalProcesses

FMAX = 0.02
SITES = {"fcc": (0, 0), "hcp": (0, 0), "bridge": (0, 0), "ontop": (0, 0), "beside the top": (0.15, 0.05)}
CASES = {  # elements, sites
    "eight": (["Au", "Ag", "Cu", "Pd"], ["fcc", "hcp"]),
    "thirty": (["Au", "Ag", "Cu", "Pd", "Ni", "Al"], list(SITES)),
}


def adatom(symbol, site):
    atoms = fcc111("Pt", (2, 2, 3), vacuum=7.0)
    add_adsorbate(atoms, symbol, 2.2, site if " " not in site else "ontop", offset=SITES[site])
    atoms.constraints, atoms.info = [FixAtoms(range(8))], {}
    return atoms


def ours(starts, executor):
    with tempfile.TemporaryDirectory() as store:
        return relax_many(starts, "emt", store, fmax=FMAX, executor=executor)


def measure(case, options):
    elements, sites = CASES[case]
    starts = [adatom(symbol, site) for symbol in elements for site in sites]
    in_turn = ours(starts, None)
    with LocalProcesses(2) as executor:
        side_by_side = ours(starts, executor)
    usual, gaps = 0, []
    for start, one in zip(starts, in_turn, strict=True):
        start.calc = EMT()
        optimiser = BFGS(start, logfile=None)
        optimiser.run(FMAX)
        usual += optimiser.nsteps + 1
        gaps.append(one.result.energy - start.get_potential_energy())
    confirmed = [
        ((EMT().get_forces(one.atoms.copy())[8:] ** 2).sum(axis=1).max() < FMAX**2)
        for one in in_turn + side_by_side
    ]
    return {
        "structures": len(starts),
        "calls": sum(one.result.reference_calls for one in in_turn),
        "parallel": sum(one.result.reference_calls for one in side_by_side),
        "usual": usual,
        "confirmed": bool(all(confirmed)),
        "changed": [index for index, one in enumerate(in_turn) if one.changed],
        "above": 1e3 * max(gaps),
    }
