"""Something new happens after a quiet start. Every step that the model then answers is checked.

Each event is a generator, which makes a step of its dynamics for each value that it yields.
"""

from itertools import islice

import numpy as np
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms
from ase.md import VelocityVerlet

from ase_decaf.workflows import make_reference
from jobs.learning_run import langevin, learner

QUIET_STEPS = 300
TOY_STEPS = 3  # of the quiet start, and again of the event


def free_flight(atoms, timestep, steps):
    dynamics = VelocityVerlet(atoms, timestep * units.fs)
    for _ in range(steps):
        yield dynamics.step()


def knock(energy, timestep):
    def event(atoms, rng):
        direction = rng.standard_normal(3)
        momenta = atoms.get_momenta()
        momenta[0] = direction / np.linalg.norm(direction) * np.sqrt(2 * atoms.get_masses()[0] * energy)
        atoms.set_momenta(momenta)
        yield from free_flight(atoms, timestep, 60)

    return event


def drop(atoms, added, energy, rng):
    """Send ``added`` at the surface from a random place 5 Å above it, with this energy for each atom."""
    place = rng.random(2) @ atoms.cell[:2]
    place[2] = atoms.positions[:, 2].max() + 5.0
    added.translate(place)
    added.set_momenta([[0, 0, -np.sqrt(2 * mass * energy)] for mass in added.get_masses()])
    atoms.extend(added)


def deposition(atoms, rng):
    for symbol in "Cu", "Cu", "Au":
        drop(atoms, Atoms(symbol), 3.0, rng)
        yield from free_flight(atoms, 3.0, 100)


def dimer(atoms, rng):
    drop(atoms, Atoms("Cu2", [[0, 0, 0], [2.2, 0.3, 0.3]]), 1.0, rng)
    yield from free_flight(atoms, 3.0, 120)


def evaporation(atoms, rng):
    top = atoms.positions[:, 2].argmax()
    momenta = atoms.get_momenta()
    momenta[top] = [0, 0, np.sqrt(2 * atoms.get_masses()[top] * 6.0)]
    atoms.set_momenta(momenta)
    yield from free_flight(atoms, 2.0, 120)


def melting(atoms, rng):
    dynamics = langevin(atoms, 300, 3.0, rng)
    for temperature in np.linspace(300, 3000, 1000):
        dynamics.set_temperature(temperature_K=temperature)
        yield dynamics.step()


def collision(energy, timestep, steps):
    """The two halves of the structure are sent at each other from 7 Å apart, with this energy in all."""

    def event(atoms, rng):
        half = len(atoms) // 2
        velocities = atoms.get_velocities()
        first, second = atoms[:half], atoms[half:]
        line = second.get_center_of_mass() - first.get_center_of_mass()
        line /= np.linalg.norm(line)
        gap = (second.positions @ line).min() - (first.positions @ line).max()
        atoms.positions[half:] += (7.0 - gap) * line + rng.normal(0, 0.2, 3)
        speed = np.sqrt(2 * energy / atoms.get_masses().sum())
        for part, own, sign in (first, velocities[:half], 1), (second, velocities[half:], -1):
            own += sign * speed * line - part.get_momenta().sum(axis=0) / part.get_masses().sum()
        atoms.set_velocities(velocities)
        yield from free_flight(atoms, timestep, steps)

    return event


def pull(first, second):
    """A force between two atoms grows until their bond is 3 Å long."""

    def event(atoms, rng):
        dynamics = langevin(atoms, 300, 0.5, rng)
        for force in np.linspace(0, 15, 600):
            bond = atoms.get_distance(first, second, vector=True)
            momenta = atoms.get_momenta()
            momenta[[first, second]] += np.outer([-1, 1], bond / np.linalg.norm(bond)) * force * dynamics.dt
            atoms.set_momenta(momenta)
            yield dynamics.step()
            if atoms.get_distance(first, second) > 3.0:
                return

    return event


def copper():
    return bulk("Cu", cubic=True) * 2


def slab():
    atoms = fcc111("Cu", (3, 3, 3), vacuum=9.0)
    atoms.constraints = [FixAtoms(range(9))]
    return atoms


def pair(make):
    def both():
        other = make()
        other.rotate(70, "x")
        other.rotate(40, "z")
        other.translate((18, 0, 0))
        return make() + other

    return both


def named(name):
    return lambda: molecule(name)


CASES = {  # title, start, reference, timestep of the quiet start in fs, event
    "knock-10": ("A copper atom is knocked with 10 eV", copper, "emt", 3.0, knock(10, 2.0)),
    "knock-30": ("The same with 30 eV", copper, "emt", 3.0, knock(30, 1.0)),
    "knock-100": ("The same with 100 eV", copper, "emt", 3.0, knock(100, 1.0)),
    "deposition": ("Three atoms land on copper with 3 eV", slab, "emt", 3.0, deposition),
    "dimer": ("Cu₂ lands on copper with 2 eV", slab, "emt", 3.0, dimer),
    "evaporation": ("An atom leaves copper with 6 eV", slab, "emt", 3.0, evaporation),
    "melting": ("Copper is heated to 3,000 K", copper, "emt", 3.0, melting),
    "clusters": (
        "Two Cu₁₃ collide with 10 eV",
        pair(lambda: Icosahedron("Cu", 2)),
        "emt",
        3.0,
        collision(10, 3.0, 300),
    ),
    "nitrogen": ("Two N₂ collide with 6 eV", pair(named("N2")), "xtb", 0.5, collision(6, 0.5, 240)),
    "water": ("Two H₂O collide with 3 eV", pair(named("H2O")), "xtb", 0.5, collision(3, 0.5, 260)),
    "methane": ("Two CH₄ collide with 4 eV", pair(named("CH4")), "xtb", 0.5, collision(4, 0.5, 240)),
    "ethane": ("The C–C bond of ethane is pulled apart", named("C2H6"), "xtb", 0.5, pull(0, 1)),
    "methanol": ("The C–O bond of methanol is pulled apart", named("CH3OH"), "xtb", 0.5, pull(0, 1)),
}
SEEDS = 5


def trial(case, seed, options):
    """The event's calls and their standings, and the worst error and the threshold at the model's steps."""
    _, start, spec, timestep, event = CASES[case]
    atoms = start()
    atoms.calc = calc = learner(make_reference(spec), options)
    langevin(atoms, 300, timestep, seed).run(TOY_STEPS if options.quick else QUIET_STEPS)
    before = calc.reference_calls
    reference = make_reference(spec)
    rows = []
    for _ in islice(event(atoms, np.random.default_rng(seed)), TOY_STEPS if options.quick else None):
        if not calc.results["from_reference"]:
            error = np.linalg.norm(calc.results["forces"] - reference.get_forces(atoms.copy()), axis=1)
            rows.append((error.max(), calc.threshold))
    labels = list(calc.learner.labeller.labels.values())[before:]
    return calc.reference_calls - before, [x.info.get("decaf_standing") for x in labels], rows


def measure(case, options):
    seeds = range(1 if options.quick else SEEDS)
    calls, standings, rows = zip(*(trial(case, seed, options) for seed in seeds), strict=True)
    errors, thresholds = np.concatenate(rows).T
    return {
        "title": CASES[case][0],
        "steps": sum(calls) + len(errors),
        "calls": sum(calls),
        "second": sum(each.count("repeat") for each in standings),
        "set aside": sum(each.count("wrong") + each.count("doubted") for each in standings),
        "largest": errors.max(),
        "thresholds": (errors / thresholds).max(),
    }
