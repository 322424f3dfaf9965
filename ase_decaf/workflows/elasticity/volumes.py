"""The equation of state, from one compressed and one expanded cell.

The third-order form of Birch and Murnaghan is a cubic in V^(−2/3). The three pressures settle its slope,
which leaves the energies as a test.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from ase_decaf import tuning
from ase_decaf.workflows.elasticity.strains import Strains
from ase_decaf.workflows.elasticity.tensor import SWELLING


@dataclass(frozen=True)
class EquationOfState:
    """Birch and Murnaghan's, for the whole cell. Each error is how far the energies alone disagree."""

    volume: float
    """In Å³, at no pressure."""
    energy: float
    """In eV, at that volume."""
    bulk_modulus: float
    bulk_modulus_error: float
    """Both in eV/Å³."""
    derivative: float
    derivative_error: float
    """Both for the derivative of the bulk modulus by the pressure."""
    points: np.ndarray
    """Rows of volume (Å³), energy (eV) and pressure (eV/Å³), through which it was fitted."""

    def at(self, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies in eV and the pressures in eV/Å³."""
        x, size = (volumes / self.volume) ** (-2 / 3), 9 / 16 * self.volume * self.bulk_modulus
        curve = Polynomial([self.energy, 0, 2 * size, (self.derivative - 4) * size])
        return curve(x - 1), 2 / 3 * x / volumes * curve.deriv()(x - 1)


def hydrostatic(tensor: np.ndarray) -> np.ndarray:
    """The strain by which a pressure changes the volume a little. An unstable crystal just swells."""
    strain = np.linalg.solve(tensor, SWELLING) if np.linalg.eigvalsh(tensor)[0] > 0 else SWELLING
    return tuning.VOLUME_RANGE * strain / max(strain @ SWELLING, float(np.linalg.norm(strain)))


def equation_of_state(strains: Strains, strain: np.ndarray) -> EquationOfState:
    """Along a ``strain`` and its opposite."""
    states = [strains.settled(side * strain) for side in (-1, 0, 1)]
    points = np.array(
        [(x.atoms.get_volume(), x.energy, -x.stress @ strain / (strain @ SWELLING)) for x in states]
    )
    volumes, energies, pressures = points.T
    x = (volumes / volumes[1]) ** (-2 / 3)
    slopes = 1.5 * pressures * volumes / x
    by_pressures = Polynomial(np.linalg.solve(np.vander(x - 1, increasing=True), slopes)).integ(k=energies[1])
    left = (energies - energies[1] - slopes[1] * (x - 1))[::2]
    by_energies = Polynomial([energies[1], slopes[1], *np.linalg.solve((x[::2, None] - 1) ** [2, 3], left)])
    best, other = (_parameters(curve, volumes[1]) for curve in (by_pressures, by_energies))
    (volume, energy, modulus, derivative), errors = map(float, best), np.abs(other - best).tolist()
    return EquationOfState(volume, energy, modulus, errors[2], derivative, errors[3], points)


def _parameters(curve: Polynomial, centre: float) -> np.ndarray:
    """Volume, energy, bulk modulus and its derivative, at the minimum of a cubic in (V/centre)^(−2/3) − 1."""
    at = min(np.asarray(curve.deriv().roots()).real.tolist(), key=abs)
    x, second, third = 1 + at, curve.deriv(2)(at), curve.deriv(3)(at)
    volume = centre * x**-1.5
    return np.array([volume, curve(at), 4 / 9 * x**2 * second / volume, 4 + 2 / 3 * x * third / second])
