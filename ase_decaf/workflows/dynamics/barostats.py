"""Barostats. Each gives the strain of one step, and samples the true ensemble at constant pressure."""

import numpy as np
from ase import Atoms, units
from ase.stress import voigt_6_to_full_3x3_stress

from ase_decaf import tuning
from ase_decaf.workflows.dynamics.settings import Settings

_MOBILITY = 1 / (20 * units.GPa * 1000 * units.fs)  # of cell rescaling: compressibility over time


class Piston:
    """A cell with inertia and friction, after Feller et al., J. Chem. Phys. 103, 4613 (1995).

        W dS/dt = V (P − P₀) + n kT − W S / τ + noise

    S is the ``rate`` of strain, and P the pressure tensor. The mass W is in proportion to the atoms', so a
    stiff cell and a soft one both follow at the pace of sound, and no compressibility need be known. n is 1,
    since the volume and not its logarithm is the ensemble's variable, and 2 if the centre of mass is held.
    """

    def __init__(self, atoms: Atoms, settings: Settings, is_held: bool) -> None:
        self.rate = np.zeros((3, 3))
        self._settings, self._n = settings, 1 + is_held
        self._mass = atoms.get_masses().sum() * tuning.PISTON_LENGTH**2

    def strain(self, last: Atoms, kt: float, random: np.random.Generator) -> np.ndarray:
        """A kick, half a move, friction and noise, and half a move, which keeps the volume's spread right."""
        dt, barostat = self._settings.timestep * units.fs, self._settings.barostat
        force = last.get_volume() * _excess_pressure(last, self._settings) + self._n * kt * np.eye(3)
        kicked = self.rate + dt * allowed(force, barostat) / self._mass
        thermal = np.sqrt(kt / self._mass)
        fastest = tuning.PISTON_SPEED / units.fs + 5 * thermal
        kicked *= fastest / max(np.abs(kicked).max(), fastest)
        kept = np.exp(-self._settings.timestep / tuning.PISTON_TIME)
        noise = allowed(random.standard_normal((3, 3)), barostat)
        self.rate = kept * kicked + np.sqrt(1 - kept**2) * thermal * noise
        return dt * (kicked + self.rate) / 2


def rescaling_strain(last: Atoms, settings: Settings, kt: float, random: np.random.Generator) -> np.ndarray:
    """For the runs that earlier releases began: Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020)."""
    rate = _MOBILITY * settings.timestep * units.fs / 3
    if settings.barostat == "isotropic":
        noise = random.standard_normal() * np.eye(3) / np.sqrt(3)
    else:
        noise = random.standard_normal((3, 3))
    strain = rate * _excess_pressure(last, settings) + np.sqrt(2 * kt * rate / last.get_volume()) * noise
    return allowed(strain, settings.barostat)


def allowed(strain: np.ndarray, barostat: str) -> np.ndarray:
    """The part of a (3, 3) strain that this barostat can make."""
    if barostat == "isotropic":
        return np.trace(strain) / 3 * np.eye(3)
    return strain * np.eye(3) if barostat == "axes" else (strain + strain.T) / 2


def pressure_tensor(snapshot: Atoms) -> np.ndarray:
    """(3, 3) eV/Å³, with its kinetic part."""
    kinetic = snapshot.get_momenta().T @ snapshot.get_velocities() / snapshot.get_volume()
    return kinetic - voigt_6_to_full_3x3_stress(snapshot.calc.results["stress"])


def _excess_pressure(snapshot: Atoms, settings: Settings) -> np.ndarray:
    return pressure_tensor(snapshot) - settings.pressure * units.bar * np.eye(3)
