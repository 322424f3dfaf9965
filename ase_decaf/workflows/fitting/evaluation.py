"""A model's errors on labelled frames, and how honest its uncertainty is about them."""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.learning.model import Model
from ase_decaf.learning.resuming import opened
from ase_decaf.model.force_field import ForceField
from ase_decaf.references.baseline import Baseline
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.labels import Label
from ase_decaf.structures.predictions import refuse_prediction
from ase_decaf.structures.results import BORN, Results
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.fitting import plots

UNITS = {
    "energy": "eV",
    "energy_per_atom": "eV/atom",
    "forces": "eV/Å",
    "stress": "eV/Å³",
    "dipole": "e·Å",
    BORN: "e",
}
_ROUNDING = 2e-6  # Å, eV and eV/Å: what the eight decimals of a text file can change.


class OnlyTrainingLabels(ValueError):
    """The model has learned every frame that it was to be tested on."""


@dataclass(frozen=True)
class Evaluation:
    """Labels and predictions side by side, for each property that both have."""

    frames: int
    pairs: dict[str, tuple[np.ndarray, np.ndarray]]
    """Labels and predictions, with a row for each frame or, for forces and Born charges, each atom."""
    numbers: np.ndarray
    """The element of each row of forces."""
    forces_std: np.ndarray | None
    """The uncertainty of each row of forces, in eV/Å."""
    training_labels: int = 0
    """The frames that were left out because the model has learned them."""

    def errors(self) -> dict[str, Any]:
        """``mae``, ``rmse`` and ``max`` over the components of each property, in ASE's units. JSON-able.

        ``mean`` is the mean of the prediction less the label, with its sign. A stress gives the ``pressure``.
        Forces also have them ``by_element``. ``calibration`` has the share of atoms whose error is under
        twice ``forces_std``, and the RMS of ``forces_std`` over that of the error.
        """
        report: dict[str, Any] = {"frames": self.frames, "training_labels": self.training_labels}
        for name, (label, predicted) in self.pairs.items():
            report[name] = _statistics(predicted - label) | {"unit": UNITS[name]}
            if name == "stress":
                pressures = (label - predicted)[:, :3].mean(axis=1)
                report["pressure"] = _statistics(pressures) | {"unit": UNITS[name]}
        if "forces" in self.pairs:
            error = self.pairs["forces"][1] - self.pairs["forces"][0]
            report["forces"]["by_element"] = {
                chemical_symbols[z]: _statistics(error[self.numbers == z]) for z in np.unique(self.numbers)
            }
            if self.forces_std is not None:
                length = np.linalg.norm(error, axis=1)
                report["calibration"] = {
                    "within_two_std": float(np.mean(length <= 2 * self.forces_std)),
                    "std_over_error": _rms(self.forces_std) / _rms(length) if length.any() else None,
                }
        return report

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw a parity plot of each property, and the calibration of ``forces_std``."""
        plots.draw_errors(self.pairs, UNITS, self.numbers, self.forces_std, Path(path))


def evaluate(
    model: Model | str | os.PathLike[str],
    frames: Iterable[Atoms],
    *,
    baseline: Any = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Compare a model with labelled ``frames``, which it does not learn.

    A model of a difference needs its ``baseline``, unless that is a built-in one. Frames on which the
    baseline fails are left out, with a warning. A model's predictions are refused as labels. Frames that
    this model has learned would flatter it, so they are left out and counted.
    """
    model, under = opened(model, Baseline(baseline))
    potential = model.trainer.potential
    force_field = ForceField(potential, under)
    frames = list(frames)
    rows: dict[str, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    numbers: list[np.ndarray] = []
    doubts: list[Any] = []
    failed = copied = trained = 0
    was_learned = _among([label.atoms for label in model.trainer.labels.distinct])
    for index, atoms in enumerate(frames):
        try:
            refuse_prediction(atoms)
            label = Label.from_atoms(atoms, potential.scope.energy)
            if was_learned(atoms):
                trained += 1
                continue
            potential.scope.check_asked(atoms)
            predicted = force_field.predict(label.atoms, True, True, force_field.baseline_of(atoms))
            if BORN in label.values:
                predicted.update(potential.born_charges(label.atoms, False))
        except ValueError as error:
            raise ValueError(f"frame {index}: {error}") from None
        except BaselineFailed as error:
            warnings.warn(f"frame {index} is left out, because {error}", stacklevel=2)
            failed += 1
            continue
        if _is_copy(label, predicted):
            copied += 1
            continue
        for name, value in label.values.items():
            if name not in predicted or (name == "stress" and potential.scope.stress_problem):
                continue
            pair = [
                np.reshape(x, (len(atoms) if value.ndim > 1 else 1, -1)) for x in (value, predicted[name])
            ]
            # A force of weight 0 is a placeholder, and no label.
            kept = label.row_weights(name)[::3] > 0 if name == "forces" else slice(None)
            rows[name].append((pair[0][kept], pair[1][kept]))
            if name == "energy":
                rows["energy_per_atom"].append((pair[0] / len(atoms), pair[1] / len(atoms)))
            if name == "forces":
                numbers.append(atoms.numbers[kept])
                doubts.append(predicted["forces_std"][kept] if "forces_std" in predicted else None)
        if progress:
            progress(f"frame {index + 1} of {len(frames)}", (index + 1) / len(frames))
    own = f"{copied} of the {len(frames)} frames hold this model's own predictions, and no labels"
    if copied and not rows:
        raise ValueError(f"{own}: compute them with the reference first")
    if copied:
        warnings.warn(
            f"{own}. They are left out; others of the same run may be predictions too", stacklevel=2
        )
    if trained and not rows:
        raise OnlyTrainingLabels(
            f"{trained} of the {len(frames)} frames are training labels of this model, which leaves none to "
            "test it on: give structures that it has not learned"
        )
    if not rows:
        raise ValueError(f"no frame has a label that the model gives ({', '.join(model.properties)})")
    pairs = {
        name: (np.vstack([pair[0] for pair in rows[name]]), np.vstack([pair[1] for pair in rows[name]]))
        for name in UNITS
        if name in rows
    }
    forces_std = np.hstack(doubts) if doubts and all(doubt is not None for doubt in doubts) else None
    tested = len(frames) - failed - copied - trained
    return Evaluation(tested, pairs, np.hstack(numbers or [np.zeros(0, int)]), forces_std, trained)


def hold_out(frames: Sequence[Atoms], fraction: float) -> tuple[list[Atoms], list[Atoms]]:
    """Frames to fit and frames to test, the same each time. Every element is among those to fit."""
    order = np.random.default_rng(0).permutation(len(frames))
    wanted = max(1, round(fraction * len(frames))) if fraction else 0
    held: set[int] = set()
    elements: set[int] = set()
    for index in order:
        if len(held) < wanted and elements.issuperset(frames[index].numbers):
            held.add(int(index))
        elements.update(frames[index].numbers)
    return [atoms for i, atoms in enumerate(frames) if i not in held], [frames[i] for i in sorted(held)]


def _among(structures: list[Atoms]) -> Callable[[Atoms], bool]:
    """A test of whether a structure is one of these, to the digits that a text file keeps."""

    def geometry(atoms: Atoms) -> np.ndarray:
        return np.vstack([atoms.positions, atoms.cell.array[atoms.pbc]]).ravel()

    alike = defaultdict(list)
    for atoms in structures:
        alike[atoms.numbers.tobytes(), atoms.pbc.tobytes()].append(geometry(atoms))
    tables = {key: np.array(rows) for key, rows in alike.items()}

    def holds(atoms: Atoms) -> bool:
        table = tables.get((atoms.numbers.tobytes(), atoms.pbc.tobytes()))
        return table is not None and bool((np.abs(table - geometry(atoms)).max(axis=1) < _ROUNDING).any())

    return holds


def _is_copy(label: Label, predicted: Results) -> bool:
    """An extended XYZ file does not say who computed it, but no reference agrees with a model so well."""
    forces = label.values.get("forces")
    if forces is None or "forces" not in predicted or np.abs(forces).max() < 100 * _ROUNDING:
        return False  # Forces that vanish by symmetry are the same for all.
    gaps = [np.abs(forces - predicted["forces"]).max()]
    if "energy" in label.values and "energy" in predicted:
        gaps.append(abs(float(label.values["energy"]) - predicted["energy"]))
    return bool(max(gaps) < _ROUNDING)


def _statistics(error: np.ndarray) -> dict[str, Any]:
    sizes = np.abs(error)
    return {
        "mae": float(sizes.mean()),
        "rmse": _rms(error),
        "max": float(sizes.max()),
        "mean": float(error.mean()),
    }


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
