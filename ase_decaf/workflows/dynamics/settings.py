"""The settings of a run, and the thermostat that suits a structure."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.structures.extent import is_molecule

ENSEMBLES = ("nvt", "nve", "npt")
BAROSTATS = ("isotropic", "axes", "shape")


@dataclass(frozen=True)
class Settings:
    """All that decides a trajectory, besides its start and its forces."""

    ensemble: str
    temperature: float  # K
    timestep: float  # fs
    friction: float | None  # 1/fs for Langevin's thermostat, or ``None`` for velocity rescaling
    pressure: float  # bar
    seed: int
    barostat: str = "isotropic"
    final_temperature: float | None = None  # K, reached at the step ``ramp_steps``
    ramp_steps: int = 0
    piston: bool = True  # A run that an earlier release began has stochastic cell rescaling instead.

    def __post_init__(self) -> None:
        if self.ensemble not in ENSEMBLES:
            raise ValueError(f"the ensemble must be one of {', '.join(ENSEMBLES)}, not {self.ensemble!r}")
        for name in ("temperature", "friction", "seed"):
            if not 0 <= (getattr(self, name) or 0) < np.inf:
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

    @property
    def rescales(self) -> bool:
        """Whether the thermostat is velocity rescaling."""
        return self.ensemble != "nve" and self.friction is None

    def temperature_at(self, step: int) -> float:
        """The thermostat's, in K."""
        if self.final_temperature is None:
            return self.temperature
        return float(
            np.interp(step, [0, max(self.ramp_steps, 1)], [self.temperature, self.final_temperature])
        )


def default_friction(atoms: Atoms, biased: bool) -> float | None:
    """In 1/fs, or ``None`` for velocity rescaling, which leaves diffusion alone.

    Rescaling relies on collisions to share the energy among the modes, and a molecule or a handful of atoms
    has too few. A bias heats a few modes, and may act on the centre of mass, which rescaling holds still.
    """
    is_small = atoms.get_number_of_degrees_of_freedom() < 3 * tuning.FEWEST_TO_RESCALE
    return tuning.FRICTION if biased or is_small or is_molecule(atoms) else None
