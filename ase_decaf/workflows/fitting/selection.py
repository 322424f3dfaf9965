"""Greedy selection from a pool: learn the structure that the model knows least, and look again."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.learning.model import Model
from ase_decaf.model.force_field import ForceField
from ase_decaf.references.electrons import label_spin
from ase_decaf.references.identity import identify
from ase_decaf.references.running import run_reference
from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.labels import Label
from ase_decaf.structures.predictions import refuse_prediction
from ase_decaf.structures.provenance import Origin
from ase_decaf.structures.results import Property
from ase_decaf.support.progress import Progress

_CRITERIA = ("variance", "variance+error")


def select(
    model: Model,
    pool: Iterable[Atoms],
    count: int | None = None,
    *,
    threshold: float | None = None,
    by: str = "variance",
    reference: Any = None,
    candidates: int | None = None,
    progress: Progress | None = None,
) -> list[int]:
    """Teach ``model`` the most informative structures of ``pool``, and return their indices in that order.

    A structure's score is the largest ``forces_std`` of its atoms, in eV/Å. A model that has no forces is
    scored on its energy, in eV. Structures with an element that the model lacks come first, and those that
    it has learned already are passed over.

    Args:
        model: Learns in place. It may be new, or fitted to some seeds.
        pool: Labelled structures, or bare ones if there is a ``reference``.
        count: Stop after this many.
        threshold: Stop once no score in the pool is above this.
        by: ``"variance+error"`` adds the true error to the score, in quadrature. This finds what the model
            is wrongly sure of, but needs the pool's labels in advance.
        reference: An ASE calculator that labels each chosen structure.
        candidates: Score only this many structures, drawn anew in each round, to save time on a large pool.
        progress: Called with a status and the fraction done.
    """
    pool = list(pool)
    _check_options(count, threshold, by, reference, candidates)
    if model.baseline is not None and not model.own_baseline.spec:
        raise ValueError("select can teach a model that has a baseline only if that is a built-in one")
    model.trainer.require_its_labels()
    labels = _pool_labels(pool, labelled=reference is None)
    known = {_geometry(atoms) for atoms in model.frames}
    remaining = []
    for i, atoms in enumerate(pool):
        if _geometry(atoms) not in known:
            known.add(_geometry(atoms))
            remaining.append(i)

    def worst(indices: Iterable[int]) -> tuple[float, int]:
        scored = ((_score(model, pool[i], labels[i] if by != "variance" else None), i) for i in indices)
        return max(scored, key=lambda pair: pair[0])

    chosen: list[int] = []
    total = min(count or len(remaining), len(remaining))
    rng = np.random.default_rng(0)
    while len(chosen) < total:
        sampled = candidates is not None and candidates < len(remaining)
        score, best = worst(rng.permutation(remaining)[:candidates].tolist() if sampled else remaining)
        if threshold is not None and score <= threshold:
            score, best = worst(remaining) if sampled else (score, best)
            if score <= threshold:
                break
        model.learn(pool[best] if reference is None else _labelled(reference, pool[best]))
        remaining.remove(best)
        chosen.append(best)
        if progress is not None:
            progress(f"{len(chosen)} chosen, score {score:.3g}", len(chosen) / total)
    return chosen


def _labelled(reference: Any, atoms: Atoms) -> Atoms:
    labelled = run_reference(reference, atoms)
    Origin(identify(reference), label_spin(reference, atoms)).stamp(labelled, None)
    return labelled


def _check_options(count: Any, threshold: Any, by: str, reference: Any, candidates: Any) -> None:
    if count is None and threshold is None:
        raise ValueError("give a count, a threshold or both, to say when to stop")
    for name, value in (("count", count), ("candidates", candidates)):
        if value is not None and not (isinstance(value, Integral) and int(value) > 0):
            raise ValueError(f"{name} must be a positive integer, not {value!r}")
    if threshold is not None and not (isinstance(threshold, Real) and float(threshold) >= 0):
        raise ValueError(f"threshold must be zero or positive, not {threshold!r}")
    if by not in _CRITERIA:
        raise ValueError(f"by must be one of {_CRITERIA}, not {by!r}")
    if by != "variance" and reference is not None:
        raise ValueError(f"by={by!r} needs a labelled pool, and no reference")


def _pool_labels(pool: list[Atoms], labelled: bool) -> list[Label]:
    """Checks the whole pool before anything is learned."""
    if not pool:
        raise ValueError("the pool is empty")
    labels = []
    for i, atoms in enumerate(pool):
        try:
            if not isinstance(atoms, Atoms):
                raise ValueError(f"expected Atoms, got {type(atoms).__name__}")
            check_structure(atoms)
            if labelled:
                refuse_prediction(atoms)
            labels.append(Label.from_atoms(atoms) if labelled else Label(atoms, {}))
        except ValueError as error:
            raise ValueError(f"structure {i} of the pool: {error}") from None
    return labels


def _geometry(atoms: Atoms) -> tuple[bytes, ...]:
    return tuple(array.tobytes() for array in (atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc))


def _score(model: Model, atoms: Atoms, label: Label | None) -> float:
    if not set(atoms.symbols) <= set(model.elements):
        return np.inf
    results = ForceField(model.trainer.potential, model.own_baseline).predict(atoms, True)
    name: Property = "forces" if "forces_std" in results and "forces" in model.properties else "energy"
    std = results["forces_std"] if name == "forces" else results.get("energy_std")
    if std is None:
        raise ValueError(
            "the model gives no uncertainty to select by: it needs labels with forces or energies"
        )
    variance = np.square(std)
    if label is not None and name in label.values:
        squares = np.square(results[name] - label.values[name])
        variance = variance + squares.reshape(variance.size, -1).sum(axis=1)
    return float(np.sqrt(variance.max()))
