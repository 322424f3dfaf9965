"""Steps of NVE, NVT and NPT dynamics that depend only on the last snapshot, the seed and the step's number.

That is what lets a run stop anywhere, and go on from its trajectory exactly as if it had not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import Stationary, ZeroRotation
from ase.md.verlet import VelocityVerlet

ENSEMBLES = ("nvt", "nve", "npt")

# Compressibility over relaxation time. It sets how fast the volume moves, and not where it goes:
# copper relaxes in 0.15 ps and water in 10 ps.
_MOBILITY = 1 / (20 * units.GPa * 1000 * units.fs)


@dataclass(frozen=True)
class Settings:
    """All that decides a trajectory, besides its start and its forces."""

    ensemble: str
    temperature: float  # K
    timestep: float  # fs
    friction: float  # 1/fs
    pressure: float  # bar
    seed: int

    def __post_init__(self) -> None:
        if self.ensemble not in ENSEMBLES:
            raise ValueError(f"the ensemble must be one of {', '.join(ENSEMBLES)}, not {self.ensemble!r}")
        for name in ("temperature", "friction", "seed"):
            if not 0 <= getattr(self, name) < np.inf:
                raise ValueError(f"the {name} must be finite and not negative, got {getattr(self, name)}")
        if not 0 < self.timestep < np.inf:
            raise ValueError(f"the timestep must be finite and positive, got {self.timestep}")
        if not np.isfinite(self.pressure):
            raise ValueError(f"the pressure must be finite, got {self.pressure}")
        if self.pressure != 1.0 and self.ensemble != "npt":
            raise ValueError(f"a pressure needs the ensemble npt, not {self.ensemble}")


class Integrator:
    """Velocity Verlet, Langevin, or Langevin with isotropic stochastic cell rescaling.

    The barostat is that of Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020). It samples the true
    NPT ensemble and, unlike those in ASE that do, has no momentum of its own to restore.
    """

    def __init__(self, atoms: Atoms, settings: Settings) -> None:
        if settings.ensemble == "npt" and not atoms.pbc.all():
            raise ValueError("NPT needs a structure that is periodic in all three directions")
        if settings.ensemble == "npt" and atoms.constraints:
            raise ValueError("NPT scales every position with the cell, so it takes no constraints")
        self.atoms, self.settings = atoms, settings
        self._dt, self._kt = settings.timestep * units.fs, settings.temperature * units.kB
        self._verlet = VelocityVerlet(atoms, self._dt)
        self._langevin: Any = Langevin(
            atoms,
            self._dt,
            temperature_K=settings.temperature,
            friction=settings.friction / units.fs,
            fixcm=False,
        )

    def draw_momenta(self) -> None:
        """Random momenta at exactly the temperature, with no drift or spin of an unconstrained whole."""
        atoms = self.atoms
        noise = self._random(0).standard_normal((len(atoms), 3))
        atoms.set_momenta(noise * np.sqrt(atoms.get_masses() * self._kt)[:, None])
        if len(atoms) > 1 and self._kt > 0 and not atoms.constraints:
            Stationary(atoms, preserve_temperature=False)
            if not atoms.pbc.any():
                with np.errstate(divide="ignore", invalid="ignore"):  # A linear molecule has a zero moment.
                    ZeroRotation(atoms, preserve_temperature=False)
        if atoms.get_kinetic_energy() > 0:
            scale = np.sqrt(self.settings.temperature / atoms.get_temperature())
            atoms.set_momenta(atoms.get_momenta() * scale)

    def advance(self, step: int, last: Atoms) -> None:
        """Move the atoms to ``step``, with the forces and stress that the ``last`` snapshot recorded.

        The calculator is not asked for those again: it may have learned since, and would answer otherwise.
        """
        forces = last.get_forces(md=True)
        if self.settings.ensemble == "nve":
            self._verlet.step(forces)
            return
        self._langevin.rng = random = self._random(step)
        if self.settings.ensemble == "npt":
            self._rescale(pressure_of(last), random)
        self._langevin.step(forces)

    def _rescale(self, pressure: float, random: np.random.Generator) -> None:
        atoms, rate = self.atoms, _MOBILITY * self._dt
        strain = rate * (pressure - self.settings.pressure * units.bar)
        strain += np.sqrt(2 * self._kt * rate / atoms.get_volume()) * random.standard_normal()
        scale = np.exp(strain / 3)
        atoms.cell = atoms.cell.array * scale
        atoms.positions *= scale
        atoms.set_momenta(atoms.get_momenta() / scale)

    def _random(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, step])


def pressure_of(snapshot: Atoms) -> float:
    """The pressure in eV/Å³, with its kinetic part."""
    virial = -snapshot.calc.results["stress"][:3].mean()
    return float(virial + 2 * snapshot.get_kinetic_energy() / (3 * snapshot.get_volume()))
