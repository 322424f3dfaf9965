"""Structures with their labels, in ASE's units."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from ase_decaf.files import keys, units
from ase_decaf.files.account import Account
from ase_decaf.files.entry import UNCONVERGED
from ase_decaf.files.sources import read_source
from ase_decaf.files.structures import forget_labels, settle
from ase_decaf.files.weights import Weigher
from ase_decaf.learning.store import LABELS
from ase_decaf.structures.extent import is_molecule
from ase_decaf.structures.labels import Label
from ase_decaf.structures.predictions import PREDICTED, is_prediction
from ase_decaf.structures.provenance import Origin
from ase_decaf.structures.results import BORN, PROPERTIES, Property
from ase_decaf.structures.standing import is_set_aside
from ase_decaf.structures.state import total_charge
from ase_decaf.structures.weights import set_weights


def read_labelled(
    path: str | os.PathLike[str],
    *,
    energy_key: str | None = None,
    forces_key: str | None = None,
    stress_key: str | None = None,
    dipole_key: str | None = None,
    born_key: str | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    forces_unit: str | None = None,
    stress_unit: str | None = None,
    dipole_unit: str | None = None,
    elements: str | Sequence[str] | None = None,
) -> list[Atoms]:
    """The structures of a file, a store or a DeePMD folder, with their labels on a ``SinglePointCalculator``.

    ``path`` may be compressed, and may end in ASE's ``@start:stop:step``. Labels are looked for on the
    calculator and under the usual keys, and a free energy is taken before an energy. A ``*_key`` names
    another, and ``"none"`` leaves that label out. A stress key with ``virial`` in its name is a virial, and a
    forces key with ``grad`` a gradient. A ``*_unit``, such as ``"kcal/mol"`` or ``"Hartree/Bohr"``, says what
    the file holds where that is not eV, Å, eV/Å³ and e·Å. ``elements``, such as ``["Cu", "Au"]``, lists the
    element of each type in a file that only numbers them.

    Constraints are dropped, so forces are raw. Calculations that failed, and a model's predictions, are left
    out, with a warning that says how many and why. What is ambiguous or damaged is a ``ValueError`` that
    names the file and the frame.
    """
    named = {
        "energy": energy_key,
        "forces": forces_key,
        "stress": stress_key,
        "dipole": dipole_key,
        BORN: born_key,
    }
    stated = dict(
        energy=energy_unit, length=length_unit, forces=forces_unit, stress=stress_unit, dipole=dipole_unit
    )
    account = Account(read_source(path, elements))
    found = LabelReader(account, named, stated).read()
    account.report()
    return found


class LabelReader:
    """Takes the labels from one file's structures, and notes the keys and units that it used."""

    def __init__(
        self, account: Account, named: Mapping[str, str | None], stated: Mapping[str, str | None]
    ) -> None:
        self.account, self.source, self.named = account, account.source, named
        self.given = {quantity: units.parse_unit(quantity, unit) for quantity, unit in stated.items() if unit}
        self.weigher = Weigher(entry.atoms for entry in self.source.entries if entry.atoms is not None)
        self.keys_used: dict[str, set[str]] = defaultdict(set)
        self.units_used: dict[str, set[float]] = defaultdict(set)

    def read(self) -> list[Atoms]:
        usable = self.account.usable(as_labels=True)
        if self.source.kind == "store" or self.source.path.name == LABELS:
            for atoms in usable.values():  # The notes on its structures are older than their labels.
                forget_labels(atoms)
        found = {index: keys.entries(atoms) for index, atoms in usable.items()}
        for name, key in self.named.items():
            lacking = [index for index, entries in found.items() if key not in (None, "none", *entries)]
            if lacking and len(lacking) == len(found):
                seen = keys.seen(found[lacking[0]])
                raise ValueError(f"{self.source.path}: no frame has the {name} key {key!r}; {seen}")
            if lacking:
                self.account.remarks[f"there is no key {key!r}"] = lacking
        if self.source.units == "own" and usable and set(self.given.values()) - {1.0}:
            self.account.remarks["the format has units of its own, so those given are not applied"] = list(
                usable
            )

        labelled = []
        for index, atoms in usable.items():
            with self.account.at(index):
                if (taken := self._labelled(index, atoms, found[index])) is not None:
                    taken.calc.source = f"{self.source.path}@{index}"  # for a fit that leaves it out
                    labelled.append(taken)
        return labelled

    def _labelled(self, index: int, original: Atoms, found: dict[str, Any]) -> Atoms | None:
        if any(_is_false(found.get(key, True)) for key in ("scf_converged", "converged_electronic")):
            self.account.left_out[UNCONVERGED].append(index)
            return None
        if is_set_aside(original):
            self.account.left_out["it has been set aside as a mistake"].append(index)
            return None
        applies = {"stress": original.pbc.any() and original.cell.rank == 3}
        applies["dipole"] = (
            self.source.kind == "store" or not original.pbc.any() or _is_boxed(original, found)
        )
        wanted = [name for name in PROPERTIES if applies.get(name, True) and self.named.get(name) != "none"]
        present = {name: self._candidates(name, original, found) for name in wanted}
        # A value of weight 0 is a placeholder, so nothing about it needs to make sense.
        candidates = {
            name: [key for key in present[name] if self.weigher.weight(original, name, key).any()]
            for name in wanted
        }
        # Under any other key, the values are somebody else's, and were added to the snapshot later.
        sole = {alike[0].removeprefix("calc.") for alike in candidates.values() if len(alike) == 1}
        if sole & {*PROPERTIES, "free_energy"} and is_prediction(original):
            self.account.left_out[PREDICTED].append(index)
            return None
        sizes = self._sizes(original, found, candidates)
        atoms = original.copy()
        atoms.constraints = []
        units.scale_lengths(atoms, sizes.get("length", 1.0))
        settle(atoms)
        if not any(present.values()):
            hint = "name the keys with --energy-key, --forces-key and the like"
            raise ValueError(f"no energy, forces, stress or dipole found: {hint}; {keys.seen(found)}")
        if not any(candidates.values()):
            self.account.left_out["all its values have weight 0"].append(index)
            return None

        values, weights = {}, {}
        for name, alike in candidates.items():
            if not alike:
                continue
            key = min(alike, key=_is_virial)
            arrays = {each: _converted(name, each, found[each], atoms, sizes) for each in alike}
            if not all(
                _agree(name, arrays[key], other) for other in arrays.values() if other is not arrays[key]
            ):
                problem = f"more than one key could hold the {name} ({', '.join(alike)}), and they disagree"
                raise keys.ambiguous(name, problem, found)
            values[name], weights[name] = arrays[key], self.weigher.weight(original, name, key)
            quantity = "virial" if name == "stress" and _is_virial(key) else name
            self.keys_used[name].add(key)
            if name != BORN:  # They are in e everywhere.
                self.units_used[quantity].add(units.label_factor(quantity, sizes))
            if remark := self.weigher.remark(original, name):
                self.account.remarks[remark].append(index)
        self.units_used["length"].add(sizes.get("length", 1.0))

        for key in (key for alike in present.values() for key in alike):
            atoms.info.pop(key, None)
            atoms.arrays.pop(key, None)
        forget_labels(atoms)
        set_weights(atoms, {name: weight for name, weight in weights.items() if (weight != 1).any()})
        bare = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array, pbc=atoms.pbc, info=values)
        bare.info["charge"] = total_charge(atoms)
        checked = Label.from_atoms(bare).values
        return Label(atoms, checked, origin=_origin(atoms, found, candidates.get("energy", []))).to_atoms()

    def has_labels(self) -> bool:
        """Whether anything in the file is a label or looks like one, or is the record of a calculation."""
        for entry in (self.source.entries[index] for index in self.source.chosen):
            if entry.atoms is None:
                continue
            try:
                found = keys.entries(entry.atoms)
                if entry.failure or any(self._candidates(name, entry.atoms, found) for name in PROPERTIES):
                    return True
            except ValueError:
                return True
        return any(key not in (None, "none") for key in self.named.values())

    def _candidates(self, name: Property, atoms: Atoms, found: dict[str, Any]) -> list[str]:
        if key := self.named.get(name):
            return [key] if key in found else []
        if self.source.kind == "store":  # Its labels are on the calculator, whatever else came with them.
            own = ("free_energy", "energy") if name == "energy" else (name,)
            return [key for key in own if key in atoms.calc.results][:1]
        return keys.usual_keys(name, found, len(atoms))

    def _sizes(
        self, atoms: Atoms, found: dict[str, Any], candidates: dict[Property, list[str]]
    ) -> dict[str, float]:
        if self.source.units == "own":
            return {}
        used = {
            key: "virial" if name == "stress" and _is_virial(key) else str(name)
            for name, alike in candidates.items()
            for key in alike
            if name != BORN
        }
        # A free energy is in the unit of the energy that it stands in for.
        used |= {keys.without_free(key): "energy" for key in used if keys.is_free_energy(key)}
        sizes = units.stated_units(atoms.info, self.given, used, found)
        if self.source.units == "none" and "energy" not in sizes:
            raise ValueError("a .npz file has no units of its own: state --energy-unit (MD17 has kcal/mol)")
        return sizes


def _origin(atoms: Atoms, found: dict[str, Any], taken: list[str]) -> Origin:
    """What the file knows of the calculation, and which energy was taken if smearing made two."""
    both = {key: found[key] for key in ("energy", "free_energy") if isinstance(found.get(key), Real)}
    if len(set(both.values())) < 2 or not taken or taken[0] not in both:
        return Origin()  # Any note in ``info`` stays as it is.
    noted = Origin.stamped_on(atoms, list(both.values()))
    return replace(noted, energy="energy" if taken[0] == "energy" else "free_energy")


def _is_boxed(atoms: Atoms, found: dict[str, Any]) -> bool:
    """Whether this is a molecule in a periodic box, with a dipole under one of the usual keys."""
    with suppress(ValueError):
        return bool(keys.usual_keys("dipole", found, len(atoms))) and is_molecule(atoms)
    return False


def _is_false(value: Any) -> bool:
    return str(value).lower() in ("false", "f", "0", "no")


def _is_virial(key: str) -> bool:
    return "virial" in key.lower()


def _agree(name: str, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two keys hold one value. A stress and a virial were each rounded on their own scale."""
    if name != "stress":
        return first.size == second.size and np.allclose(first.ravel(), second.ravel(), rtol=0, atol=1e-6)
    tolerance = 1e-6 + 1e-3 * np.abs(first).max()
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=tolerance)


def _converted(name: str, key: str, value: Any, atoms: Atoms, sizes: dict[str, float]) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{key} is not a number: {value!r}")
    array = array.astype(float)
    if name == "stress" and array.size == 9:
        array = full_3x3_to_voigt_6_stress(array.reshape(3, 3))
    if name == "stress" and _is_virial(key):
        return array * (-units.label_factor("virial", sizes) / atoms.get_volume())
    if name == "forces" and "grad" in key.lower():
        array = -array
    return array if name == BORN else array * units.label_factor(name, sizes)
