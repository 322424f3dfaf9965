"""A cheap calculator under the model, which then learns only the reference's difference from it."""

from typing import Any

from ase import Atoms

from ase_decaf.model.model import Model, core_of
from ase_decaf.references.format_1 import recorded_identity
from ase_decaf.references.identity import describe, identify
from ase_decaf.references.running import run_baseline
from ase_decaf.structures.labels import Label
from ase_decaf.structures.provenance import Energy
from ase_decaf.structures.results import PROPERTIES, Results, Values


class Baseline:
    """With no ``calculator`` it adds nothing and subtracts nothing."""

    def __init__(self, calculator: Any) -> None:
        self.calculator = calculator
        self._names: list[str | None] = [None]
        if calculator is not None:  # The second is the name that a model of format 1 has for it.
            self._names = [describe(identify(calculator)), describe(recorded_identity(calculator))]

    def fits(self, model: Model) -> bool:
        """Whether the model has recorded this baseline."""
        return model.baseline in self._names

    def match(self, model: Model) -> None:
        """Record the baseline in a new model, or raise a ``ValueError`` if the model has another."""
        name = self._names[0]
        if not core_of(model).labels.all:
            model.baseline = name
        elif model.baseline is None and name is not None:
            raise ValueError(f"the model was learned without a baseline, so {name} cannot be added to it")
        elif not self.fits(model):
            instead = f", not {name}" if name else ""
            raise ValueError(
                "the model learned the difference from a baseline, "
                f"and needs baseline={model.baseline}{instead}"
            )

    def add_to(self, results: Results, atoms: Atoms, energy: Energy | None) -> None:
        """Complete a model's results. A property that the baseline lacks is dropped."""
        if self.calculator is None:
            return
        added = self.values(atoms, energy)
        results.pop("energies", None)
        for name in PROPERTIES:
            if name not in results or name not in added:
                results.pop(name, None)
            elif name == "energy":
                results["energy"] += float(added[name])
            else:
                results[name] = results[name] + added[name]

    def subtract_from(self, values: Values, atoms: Atoms, energy: Energy | None) -> Values:
        """What the model should learn of the reference's values."""
        if self.calculator is None:
            return values
        cheap = self.values(atoms, energy)
        return {name: value - cheap[name] for name, value in values.items() if name in cheap}

    def values(self, atoms: Atoms, energy: Energy | None) -> Values:
        """The calculator's own values, with the kind of ``energy`` that the model has learned."""
        return Label.from_atoms(run_baseline(self.calculator, atoms), energy).values
