"""The averages with which a periodic run ends."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import units

from ase_decaf import tuning
from ase_decaf.learning.ledger import Ledger
from ase_decaf.structures.extent import Extent
from ase_decaf.workflows.dynamics import plots
from ase_decaf.workflows.dynamics.averages.diffusion import Motion, TooShort, most_friction
from ase_decaf.workflows.dynamics.averages.distributions import radial_distributions
from ase_decaf.workflows.dynamics.averages.lattice import HeldShape, lattice_series
from ase_decaf.workflows.dynamics.averages.model_share import Checks
from ase_decaf.workflows.dynamics.averages.sample import FEWEST, Sample
from ase_decaf.workflows.dynamics.averages.series import Estimate, Window, logged, settled_window
from ase_decaf.workflows.dynamics.integrators import held_motions
from ase_decaf.workflows.dynamics.log import Digest
from ase_decaf.workflows.dynamics.settings import Settings

RDF, MSD = "md_rdf", "md_msd"
_G_PER_CM3 = units._amu * 1e27  # in amu/Å³


@dataclass
class Material:
    """Averages over the part of a run that has settled. A pair is a value and its error from sampling."""

    window: tuple[float, float]
    """In ps."""
    distances: np.ndarray = field(default_factory=lambda: np.zeros(0))
    rdf: dict[str, np.ndarray] = field(default_factory=dict)
    """g(r) at those distances in Å, for each pair of elements, such as ``"H-O"``."""
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    msd: dict[str, np.ndarray] = field(default_factory=dict)
    """The mean-square displacement in Å² after those times in ps, for each element."""
    diffusion: dict[str, Estimate] = field(default_factory=dict)
    """In cm²/s, for each element that has a number."""
    dimensions: int = 3
    """Of those two: 2 on a surface, and 1 along a wire."""
    density: Estimate | None = None
    """In g/cm³, if there is no vacuum in the cell."""
    enthalpy: Estimate | None = None
    """In eV an atom, with the kinetic energy."""
    lattice: dict[str, Estimate] = field(default_factory=dict)
    """Of a crystal's conventional cell in NPT: ``a``, and what else the barostat frees, in Å and degrees."""
    model_errors: dict[str, float] = field(default_factory=dict)
    """The model's share of the error of ``density``, ``enthalpy``, ``a`` and so on, if checks measured it."""
    missing: dict[str, str] = field(default_factory=dict)
    """Why there is no number, for ``density``, ``enthalpy``, ``lattice`` or such as ``diffusion of Ar``."""


def analyse(
    folder: Path, digest: Digest, ledger: Ledger, settings: Settings, interval: int
) -> Material | None:
    """``None`` unless the structure has three cell vectors."""
    window = settled_window(digest, settings)
    shown = window.start
    if digest.at_end("step") <= settings.ramp_steps:  # The curves still show where a ramp has led.
        shown = 0.8 * window.end
    sample = Sample.of(folder, shown, interval * settings.timestep / 1000)
    if sample.atoms.cell.rank < 3:
        return None
    analysis = _Analysis(Material((shown, window.end)), sample, window, digest, ledger, settings)
    analysis.add_density()
    analysis.add_enthalpy()
    analysis.add_lattice()
    analysis.add_diffusion()
    return analysis.material


class _Analysis:
    """Each ``add_`` puts a number in the ``material``, or the reason why there is none."""

    def __init__(
        self,
        material: Material,
        sample: Sample,
        window: Window,
        digest: Digest,
        ledger: Ledger,
        settings: Settings,
    ) -> None:
        self.material, self._sample, self._digest, self._settings = material, sample, digest, settings
        self._atoms = sample.atoms
        self._temperature = settings.temperature_at(settings.ramp_steps + 1)
        self._checks = Checks(ledger, round(1000 * window.start / settings.timestep))
        self._volumes = np.abs(np.linalg.det(sample.cells))
        material.dimensions = len(Extent.of(sample.atoms).vectors)
        self._motion = Motion(sample) if len(sample.cells) >= FEWEST else None
        if self._motion:
            material.distances, material.rdf = radial_distributions(sample)
            material.times, material.msd = self._motion.displacements()
            if self._motion.is_liquid:  # Nothing in a liquid forgets sooner than its structure does.
                window = window.at_least(self._motion.mixing_time)
        self._window = window

    def add_density(self) -> None:
        if self.material.dimensions < 3:
            return
        mass = self._atoms.get_masses().sum() * _G_PER_CM3
        if self._settings.ensemble != "npt":
            self.material.density = float(mass / self._volumes[0]), 0.0
        elif self._has_settled("density"):
            volume, error = self._window.mean(self._logged("volume_A3"))
            self.material.density = float(mass / volume), float(mass * error / volume**2)
            self._add_share("density", self._through_the_cell(mass / self._volumes))

    def add_enthalpy(self) -> None:
        """A structure with vacuum is at no pressure. A centre of mass that is held counts as thermal."""
        if not self._has_settled("enthalpy"):
            return
        n, held = len(self._atoms), held_motions(self._atoms, self._settings)
        kt = units.kB * self._temperature
        series = self._logged("potential_eV") + self._logged("kinetic_eV") + held * kt / 2
        shifts = self._checks.energies
        if self._settings.ensemble == "npt":
            pressure = self._settings.pressure * units.bar
            series += pressure * self._logged("volume_A3")
            shifts = shifts + self._through_the_cell(self._sample.energies + pressure * self._volumes) / n
        elif self.material.dimensions == 3:
            series += self._logged("pressure_bar") * units.bar * self._volumes[0] + held * kt / 3
            shifts = shifts - self._checks.stresses[:, :3].mean(axis=1) * self._volumes[0] / n
        if np.isfinite(series).all():
            self.material.enthalpy = self._window.mean(series / n)
            self._add_share("enthalpy", shifts)
        else:
            self.material.missing["enthalpy"] = "none, because the run has no pressure"

    def add_lattice(self) -> None:
        if self._settings.ensemble != "npt" or self.material.dimensions < 3:
            return
        if self._motion is None or self._motion.is_liquid or not self._has_settled("lattice"):
            return
        try:
            series = lattice_series(self._sample, self._settings.barostat)
        except HeldShape as barostat:
            self.material.missing["lattice"] = f"none, because this crystal needs the barostat {barostat}"
            return
        for name, values in series.items():
            self._add_share(name, self._through_the_cell(values))
            if self._settings.barostat == "isotropic":  # The log has every step.
                values = values[0] * np.cbrt(self._logged("volume_A3") / self._volumes[0])
            self.material.lattice[name] = self._window.mean(values)

    def add_diffusion(self) -> None:
        for element in self._sample.elements:
            found = self._diffusion(element)
            if isinstance(found, str):
                self.material.missing[f"diffusion of {element}"] = found
            else:
                self.material.diffusion[element] = found

    def _diffusion(self, element: str) -> Estimate | str:
        settings, window = self._settings, self._window
        if self._motion is None and window.is_long_enough:
            return f"none, because the trajectory has fewer than {FEWEST} snapshots there: lower the interval"
        if self._motion is None:
            return self._too_short(window.needed)
        if not self._motion.has_moved(element):
            length = self.material.window[1] - self.material.window[0]
            is_brief = length < tuning.FEWEST_SAMPLES * tuning.SHORTEST_SAMPLE
            return f"none seen in {length:.3g} ps" + f"; {self._too_short(window.needed)}" * is_brief
        limit = most_friction(self._atoms, self._temperature)
        if settings.ensemble != "nve" and (settings.friction or 0) > limit:
            return f"none, because a friction above {limit:.1g}/fs slows it: leave the friction unset"
        try:
            return self._motion.coefficient(element, window)
        except TooShort as short:
            return self._too_short(short.needed)

    def _has_settled(self, name: str) -> bool:
        if not self._window.is_long_enough:
            self.material.missing[name] = self._too_short(self._window.needed)
        return self._window.is_long_enough

    def _too_short(self, needed: float) -> str:
        needed = float(f"{max(needed, 1.5 * self._window.end):.2g}")
        steps = 1000 * needed / self._settings.timestep
        after = ", with the ramp" if self._settings.ramp_steps else ""
        return f"the run is too short, and needs about {needed:,g} ps{after} ({steps:,.0f} steps)"

    def _logged(self, name: str) -> np.ndarray:
        return logged(self._digest, name, self._window)

    def _through_the_cell(self, values: np.ndarray) -> np.ndarray:
        """NaN if the snapshots are too few to show the fluctuations."""
        return self._checks.through_the_cell(values, self._sample, self._temperature) * (
            1 if self._motion else np.nan
        )

    def _add_share(self, name: str, shifts: np.ndarray) -> None:
        if (share := self._checks.share(shifts)) is not None:
            self.material.model_errors[name] = share


def write(folder: Path, material: Material) -> None:
    """A table and a plot of each curve."""
    if not material.rdf:
        return
    title = "From {:.3g} to {:.3g} ps of the run".format(*material.window)
    for stem, x, curves, unit, labels in (
        (RDF, material.distances, material.rdf, "distance_A", ("Distance (Å)", "Radial distribution g(r)")),
        (MSD, material.times, material.msd, "time_ps", ("Time (ps)", "Mean-square displacement (Å²)")),
    ):
        rows, header = np.column_stack([x, *curves.values()]), ",".join([unit, *curves])
        np.savetxt(folder / f"{stem}.csv", rows, fmt="%.6g", delimiter=",", header=header, comments="")
        plots.draw_curves(x, curves, folder / f"{stem}.png", xlabel=labels[0], ylabel=labels[1], title=title)
