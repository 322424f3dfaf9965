"""What ``elastic`` returns."""

from dataclasses import dataclass

import numpy as np

from ase_decaf.workflows.elasticity.volumes import EquationOfState


@dataclass(frozen=True)
class ElasticResult:
    """All moduli are in eV/Å³; divide by ``ase.units.GPa``. An error is one standard deviation."""

    converged: bool
    """Whether the reference has tested the result, and the errors are then within the tolerance."""
    constants: np.ndarray
    errors: np.ndarray
    """Both (6, 6), in Voigt's order xx, yy, zz, yz, xz, xy and the structure's own axes."""
    bulk_modulus: float
    bulk_modulus_error: float
    shear_modulus: float
    shear_modulus_error: float
    """Hill's averages, for a polycrystal."""
    stable: bool | None
    """Whether every small strain costs energy, or ``None`` if the errors leave that open."""
    space_group: str
    equation_of_state: EquationOfState
    reference_calls: int
    """Made by this job, with the relaxation's."""
