"""A cheap calculator under the model, which then learns only the reference's difference from it."""

from typing import Any

from ase import Atoms

from ase_decaf.model.model import Model, core_of
from ase_decaf.references.identity import describe, identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import PROPERTIES, Results, Values


class Baseline:
    """With no ``calculator`` it adds nothing and subtracts nothing."""

    def __init__(self, calculator: Any) -> None:
        self.calculator = calculator

    def match(self, model: Model) -> None:
        """Record the baseline in a new model, or raise a ``ValueError`` if the model has another."""
        name = None if self.calculator is None else describe(identify(self.calculator))
        if not core_of(model).labels.all:
            model.baseline = name
        elif model.baseline is None and name is not None:
            raise ValueError(f"the model was learned without a baseline, so {name} cannot be added to it")
        elif model.baseline != name:
            instead = f", not {name}" if name else ""
            raise ValueError(
                "the model learned the difference from a baseline, "
                f"and needs baseline={model.baseline}{instead}"
            )

    def add_to(self, results: Results, atoms: Atoms) -> None:
        """Complete a model's results. A property that the baseline lacks is dropped."""
        if self.calculator is None:
            return
        added = self._values(atoms)
        results.pop("energies", None)
        for name in PROPERTIES:
            if name not in results or name not in added:
                results.pop(name, None)
            elif name == "energy":
                results["energy"] += float(added[name])
            else:
                results[name] = results[name] + added[name]

    def subtract_from(self, values: Values, atoms: Atoms) -> Values:
        """What the model should learn of the reference's values."""
        if self.calculator is None:
            return values
        cheap = self._values(atoms)
        return {name: value - cheap[name] for name, value in values.items() if name in cheap}

    def _values(self, atoms: Atoms) -> Values:
        try:
            return Label.from_atoms(run_reference(self.calculator, atoms)).values
        except ReferenceFailed as error:
            raise ReferenceFailed(str(error).replace("the reference", "the baseline", 1)) from error.__cause__
