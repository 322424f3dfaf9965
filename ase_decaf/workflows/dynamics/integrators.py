"""Steps of NVE, NVT and NPT dynamics that depend only on the last snapshot, the seed and the step's number.

That is what lets a run stop anywhere, and go on from its trajectory exactly as if it had not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixBondLengths, FixInternals, FixLinearTriatomic
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import Stationary, ZeroRotation
from ase.md.verlet import VelocityVerlet
from ase.stress import voigt_6_to_full_3x3_stress
from scipy.linalg import expm

from ase_decaf.structures.extent import Extent, unboxed

ENSEMBLES = ("nvt", "nve", "npt")
BAROSTATS = ("isotropic", "axes", "shape")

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
    barostat: str = "isotropic"
    final_temperature: float | None = None  # K, reached at the step ``ramp_steps``
    ramp_steps: int = 0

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
        if self.barostat not in BAROSTATS:
            raise ValueError(f"the barostat must be one of {', '.join(BAROSTATS)}, not {self.barostat!r}")
        if self.barostat != "isotropic" and self.ensemble != "npt":
            raise ValueError(f"a barostat needs the ensemble npt, not {self.ensemble}")
        if self.final_temperature is not None and not 0 <= self.final_temperature < np.inf:
            raise ValueError(
                f"the final_temperature must be finite and not negative, got {self.final_temperature}"
            )
        if self.final_temperature is not None and self.ensemble == "nve":
            raise ValueError("a final_temperature needs a thermostat, and nve has none")

    def temperature_at(self, step: int) -> float:
        """The thermostat's, in K."""
        if self.final_temperature is None:
            return self.temperature
        return float(
            np.interp(step, [0, max(self.ramp_steps, 1)], [self.temperature, self.final_temperature])
        )


class Integrator:
    """Velocity Verlet, Langevin, or Langevin with stochastic cell rescaling.

    The barostat is that of Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020), here with each component of
    the strain as a coordinate of its own. It samples the true NPT ensemble and, unlike those in ASE that do,
    has no momentum of its own to restore.

    With a ``centre`` (see ``centre_in_box``), each step starts by moving the centre of mass back there. That
    changes no force and no velocity, so the ensemble is as it would have been.
    """

    def __init__(self, atoms: Atoms, settings: Settings, centre: list[float] | None = None) -> None:
        if settings.ensemble == "npt" and not atoms.pbc.all():
            raise ValueError("NPT needs a structure that is periodic in all three directions")
        if settings.ensemble == "npt" and atoms.constraints:
            raise ValueError("NPT scales every position with the cell, so it takes no constraints")
        if settings.barostat == "axes" and not atoms.cell.orthorhombic:
            raise ValueError("the barostat axes needs a cell whose vectors lie along x, y and z: use shape")
        self.atoms, self.settings, self._centre = atoms, settings, centre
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
            if not (free := unboxed(atoms)).pbc.any():
                with np.errstate(divide="ignore", invalid="ignore"):  # A linear molecule has a zero moment.
                    ZeroRotation(free, preserve_temperature=False)
                atoms.set_momenta(free.get_momenta())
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
        if self.settings.final_temperature is not None:
            self._kt = self.settings.temperature_at(step) * units.kB
            self._langevin.set_temperature(temperature_K=self.settings.temperature_at(step))
        if self.settings.barostat != "isotropic":
            self._deform(last, random)
        elif self.settings.ensemble == "npt":
            self._rescale(pressure_of(last), random)
        if self._centre is not None:
            self.atoms.positions += self._centre - self.atoms.get_center_of_mass()
        self._langevin.step(forces)

    def add_forces(self, forces: np.ndarray) -> None:
        """Finish the step just made as if its new forces had been larger by these. It ends linear in them."""
        half_step = self._dt / 2 if self.settings.ensemble == "nve" else self._langevin.c1
        self.atoms.set_momenta(self.atoms.get_momenta() + half_step * forces)

    def _rescale(self, pressure: float, random: np.random.Generator) -> None:
        atoms, rate = self.atoms, _MOBILITY * self._dt
        strain = rate * (pressure - self.settings.pressure * units.bar)
        strain += np.sqrt(2 * self._kt * rate / atoms.get_volume()) * random.standard_normal()
        scale = np.exp(strain / 3)
        atoms.cell = atoms.cell.array * scale
        atoms.positions *= scale
        atoms.set_momenta(atoms.get_momenta() / scale)

    def _deform(self, last: Atoms, random: np.random.Generator) -> None:
        """The trace of this strain moves as that of ``_rescale`` does."""
        atoms, rate = self.atoms, _MOBILITY * self._dt / 3
        pressure = last.get_momenta().T @ last.get_velocities() / last.get_volume()
        pressure -= voigt_6_to_full_3x3_stress(last.calc.results["stress"])
        noise = random.standard_normal((3, 3))
        strain = rate * (pressure - self.settings.pressure * units.bar * np.eye(3))
        strain += np.sqrt(2 * self._kt * rate / atoms.get_volume()) * (noise + noise.T) / 2
        if self.settings.barostat == "axes":
            strain *= np.eye(3)
        stretch = expm(strain)
        atoms.cell, atoms.positions = atoms.cell.array @ stretch, atoms.positions @ stretch
        atoms.set_momenta(atoms.get_momenta() @ expm(-strain))

    def _random(self, step: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, step])


def centre_in_box(atoms: Atoms, settings: Settings) -> list[float] | None:
    """The centre of mass in Å, if the thermostat could push the structure as a whole out of its box."""
    internal = FixBondLengths | FixInternals | FixLinearTriatomic
    if settings.ensemble != "nvt" or not all(isinstance(held, internal) for held in atoms.constraints):
        return None
    boxed = len(Extent.of(atoms).vectors) < atoms.cell.rank
    return list(map(float, atoms.get_center_of_mass())) if boxed else None


def pressure_of(snapshot: Atoms) -> float:
    """The pressure in eV/Å³, with its kinetic part."""
    virial = -snapshot.calc.results["stress"][:3].mean()
    return float(virial + 2 * snapshot.get_kinetic_energy() / (3 * snapshot.get_volume()))
