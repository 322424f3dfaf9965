"""One small job of each kind. Each returns the numbers that it found."""

from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100
from ase.constraints import FixAtoms

from ase_decaf import workflows


def relax(calc, **options):
    atoms = bulk("Cu", a=3.8) * (2, 1, 1)
    atoms.symbols[0] = "Au"
    atoms.rattle(0.08, seed=1)
    atoms.calc = calc
    return [workflows.relax(atoms, **{"fmax": 0.005, "cell": True} | options).energy]


def vib(calc, **options):
    atoms = Atoms("Cu4", [(0, 0, 0), (1.6, 1.6, 0), (1.6, 0, 1.6), (0, 1.6, 1.6)], calculator=calc)
    result = workflows.vib(atoms, **options)
    return [*result.frequencies, *result.errors]


def neb(calc, **options):
    start = fcc100("Al", (2, 2, 1), vacuum=4.0)
    add_adsorbate(start, "Au", 1.7, "hollow")
    start.set_constraint(FixAtoms(range(4)))
    end = start.copy()
    end.positions[-1] += start.cell[0] / 2
    start.calc = calc
    result = workflows.neb(start, end, **{"images": 2} | options)
    return [*result.energies, result.frequency, result.fmax]


def phonons(calc, **options):
    atoms = bulk("Al", a=4.1)
    atoms.calc = calc
    result = workflows.phonons(atoms, **{"supercell": 2, "tolerance": 0.03} | options)
    return [*result.frequencies[-1], *result.errors[-1]]


def elastic(calc, **options):
    atoms = bulk("Ni", "hcp", a=2.5)
    atoms.calc = calc
    result = workflows.elastic(atoms, **options)
    return [*result.constants[0], *result.errors[0], result.equation_of_state.derivative]


JOBS = {"relax": relax, "vib": vib, "neb": neb, "phonons": phonons, "elastic": elastic}
