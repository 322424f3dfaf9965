"""The anharmonic infrared spectrum of a trajectory, from the autocorrelation of its dipole."""

import numpy as np
from ase import Atoms, units
from scipy.signal import correlate

from ase_decaf.structures.extent import Extent
from ase_decaf.structures.state import total_charge

MIN_SNAPSHOTS = 100
MAX_SPACING = 2.5
"""Time between snapshots, in fs, above which the stretches of hydrogen would fold into the spectrum."""

_LONGEST_LAG = 2000.0  # fs; it gives lines 17 cm⁻¹ wide.
_MEMORY = 200.0  # fs over which the shape that snapshots are aligned to is averaged.
_WAVENUMBER = 1e13 / (2 * np.pi * units._c)  # cm⁻¹ for 1 rad/fs


def infrared_spectrum(
    atoms: Atoms,
    positions: np.ndarray,
    dipoles: np.ndarray,
    spacing: float,
    timestep: float,
    temperature: float | None = None,
) -> np.ndarray:
    """Rows of wavenumber (cm⁻¹) and intensity ((D/Å)²/amu per cm⁻¹), for a run that started as ``atoms``.

    ``positions`` is (n, n_atoms, 3) Å and ``dipoles`` (n, 3) e·Å, ``spacing`` fs apart. The spectrum is the
    transform of ⟨dμ/dt(0) · dμ/dt(t)⟩ / kT, so the area of a harmonic band is |∂μ/∂Q|², as ASE's ``Infrared``
    gives it. A molecule's drift and rotation are taken out, and so is the blue shift that a finite
    ``timestep`` (fs) causes. kT is that of the motion itself, unless a ``temperature`` (K) is given.
    """
    masses, extent = atoms.get_masses(), Extent.of(atoms)
    positions = positions + (
        extent.positions - atoms.positions
    )  # A run never wraps, so this holds throughout.
    freedom = 3 * len(atoms) - sum(held.get_removed_dof(atoms) for held in atoms.constraints)
    if extent.is_molecule and not any(
        type(held).__name__ in ("FixAtoms", "FixCartesian") for held in atoms.constraints
    ):
        centres = masses @ positions / masses.sum()
        positions, dipoles = _in_body_frame(
            positions - centres[:, None], dipoles - total_charge(atoms) * centres, masses, spacing
        )
        sizes = np.linalg.svd(positions.mean(axis=0), compute_uv=False)
        freedom -= 5 if len(atoms) < 3 or sizes[1] < 0.03 * sizes[0] else 6
        freedom += 3 * any(type(held).__name__ == "FixCom" for held in atoms.constraints)
    dt = spacing * units.fs
    kt = masses @ np.square(np.diff(positions, axis=0) / dt).sum(axis=2).mean(axis=0) / max(freedom, 1)
    kt = kt if temperature is None else units.kB * temperature
    current = np.diff(dipoles, axis=0) / (dt * units.Debye)

    n = len(current)
    lags = min(n // 2, round(_LONGEST_LAG / spacing))
    correlation = sum(correlate(axis, axis, method="fft")[n - 1 : n - 1 + lags] for axis in current.T) / n
    correlation *= np.cos(np.pi * np.arange(lags) / (2 * lags)) ** 2
    correlation[0] /= 2
    size = max(4 * lags, round(2 * np.pi * _WAVENUMBER / (2 * spacing)))  # Points at most 2 cm⁻¹ apart.
    density = np.fft.rfft(correlation, size).real * 2 * spacing / np.pi  # Per rad/fs.
    seen = 2 * np.pi * np.fft.rfftfreq(size, spacing)
    # Verlet's method turns a frequency ω into (2/dt) asin(ω dt/2).
    wavenumbers = 2 / timestep * np.sin(seen * timestep / 2) * _WAVENUMBER
    intensities = density / (_WAVENUMBER * np.cos(seen * timestep / 2) * (kt or 1.0))
    if temperature is not None:  # A difference over several steps weakens the quick motions.
        intensities *= (np.sinc(seen * timestep / (2 * np.pi)) / np.sinc(seen * spacing / (2 * np.pi))) ** 2
    shown = wavenumbers <= 5000
    return np.column_stack([wavenumbers, np.maximum(intensities, 0)])[shown]


def _in_body_frame(
    positions: np.ndarray, dipoles: np.ndarray, masses: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Turn each snapshot onto the recent mean shape, which is Eckart's frame for a stiff molecule."""
    positions, dipoles = positions.copy(), dipoles.copy()
    shape, rotation = positions[0].copy(), np.eye(3)
    # A slight pull toward the last rotation settles the turn about the axis of a linear molecule.
    pull = 0.02 * masses @ np.square(shape).sum(axis=1)
    for snapshot, dipole in zip(positions, dipoles, strict=True):
        left, _, right = np.linalg.svd((snapshot.T * masses) @ shape + pull * rotation)
        left[:, 2] *= np.sign(np.linalg.det(left @ right))
        rotation = left @ right
        snapshot[:], dipole[:] = snapshot @ rotation, dipole @ rotation
        shape += (snapshot - shape) * spacing / _MEMORY
    return positions, dipoles
