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
    lag_share: float = 0.5,
) -> np.ndarray:
    """Rows of wavenumber (cm⁻¹), intensity and its error ((D/Å)²/amu per cm⁻¹), of a run from ``atoms``.

    ``positions`` is (n, n_atoms, 3) Å and ``dipoles`` (n, 3) e·Å, ``spacing`` fs apart. The spectrum is the
    transform of ⟨dμ/dt(0) · dμ/dt(t)⟩ / kT, so the area of a harmonic band is |∂μ/∂Q|², as ASE's ``Infrared``
    gives it. A molecule's drift and rotation are taken out, and so is the blue shift that a finite
    ``timestep`` (fs) causes. kT is that of the motion itself, unless a ``temperature`` (K) is given.

    The longest lag is at most ``lag_share`` of the run.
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
    lags = min(int(lag_share * n), round(_LONGEST_LAG / spacing))
    taper = np.cos(np.pi * np.arange(lags) / (2 * lags)) ** 2
    pairs = np.array(
        [[correlate(a, b, method="fft")[n - 1 : n - 1 + lags] for a in current.T] for b in current.T]
    )
    correlation = (pairs + pairs.swapaxes(0, 1)) / (2 * n) * taper
    correlation[..., 0] /= 2
    size = max(4 * lags, round(2 * np.pi * _WAVENUMBER / (2 * spacing)))  # Points at most 2 cm⁻¹ apart.
    matrix = np.fft.rfft(correlation, size).real * 2 * spacing / np.pi  # Per rad/fs.
    density = np.array([np.trace(matrix), _error(current, taper, matrix, size, spacing)])
    seen = 2 * np.pi * np.fft.rfftfreq(size, spacing)
    # Verlet's method turns a frequency ω into (2/dt) asin(ω dt/2).
    wavenumbers = 2 / timestep * np.sin(seen * timestep / 2) * _WAVENUMBER
    intensities = density / (_WAVENUMBER * np.cos(seen * timestep / 2) * (kt or 1.0))
    if temperature is not None:  # A difference over several steps weakens the quick motions.
        intensities *= (np.sinc(seen * timestep / (2 * np.pi)) / np.sinc(seen * spacing / (2 * np.pi))) ** 2
    shown = wavenumbers <= 5000
    return np.column_stack([wavenumbers, np.maximum(intensities, 0).T])[shown]


def _error(
    current: np.ndarray, taper: np.ndarray, matrix: np.ndarray, size: int, spacing: float
) -> np.ndarray:
    """Of the trace of the ``matrix`` of spectra between the current's components, for a Gaussian process.

    Where the spectrum is smooth, the variance is |matrix|² ∫ taper² dt over the run's length. A line that is
    narrower than the taper resolves has kept its energy for longer, and is less sure. That shows in the
    squares of the run's own transform, averaged with the square of the taper's.
    """
    n = len(current)
    smooth = np.linalg.norm(matrix, axis=(0, 1)) * np.sqrt(2 * taper**2 @ (n - np.arange(len(taper)))) / n
    squares = np.abs(np.square(np.fft.fft(current, axis=0)).sum(axis=1) / n) ** 2 / 2
    weights = (np.fft.hfft(taper, n) / n) ** 2
    variance = np.fft.irfft(np.fft.rfft(squares) * np.fft.rfft(weights), n).clip(min=0.0)
    sharp = np.interp(np.fft.rfftfreq(size), np.arange(n) / n, np.sqrt(variance) * spacing / np.pi)
    return np.maximum(smooth, sharp)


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
