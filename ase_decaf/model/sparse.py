"""The default model: sparse Gaussian processes on smooth frames, one for each head."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.fingerprint import Fingerprint
from ase_decaf.fingerprint.smooth import Scores
from ase_decaf.model.evidence import Variances
from ase_decaf.model.head import Head
from ase_decaf.model.kernel import Basis
from ase_decaf.model.labels import Label
from ase_decaf.model.pairs import shortest_distances
from ase_decaf.model.regressor import Progress
from ase_decaf.model.scene import Descriptor, Scene
from ase_decaf.model.sizes import check_memory, is_dense, n_points
from ase_decaf.model.surface import Surface
from ase_decaf.model.vectors import Dipole, DirectForces

if TYPE_CHECKING:
    from ase_decaf.model.posterior import Posterior

_KINDS: dict[str, type[Head]] = {"surface": Surface, "direct": DirectForces, "dipole": Dipole}
_GROWTH = 1.5  # The basis is rebuilt when the labels have grown by this factor,
_MISFIT = 4.0  # or sooner when an update leaves its label off by this many times the noise.
_NOVEL = 0.1  # eV/Å of uncertainty for an atom that lies twice as far out, in squared distance, as is usual


class SparseRegressor:
    """The energy surface always; direct forces if asked for; the dipole if a label has one."""

    def __init__(self, fingerprint: Fingerprint, direct: bool) -> None:
        self.fingerprint, self.direct = fingerprint, direct
        self.heads: dict[str, Any] = {}
        self._starts: dict[str, Variances] = {}  # what each posterior was built from
        self._posteriors: dict[str, Posterior] = {}
        self._noise, self._usual, self._n_built = 0.0, np.zeros(0), 0

    def fit(self, labels: Sequence[Label], progress: Progress, growing: bool = False) -> None:
        """Forget everything, and choose basis, hyperparameters and posterior from these labels."""
        elements = np.unique(np.concatenate([label.atoms.numbers for label in labels]))
        plans = {name: mine for name in _KINDS if (mine := self._labels_for(name, labels))}
        sizes = {name: self._size(name, mine, len(elements), growing) for name, mine in plans.items()}
        self._posteriors = {}  # They are large, and can be made again.
        check_memory(labels, len(elements), sizes)
        from ase_decaf.model.posterior import Posterior
        from ase_decaf.model.training import train, untrained

        descriptor = Descriptor(self.fingerprint, elements, Scores())
        if not growing and is_dense(descriptor, labels):
            sizes = {name: self._size(name, mine, len(elements), True) for name, mine in plans.items()}
        shortest = _shortest(descriptor, labels)
        heads, starts, posteriors = {}, {}, {}
        for i, (name, mine) in enumerate(plans.items()):

            def tick(done: float, i: int = i, name: str = name) -> None:
                progress(name, (i + done) / len(plans))

            tick(0.0)
            own = np.unique(np.concatenate([label.atoms.numbers for label in mine]))
            among = np.ix_(*[np.searchsorted(elements, own)] * 2)
            descriptor = Descriptor(self.fingerprint, own, Scores())
            head = untrained(_KINDS[name], descriptor, mine, sizes[name], shortest[among])
            design, starts[name], sums = train(head, mine, growing, tick)
            gives_forces = name == ("direct" if "direct" in plans else "surface")
            probes = _probes(mine) if gives_forces and not growing else []
            heads[name], posteriors[name] = design.head, Posterior(design, mine, starts[name], sums, probes)
            tick(1.0)
        self.heads, self._starts, self._posteriors, self._n_built = heads, starts, posteriors, len(labels)
        self._publish()
        self._usual = np.full(elements.max() + 1, 1e-3)
        self._extend_usual(_surveyed(self._labels_for("surface", labels)))

    def update(self, labels: Sequence[Label]) -> None:
        """Absorb ``labels[-1]`` by a low-rank update, or rebuild when that is due."""
        label, growth = labels[-1], len(labels) / max(self._n_built, 0.5)
        if growth < _GROWTH and self._can_express(label, labels[: self._n_built]):
            try:
                self._resume(labels[:-1])
                misfit = self._absorb(label)
            except BaseException:
                self._posteriors = {}
                raise
            if misfit < _MISFIT or growth < 1.1:
                self._publish()
                self._extend_usual([x.atoms for x in self._labels_for("surface", [label])])
                return
        self.fit(labels, lambda stage, done: None, growing=True)

    def predict(self, atoms: Atoms, uncertainty: bool, dipole: bool) -> dict[str, Any]:
        """Whatever the heads give. With ``uncertainty``, ``forces_std`` and the ``deviations`` behind it."""
        results: dict[str, Any] = {}
        scene = None
        for name, head in self.heads.items():
            if name == "dipole" and (not dipole or atoms.pbc.any()):
                continue
            if len(self.heads) > 1 and not set(head.descriptor.elements).issuperset(atoms.numbers.tolist()):
                _refuse_elements(name, head, atoms)
                continue
            if scene is None or scene.density is not head.descriptor.density:
                scene = Scene(head.descriptor, atoms)
            results |= head.predict(scene) if name == "dipole" else head.predict(scene, uncertainty)
        if "deviations" in results:
            spread = np.einsum("sia,sia->i", results["deviations"], results["deviations"])
            beyond = np.maximum(results.pop("novelty") / self._usual[atoms.numbers] - 1, 0.0)
            variance = spread / len(results["deviations"]) + 3 * self._noise + (_NOVEL * beyond) ** 2
            results["forces_std"] = np.sqrt(variance)
            if self._noise:  # With force labels, it is the forces' uncertainty that has been calibrated.
                del results["energy_std"]
        return results

    def left_out(self, labels: Sequence[Label]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Expected and true force errors of some of the labels just fitted, each as if left out."""
        return self._posteriors[self._force_head].checks if "surface" in self.heads else []

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Bases, weights and hyperparameters. The large covariances follow from these and the labels."""
        arrays, heads = {"usual": self._usual}, {}
        for name, head in self.heads.items():
            density, start = head.descriptor.density, self._starts[name]
            heads[name] = {
                "elements": list(head.descriptor.elements),
                "scores": density.scores._asdict(),
                "scales": start.scales.tolist(),
                "noises": start.noises,
            }
            parts = head.basis._asdict() | head.terms | {"weights": head.weights}
            arrays |= {f"{name}.{key}": value for key, value in parts.items()}
        return {"n_built": self._n_built, "noise": self._noise, "heads": heads}, arrays

    def restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray], labels: Sequence[Label]) -> None:
        """Undo ``state``."""
        self._n_built, self._noise, self._usual = header["n_built"], header["noise"], arrays["usual"]
        for name, entry in header["heads"].items():
            parts = {key.split(".")[1]: value for key, value in arrays.items() if key.startswith(f"{name}.")}
            basis, weights = Basis(*(parts.pop(key) for key in Basis._fields)), parts.pop("weights")
            descriptor = Descriptor(self.fingerprint, entry["elements"], Scores(**entry["scores"]))
            self.heads[name] = _KINDS[name](descriptor, basis, parts)
            self.heads[name].check_shapes(weights)
            self.heads[name].set_weights(weights)
            self._starts[name] = Variances(np.array(entry["scales"]), entry["noises"])

    @property
    def _force_head(self) -> str:
        return "direct" if "direct" in self.heads else "surface"

    def _labels_for(self, name: str, labels: Sequence[Label]) -> list[Label]:
        wanted = set(_KINDS[name].properties if self.direct or name != "direct" else ())
        return [label for label in labels if wanted & label.values.keys()]

    def _size(self, name: str, labels: Sequence[Label], n_elements: int, modest: bool) -> int:
        """Inducing points for each element. A model that was fitted large stays so as it learns."""
        rows = sum(x.values[key].size for x in labels for key in _KINDS[name].properties if key in x.values)
        before = self.heads[name].basis.points.shape[1] if name in self.heads else 0
        return max(
            n_points(name, rows, n_elements, modest), min(before, n_points(name, rows, n_elements, False))
        )

    def _can_express(self, label: Label, built: Sequence[Label]) -> bool:
        """Whether the present heads have the label's properties, elements, composition and distances."""
        for name in _KINDS:
            if not self._labels_for(name, [label]):
                continue
            head = self.heads.get(name)
            if head is None or not set(head.descriptor.elements).issuperset(label.atoms.numbers.tolist()):
                return False
            if not set(head.properties) & label.values.keys() <= self._starts[name].noises.keys():
                return False
            if (_shortest(head.descriptor, [label]) < head.terms["walls"]).any():
                return False
        if "energy" not in label.values:
            return True
        known = {tuple(np.bincount(x.atoms.numbers, minlength=119)) for x in built if "energy" in x.values}
        extended = [*known, np.bincount(label.atoms.numbers, minlength=119)]
        return np.linalg.matrix_rank(np.array(extended)) == np.linalg.matrix_rank(np.array(extended[:-1]))

    def _resume(self, labels: Sequence[Label]) -> None:
        """Make the posteriors of a loaded model again, by the steps that first made them."""
        if self._posteriors:
            return
        from ase_decaf.model.posterior import Design, Posterior

        for name, head in self.heads.items():
            built = self._labels_for(name, labels[: self._n_built])
            self._posteriors[name] = Posterior(Design(head), built, self._starts[name])
        for label in labels[self._n_built :]:
            self._absorb(label)

    def _absorb(self, label: Label) -> float:
        """Returns the misfit that remains in the forces or energy, in units of the noise."""
        mine = [name for name in self.heads if self._labels_for(name, [label])]
        misfits = {name: self._posteriors[name].absorb(label) for name in mine}
        return misfits.get(self._force_head, 0.0)

    def _publish(self) -> None:
        for name, posterior in self._posteriors.items():
            weights = posterior.weights()
            self.heads[name].set_weights(weights[:1] if name == "dipole" else weights)
        if "surface" in self.heads:
            self._noise = self._posteriors[self._force_head].variances.noises.get("forces", 0.0)

    def _extend_usual(self, structures: Sequence[Atoms]) -> None:
        """Let the novelty of these structures count as usual, with a margin."""
        for atoms in structures:
            surface = self.heads["surface"]
            novelty = surface.predict(Scene(surface.descriptor, atoms), True)["novelty"]
            np.maximum.at(self._usual, atoms.numbers, 1.5 * novelty)


def _shortest(descriptor: Descriptor, labels: Sequence[Label]) -> np.ndarray:
    shortest = np.full((len(descriptor.elements),) * 2, descriptor.density.cutoff)
    for label in labels:
        shortest_distances(Scene(descriptor, label.atoms).graph, shortest)
    return shortest


def _probes(labels: Sequence[Label]) -> list[Label]:
    """The labels whose errors, had each been left out, calibrate a fit."""
    from ase_decaf.model.inducing import spaced

    usable = [label for label in labels if "forces" in label.values and len(label.atoms) <= 500]
    if len(usable) < 3:
        return []
    return spaced(usable, int(np.clip(1200 // np.mean([len(label.atoms) for label in usable]), 3, 20)))


def _surveyed(labels: Sequence[Label]) -> list[Atoms]:
    """Structures that show how far from the inducing points a familiar atom may lie."""
    from ase_decaf.model.inducing import rattled, spaced

    if not labels:
        return []
    structures = [label.atoms for label in labels]
    count = int(np.clip(3000 // np.mean([len(atoms) for atoms in structures]), 3, 60))
    formulas = list({atoms.get_chemical_formula(): atoms for atoms in structures}.values())
    return spaced(structures, count) + spaced(formulas, 60) + rattled(structures, 3, np.random.default_rng(3))


def _refuse_elements(name: str, head: Head, atoms: Atoms) -> None:
    """A dipole that cannot be given is left out. Missing forces are an error."""
    if name != "dipole":
        missing = sorted(set(atoms.numbers.tolist()).difference(head.descriptor.elements))
        raise ValueError(
            f"no label with {' or '.join(head.properties)} holds the element {chemical_symbols[missing[0]]}"
        )
