"""The properties of a structure, and what a model or a calculator says of them."""

from typing import Final, Literal, TypedDict, get_args

import numpy as np

Property = Literal["energy", "forces", "stress", "dipole", "born_effective_charges"]
BORN: Final = "born_effective_charges"
DIELECTRIC = "dielectric_tensor"  # It comes with Born charges, and is no label.
PROPERTIES: tuple[Property, ...] = get_args(Property)

Values = dict[Property, np.ndarray]
"""Any of energy () eV, forces (n_atoms, 3) eV/Å, stress (6,) eV/Å³, dipole (3,) e·Å and Born charges."""


class Results(TypedDict, total=False):
    """ASE's results, in ASE's units, and how sure they are."""

    energy: float
    free_energy: float
    energies: np.ndarray
    forces: np.ndarray
    stress: np.ndarray
    stresses: np.ndarray
    dipole: np.ndarray
    born_effective_charges: np.ndarray
    """(n_atoms, 3, 3) e. Entry [i, a, b] is the derivative of the dipole along a by atom i's coordinate b."""
    born_effective_charges_std: np.ndarray
    """(n_atoms,) e: the expected error of a component of each."""
    forces_std: np.ndarray
    """(n_atoms,) eV/Å: the expected length of each atom's force error."""
    energy_std: float
    """The expected error of the energy, in eV."""
    stress_std: np.ndarray
    """(6,) eV/Å³: the expected error of each component of the stress."""
    from_reference: bool
    deviations: np.ndarray
    """(n_draws, n_atoms, 3) eV/Å: force errors drawn from the posterior. It is never shown to users."""
    removable: np.ndarray
    """(2,) eV an atom: the doubt in energy and virial that labels could remove. It is not shown either."""
    unfamiliar: np.ndarray
    """(n_atoms,) eV/Å: the part of the raw ``forces_std`` that is not the posterior's. Nor is it shown."""
    novelty: np.ndarray
    """(n_atoms,): how far each atom lies from the inducing points. It never leaves the sparse model."""


def for_users(results: Results) -> Results:
    """Drop the entries that only the package itself reads."""
    results.pop("deviations", None)
    results.pop("removable", None)
    results.pop("unfamiliar", None)
    return results


def as_results(values: Values) -> Results:
    """Copies of a label's values, with the energy as a plain number."""
    results: Results = {}
    for name, value in values.items():
        if name == "energy":
            results["energy"] = float(value)
        else:
            results[name] = value.copy()
    return results


def shapes_for(n_atoms: int) -> dict[Property, tuple[int, ...]]:
    """The shape of each property."""
    return {"energy": (), "forces": (n_atoms, 3), "stress": (6,), "dipole": (3,), BORN: (n_atoms, 3, 3)}
