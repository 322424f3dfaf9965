"""The density of an atom's neighbours, and the grid that it is sampled on. Both kinds of frame share it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ase_decaf.fingerprint import profiles, species
from ase_decaf.fingerprint.quadrature import Grid, make_grid


@dataclass(frozen=True)
class Density:
    """The checked options of a ``Fingerprint`` that say what its density is. Lengths are in Å."""

    cutoff: float
    shells: tuple[int, ...]
    outer_radius: float
    scaling: profiles.Profile
    weight: profiles.Profile
    width: Any
    amplitude: Any
    shared: bool

    @cached_property
    def grid(self) -> Grid:
        """The quadrature rule."""
        return make_grid(self.shells, self.outer_radius, self.weight_at)

    def weight_at(self, r: np.ndarray) -> np.ndarray:
        """The weight of the distance integral at distances ``r``."""
        return profiles.integral_weight(self.weight, r, self.cutoff)

    def gaussians(self, numbers: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Height and width of the Gaussians of neighbours with these atomic numbers, at distances ``r``."""
        width = self._widths[numbers, 0] + self._widths[numbers, 1] * r
        return profiles.scaling(self.scaling, r, self.cutoff) * self._amplitudes[numbers] / width, width

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        return species.amplitude_table(self.amplitude)

    @cached_property
    def _widths(self) -> np.ndarray:
        return species.width_table(self.width)
