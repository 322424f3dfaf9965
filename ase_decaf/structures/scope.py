"""What a model's labels have covered, without the labels: their elements, properties, states and theory."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.labels import Label, bare_structure
from ase_decaf.structures.magnetism import Orders
from ase_decaf.structures.provenance import OVERRULE, Energy, Identity, Origin, other_theory
from ase_decaf.structures.results import Property
from ase_decaf.structures.state import (
    demands_spin,
    known_spin,
    state_key,
    stated_charge,
    stated_spin,
    total_charge,
)

SAME_SPIN = 0.25  # Moments that come from a calculation sum only roughly to the spin.


class BaselineRecord(NamedTuple):
    """What the labels are differences from: a SPEC or a calculator's description, and any digest of it."""

    name: str | None = None
    digest: str | None = None

    def __str__(self) -> str:
        return f"{self.name} with the weights {self.digest}" if self.digest else str(self.name)


@dataclass(frozen=True)
class Scope:
    """One model has one level of theory, and one charge, spin and magnetic order for each formula."""

    count: int = 0
    numbers: frozenset[int] = frozenset()
    force_numbers: frozenset[int] = frozenset()  # the elements of the labels with forces
    properties: frozenset[Property] = frozenset()
    reference: Identity | None = None  # what made them, if any label has said
    energy: Energy | None = None  # which energy they hold, if that has mattered
    charges: Mapping[str, float] = field(default_factory=dict)  # by composition
    spins: Mapping[str, float] = field(default_factory=dict)  # by formula, where a label has said
    orders: Orders = Orders()
    baseline: BaselineRecord = BaselineRecord()
    settles_stress: bool = True  # Energies and forces alone do that only in varied cells.
    _passed: deque[object] = field(default_factory=lambda: deque(maxlen=1), init=False, compare=False)

    def including(self, label: Label) -> Self:
        """With one more label, unless ``check`` refuses it."""
        atoms, origin = label.atoms, label.origin
        self.check(atoms, origin)
        numbers = set(atoms.numbers.tolist())
        spins = {} if origin.spin is None else {atoms.get_chemical_formula(): origin.spin}
        is_vague = self.reference is None or self.reference.get("partial")
        return replace(
            self,
            count=self.count + 1,
            numbers=self.numbers | numbers,
            force_numbers=self.force_numbers | numbers if "forces" in label.values else self.force_numbers,
            properties=self.properties.union(label.values),
            reference=origin.reference if origin.reference and is_vague else self.reference,
            energy=self.energy or origin.energy,
            charges={**self.charges, composition_of(atoms): total_charge(atoms)},
            spins={**self.spins, **spins, **self.spins},
        )

    @property
    def elements(self) -> tuple[str, ...]:
        """Their symbols."""
        return tuple(chemical_symbols[number] for number in sorted(self.numbers))

    @property
    def stress_problem(self) -> str | None:
        """Why the model's stress means nothing, if so."""
        if self.settles_stress:
            return None
        return "no label has a stress, and the labels' energies and forces do not determine it"

    def knows_forces(self, atoms: Atoms) -> bool:
        """Whether each element of the structure is in some label that has forces."""
        return bool(self.count) and self.force_numbers.issuperset(np.bincount(atoms.numbers).nonzero()[0])

    def require_labels(self) -> None:
        """Raise a ``ValueError`` if nothing has been learned."""
        if not self.count:
            raise ValueError("the model has no labels yet: fit it, or give the calculator a reference")

    def check_elements(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` unless each element of the structure has been learned."""
        self.require_labels()
        if unknown := sorted(set(atoms.numbers.tolist()) - self.numbers):
            check_structure(atoms)
            raise ValueError(
                f"the model has no label with the element {', '.join(chemical_symbols[z] for z in unknown)} "
                f"(it knows {', '.join(self.elements)}): give it a reference, or fit it to more frames"
            )

    def check(self, atoms: Atoms, origin: Origin) -> None:
        """Raise a ``ValueError`` if a label of this structure and origin would not go with the others."""
        self.check_reference(origin.reference)
        if self.energy and origin.energy and self.energy != origin.energy:
            raise ValueError(
                f"the labels so far hold the reference's {self.energy}, and this one its {origin.energy}; "
                "with smearing the two differ, and one model cannot learn both"
            )
        charge = total_charge(atoms)
        known = self.charges.get(composition_of(atoms), charge)
        if abs(known - charge) > 1e-3:
            raise _other_state(atoms, "charge", known, charge)
        if origin.spin is not None and self.spins:
            known = self.spins.get(atoms.get_chemical_formula(), origin.spin)
            if abs(known - origin.spin) > SAME_SPIN:
                raise _other_state(atoms, "spin", known, origin.spin)

    def check_reference(self, reference: Identity | None) -> None:
        """Raise a ``ValueError`` if the labels are known to have another level of theory."""
        if self.reference and reference and (other := other_theory(self.reference, reference)):
            raise ValueError(
                f"the model's labels were made with the reference {other}; "
                f"one model cannot learn two levels of theory, so start a new one. {OVERRULE}"
            )

    def check_asked(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if a structure to predict has another element, charge, spin or order."""
        if (key := state_key(atoms)) in self._passed:  # The steps of a run all have one state.
            return
        self.check_elements(atoms)
        has_moments = atoms.has("initial_magmoms")
        spin = known_spin(atoms)
        if not demands_spin(atoms) and "spin" in (self.reference or {}):
            spin = None  # Moments are a guess, which the reference overruled in the labels too.
        elif spin is None and has_moments and self.spins.get(atoms.get_chemical_formula()) == 0:
            spin = stated_spin(Atoms(atoms.numbers, magmoms=atoms.get_initial_magnetic_moments()))
        states_charge = "charge" in atoms.info or atoms.has("initial_charges")
        self.check(atoms if states_charge else self.with_known_charge(atoms), Origin(spin=spin))
        if has_moments:
            self.orders.check(atoms)
        if problem := self.new_state(atoms):
            raise ValueError(f"{problem}: give the model a reference, or labels in that state")
        self._passed.append(key)

    def new_state(self, atoms: Atoms) -> str | None:
        """For a new formula: why the labels say nothing of its charge or its spin, if so."""
        if composition_of(atoms) in self.charges:
            return None
        if abs(charge := total_charge(atoms)) > 1e-3 and not any(self.charges.values()):
            return f"{atoms.get_chemical_formula()} has charge {charge:g}, and every label is neutral"
        spin = demands_spin(atoms) and known_spin(atoms) or 0
        if self.spins and max(self.spins.values()) < 1 + SAME_SPIN < spin:
            return f"{atoms.get_chemical_formula()} has spin {spin:g}, and no label has a spin above 1"
        return None

    def with_known_charge(self, atoms: Atoms) -> Atoms:
        """The structure with the charge of the labels of its formula, unless it states its own."""
        if stated_charge(atoms) is None and (charge := self.charges.get(composition_of(atoms))):
            atoms = bare_structure(atoms)
            atoms.info["charge"] = charge
        return atoms

    def state_of(self, atoms: Atoms, spin: float | None = None) -> tuple[float, float]:
        """The charge and the spin that the reference would use. A label may give its own ``spin``."""
        fixed: Mapping[str, Any] = self.reference or {}
        if (charge := stated_charge(atoms)) is None:
            charge = self.charges.get(composition_of(atoms), fixed.get("charge", 0.0))
        known = spin, self.spins.get(atoms.get_chemical_formula()), fixed.get("spin"), known_spin(atoms), 0
        spin = round(next(each for each in known if each is not None))
        odd = (atoms.numbers.sum() - round(charge) - spin) % 2
        return charge, abs(spin - odd)

    def state(self) -> dict[str, Any]:
        """As the entries of a model file's header."""
        return {
            "baseline": self.baseline.name,
            "baseline_weights": self.baseline.digest,
            "labels": {
                "reference": self.reference,
                "energy": self.energy,
                "spins": dict(self.spins),
                "orders": self.orders.state(),
            },
            "summary": {
                "count": self.count,
                "numbers": sorted(self.numbers),
                "force_numbers": sorted(self.force_numbers),
                "properties": sorted(self.properties),
                "charges": dict(self.charges),
                "settles_stress": self.settles_stress,
            },
        }

    def restored(self, header: Mapping[str, Any]) -> Self:
        """Undo ``state``. An old file has no summary, which this scope of its labels then supplies."""
        record = header["labels"]
        summary = dict(header.get("summary", {}))
        for name in summary.keys() & {"numbers", "force_numbers", "properties"}:
            summary[name] = frozenset(summary[name])
        return replace(
            self,
            reference=record.get("reference"),
            energy=record.get("energy", "energy"),  # Format 1 never learned the free energy.
            spins=dict(record.get("spins", {})),
            orders=Orders(record.get("orders")),
            baseline=BaselineRecord(header["baseline"], header.get("baseline_weights")),
            **summary,
        )


def composition_of(atoms: Atoms) -> str:
    """Such as ``H2O1``. It is far quicker to find than ASE's formula."""
    counts = np.bincount(atoms.numbers)
    return "".join(f"{chemical_symbols[z]}{counts[z]}" for z in np.flatnonzero(counts))


def _other_state(atoms: Atoms, what: str, known: float, now: float) -> ValueError:
    return ValueError(
        f"{atoms.get_chemical_formula()} has been learned with {what} {known:g}, not {now:g}; "
        f"one model cannot tell the two apart, so use one for each {what}"
    )
