"""Steps of NVE, NVT and NPT dynamics that depend only on the last snapshot, the seed and the step's number.

That is what lets a run stop anywhere, and go on from its trajectory exactly as if it had not.
"""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import ExternalForce, FixBondLengths, FixInternals, FixLinearTriatomic
from ase.md.bussi import Bussi
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import Stationary, ZeroRotation
from ase.md.verlet import VelocityVerlet
from scipy.linalg import expm

from ase_decaf import tuning
from ase_decaf.structures.extent import Extent, unboxed
from ase_decaf.workflows.dynamics.barostats import Piston, rescaling_strain
from ase_decaf.workflows.dynamics.settings import Settings

_PISTON = "decaf_piston"  # in a snapshot's ``info``
_AT_REST = 1e-12  # eV, under which ASE finds no motion to rescale


class _Pull(ExternalForce):
    """ASE's own adds its force to the momenta whenever they are set, which is no dynamics."""

    def adjust_momenta(self, atoms: Atoms, momenta: np.ndarray) -> None:
        """A force leaves them as they are."""


class Integrator:
    """ASE's velocity Verlet, Langevin or Bussi dynamics, and in NPT a barostat before each of their steps.

    Bussi's rescaling neither stirs nor damps a drift of the whole, or the spin of a wire. So those are taken
    out at each step, and count as no degrees of freedom. ``first`` is the start of a run that is resumed.

    With a ``centre`` (see ``centre_in_box``), each step starts by moving the centre of mass back there. That
    changes no force and no velocity, so the ensemble is as it would have been.
    """

    def __init__(
        self, atoms: Atoms, settings: Settings, centre: list[float] | None = None, first: Atoms | None = None
    ) -> None:
        if settings.ensemble == "npt" and not atoms.pbc.all():
            raise ValueError("NPT needs a structure that is periodic in all three directions")
        if settings.ensemble == "npt" and atoms.constraints:
            raise ValueError("NPT scales every position with the cell, so it takes no constraints")
        if settings.barostat == "axes" and not atoms.cell.orthorhombic:
            raise ValueError("the barostat axes needs a cell whose vectors lie along x, y and z: use shape")
        atoms.constraints = [
            _Pull(held.indices[0], held.indices[1], held.external_force)
            if type(held) is ExternalForce
            else held
            for held in atoms.constraints
        ]
        self.atoms, self.settings, self._centre = atoms, settings, centre
        self._dt = settings.timestep * units.fs

        first = first or atoms
        self._extent = Extent.of(first)
        self._unwrapping = self._extent.positions - first.positions
        self.n_held = held_motions(first, settings) * _floats_freely(atoms)

        self._piston = Piston(atoms, settings, bool(self.n_held))
        self._verlet = VelocityVerlet(atoms, self._dt)
        self._bussi: Any = None
        self._langevin: Any = None
        if settings.ensemble != "nve" and settings.friction is not None:
            friction = settings.friction / units.fs
            self._langevin = Langevin(
                atoms, self._dt, temperature_K=settings.temperature, friction=friction, fixcm=False
            )

    def temperature_of(self, snapshot: Atoms) -> float:
        """In K, by the degrees of freedom that move."""
        freedom = snapshot.get_number_of_degrees_of_freedom()
        return float(snapshot.get_temperature() * (freedom / (freedom - self.n_held)))

    def draw_momenta(self, step: int = 0) -> None:
        """Random momenta at exactly the temperature, with no drift or spin of an unconstrained whole."""
        atoms, temperature = self.atoms, self.settings.temperature_at(step)
        noise = self._random(0).standard_normal((len(atoms), 3))
        atoms.set_momenta(noise * np.sqrt(atoms.get_masses() * (temperature * units.kB))[:, None])
        if self.n_held:
            self._hold_still()
        elif len(atoms) > 1 and temperature > 0 and not atoms.constraints:
            Stationary(atoms, preserve_temperature=False)
            if not (free := unboxed(atoms)).pbc.any():
                with np.errstate(divide="ignore", invalid="ignore"):  # A linear molecule has a zero moment.
                    ZeroRotation(free, preserve_temperature=False)
                atoms.set_momenta(free.get_momenta())
        if atoms.get_kinetic_energy() > 0:
            atoms.set_momenta(atoms.get_momenta() * np.sqrt(temperature / self.temperature_of(atoms)))

    def advance(self, step: int, last: Atoms) -> None:
        """Move the atoms to ``step``, with the forces and stress that the ``last`` snapshot recorded.

        The calculator is not asked for those again: it may have learned since, and would answer otherwise.
        """
        forces, random = last.get_forces(md=True), self._random(step)
        temperature = self.settings.temperature_at(step)
        if self.settings.ensemble == "npt":
            self._strain(last, temperature * units.kB, random)
        if self._centre is not None:
            self.atoms.positions += self._centre - self.atoms.get_center_of_mass()
        if self._langevin is not None:
            self._langevin.rng = random
            if self.settings.final_temperature is not None:
                self._langevin.set_temperature(temperature_K=temperature)
            self._langevin.step(forces)
            return
        if self.settings.rescales:
            self._rescale(step, random)
        self._verlet.step(forces)

    def add_forces(self, forces: np.ndarray) -> None:
        """Finish the step just made as if its new forces had been larger by these. It ends linear in them."""
        half_step = self._dt / 2 if self._langevin is None else self._langevin.c1
        self.atoms.set_momenta(self.atoms.get_momenta() + half_step * forces)

    def note(self, snapshot: Atoms) -> None:
        """Put in a snapshot what the next step needs besides the atoms."""
        snapshot.info.pop(_PISTON, None)
        if self.settings.ensemble == "npt" and self.settings.piston:
            snapshot.info[_PISTON] = self._piston.rate.tolist()

    def resume(self, snapshot: Atoms) -> None:
        """Undo ``note``."""
        self._piston.rate = np.array(snapshot.info.get(_PISTON, self._piston.rate))

    def _strain(self, last: Atoms, kt: float, random: np.random.Generator) -> None:
        if self.settings.piston:
            strain = self._piston.strain(last, kt, random)
        else:
            strain = rescaling_strain(last, self.settings, kt, random)
        atoms, stretch = self.atoms, expm(strain)
        atoms.cell = atoms.cell.array @ stretch
        atoms.positions = atoms.positions @ stretch
        atoms.set_momenta(atoms.get_momenta() @ expm(-strain))

    def _rescale(self, step: int, random: np.random.Generator) -> None:
        atoms, temperature = self.atoms, self.settings.temperature_at(step)
        if self.n_held:
            self._hold_still()
        if atoms.get_kinetic_energy() <= _AT_REST:  # as in a ramp from 0 K
            return self.draw_momenta(step)
        if self._bussi is None:
            self._bussi = Bussi(atoms, self._dt, temperature, tuning.RESCALING_TIME * units.fs)
            self._bussi.ndof -= self.n_held
        self._bussi.rng = random
        self._bussi.target_kinetic_energy = self._bussi.ndof * units.kB * temperature / 2
        self._bussi.scale_velocities()

    def _hold_still(self) -> None:
        atoms, masses = self.atoms, self.atoms.get_masses()
        momenta = atoms.get_momenta()
        momenta -= np.outer(masses, momenta.sum(axis=0) / masses.sum())
        if len(self._extent.vectors) == 1:
            whole = atoms.positions + self._unwrapping
            turn = np.cross(self._extent.vectors[0], whole - masses @ whole / masses.sum())
            if (inertia := masses @ np.square(turn).sum(axis=1)) > 1e-9:
                momenta -= masses[:, None] * turn * (np.sum(turn * momenta) / inertia)
        atoms.set_momenta(momenta, apply_constraint=False)

    def _random(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, step])


def held_motions(atoms: Atoms, settings: Settings) -> int:
    """How many motions of the whole are taken out, in a run that starts so."""
    if not (settings.rescales and _floats_freely(atoms)):
        return 0
    return 3 + (len(Extent.of(atoms).vectors) == 1)


def centre_in_box(atoms: Atoms, settings: Settings) -> list[float] | None:
    """The centre of mass in Å, if the thermostat could push the structure as a whole out of its box."""
    if settings.ensemble != "nvt" or settings.rescales or not _floats_freely(atoms):
        return None
    boxed = len(Extent.of(atoms).vectors) < atoms.cell.rank
    return list(map(float, atoms.get_center_of_mass())) if boxed else None


def _floats_freely(atoms: Atoms) -> bool:
    """Whether no constraint ties it to a place."""
    internal = FixBondLengths | FixInternals | FixLinearTriatomic
    return all(isinstance(held, internal) for held in atoms.constraints)
