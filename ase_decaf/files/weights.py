"""The weights in the training files of MACE, GAP and GPUMD, in the terms of ``structures/weights.py``."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
from ase import Atoms

from ase_decaf.structures.results import Property
from ase_decaf.structures.weights import stated_weight

# GAP states the error that it expects, sigma, and a value's weight is 1 / sigma². The most specific is first.
_SIGMAS: dict[Property, tuple[str, ...]] = {
    "energy": ("energy_sigma",),
    "forces": ("force_component_sigma", "force_atom_sigma", "force_sigma"),
    "stress": ("virial_sigma",),
}
# gap_fit takes the sigma of other structures from its command line. These are customary, in eV and Å.
_CUSTOMARY: dict[Property, float] = {"energy": 0.001, "forces": 0.05, "stress": 0.05}


class Weigher:
    """Weights for the structures of one file, whose median sigma counts as ordinary."""

    def __init__(self, structures: Iterable[Atoms]) -> None:
        structures = list(structures)
        self.medians: dict[Property, float] = {}
        for name in _SIGMAS:
            if any(_stated_key(atoms, name) for atoms in structures):
                sigmas = np.hstack([_sigma(atoms, name) for atoms in structures])
                self.medians[name] = float(np.median(sigmas[sigmas > 0])) if (sigmas > 0).any() else 1.0

    def weight(self, atoms: Atoms, name: Property, key: str = "") -> np.ndarray:
        """The weight of the property that ``key`` holds: one number, or for forces one for each atom."""
        stems = ("virials", "virial") * ("virial" in key.lower()) + (name, name.removesuffix("s"))
        spellings = (f"{start}{stem}_weight" for stem in stems for start in ("config_", ""))
        if (own := next((each for each in spellings if each in atoms.info), None)) is not None:
            atoms = atoms.copy()
            atoms.info[f"config_{name}_weight"] = atoms.info[own]
        weight = stated_weight(atoms, name) * _gpumd_weight(atoms)
        if name == "forces" and "force_mask" in atoms.arrays:  # True leaves an atom out.
            weight = weight * ~atoms.arrays["force_mask"].astype(bool).reshape(len(atoms))
        if name in self.medians:
            sigma = _sigma(atoms, name)
            if not (sigma[weight > 0] > 0).all():
                raise ValueError(f"{_stated_key(atoms, name)} must be a number above zero")
            weight = weight * (self.medians[name] / np.where(sigma > 0, sigma, 1)) ** 2
        return np.asarray(weight)

    def remark(self, atoms: Atoms, name: Property) -> str | None:
        if name not in self.medians or _stated_key(atoms, name):
            return None
        return (
            f"it has no {_SIGMAS[name][-1]} though others do, so the customary {_CUSTOMARY[name]} is assumed"
        )


def gpumd_keys(atoms: Atoms) -> list[str]:
    """GPUMD reads its keys in any letter case."""
    return [key for key in atoms.info if str(key).lower() == "weight"]


def _gpumd_weight(atoms: Atoms) -> float:
    """GPUMD's ``weight`` multiplies the errors of a structure before they are squared."""
    for key in gpumd_keys(atoms):
        value = atoms.info[key]
        if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise ValueError(f"{key} must be a number that is not negative, not {value!r}")
        return float(value) ** 2
    return 1.0


def _stated_key(atoms: Atoms, name: Property) -> str | None:
    return next((key for key in _SIGMAS[name] if key in atoms.info or key in atoms.arrays), None)


def _sigma(atoms: Atoms, name: Property) -> np.ndarray:
    """Of the energy, of each atom's force or of the stress. What is no positive number gives 0."""
    key = _stated_key(atoms, name)
    customary = _CUSTOMARY[name] * (1 if name == "forces" else np.sqrt(len(atoms)))
    try:
        sigma = np.array(
            customary if key is None else atoms.arrays.get(key, atoms.info.get(key)), dtype=float
        )
        sigma = np.where(np.isfinite(sigma) & (sigma > 0), sigma, 0)
        if name == "forces":  # An atom has one weight, which must not trust its worst component too much.
            return sigma.max(axis=1) if sigma.ndim == 2 else np.broadcast_to(sigma, len(atoms))
        return np.asarray(sigma.reshape(()) / ((atoms.cell.volume or np.inf) if name == "stress" else 1))
    except (TypeError, ValueError):
        return np.zeros(len(atoms) if name == "forces" else ())
